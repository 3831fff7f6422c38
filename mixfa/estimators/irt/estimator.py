"""``IRT``: the classical model with the defaults and the tools of item response theory."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal

import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table
from mixfa.data.schema.conditional import ConditionalEncoding
from mixfa.data.schema.encoding import TableEncoding, checked_types
from mixfa.errors import DataError
from mixfa.estimators.classical.covariates import covariate_names, refuse_gaps, warn_of_gaps
from mixfa.estimators.classical.family import check_unchanged
from mixfa.estimators.core.custom_heads import types_for_heads
from mixfa.estimators.core.fit_method import fit_method
from mixfa.estimators.core.given import encode_given
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.estimators.factor.family import Family
from mixfa.estimators.factor.record import FactorFit
from mixfa.estimators.factor.settings import Settings
from mixfa.estimators.factor_analysis import MixedFactorAnalysis, Rotation
from mixfa.estimators.irt.anchors import read_anchors
from mixfa.estimators.irt.design import ItemDesign
from mixfa.estimators.irt.diagnostics import Diagnostics, person_fit
from mixfa.estimators.irt.encoding import (
    as_items,
    covariates_in,
    for_item_models,
    warn_of_stray_answers,
    with_constant_anchors,
)
from mixfa.estimators.irt.family import IRTFamily
from mixfa.estimators.irt.results import IRTResults
from mixfa.estimators.irt.tester import TESTS
from mixfa.models.classical.regression import origin_shift
from mixfa.utils.arguments import check_choice, check_count

_MAX_UNASKED_SECONDS = 20.0  # by a count of the operations


class IRT(MixedFactorAnalysis):
    """Item response theory, by marginal maximum likelihood.

    It has all the methods and attributes of ``MixedFactorAnalysis(prior="normal")``. Its defaults
    are those of R's mirt: one factor, with two-parameter logistic and graded items.

    Parameters
    ----------
    n_components : int or "auto", default=1
        The number of factors. A ``pattern`` sets it.
    item_model : str or dict, default="2pl"
        For binary and ordinal columns:

        - "2pl", or "graded": two-parameter logistic and graded response items.
        - "3pl": the same, but binary items have a guessing parameter.
        - "rasch": Rasch and partial credit items. Their slopes are 1, and the variance of their
          factor is estimated.
        - "partial_credit": two-parameter logistic and generalised partial credit items.
        - "probit": normal ogive and graded probit items.

        A dict maps columns, which may have wildcards, to these names. The rest are "2pl".
    covariates : list, optional
        The columns on which the factors are regressed, which may have wildcards. A column of
        numbers has one coefficient. Any other has one for each level but its first. A fit needs
        all of their cells.
    anchors : DataFrame or dict, optional
        Items that are fixed at given values, such as rows of an earlier model's
        ``item_parameters_``, or ``{"q1": {"discrimination": 1.2, "difficulty": -0.4}}``. An ordinal
        item has a list of difficulties, and a binary one may have "guessing". The mean and the
        variance of their factor are then estimated, on the anchors' scale. So is any difficulty
        that is NaN.
    guessing_prior : pair of float or None, default=(5, 17)
        The α and β of a beta prior on each guessing parameter. The default is BILOG-MG's, whose
        mode is 0.2. None gives plain maximum likelihood. Reported likelihoods leave the prior out.
        Under a prior, the tests of groups hold each item's guessing equal across the groups.
    max_levels : int or None, default=30
        A column of numbers that ``types`` does not name is an item if it has at most this many
        distinct values, and otherwise gets a warning. With None, types are inferred as by the other
        estimators, which take a long or skewed rating for a count.
    test : {"m2", "m2*", "correlations"}, default="m2"
        The test behind `fit_indices` and the summary. For binary items the first two are M2, whose
        statistic is given as both ``chi2`` and ``m2``. For ordinal items "m2" is Cai and Monroe's
        C2, and "m2*" is mirt's default, which a short scale has no degrees of freedom for.
        "correlations" is `MixedFactorAnalysis`'s test. Numeric columns and survey weights get
        that one, unless the model has guessing or covariates, which only M2 can test.
    pattern : dict, optional
        A confirmatory model: maps each factor's name to its columns, which may have wildcards.
    groups : hashable, optional
        The column of each row's group. The first in sorted order is the reference.
    invariance : {"configural", "metric", "scalar"}, default="configural"
        What the groups share: nothing, the slopes, or all of the items' parameters.
    types, bounds, relations, skips, heads : optional
        How the columns are read and constrained, as for `MixedFactorAnalysis`.
    shrinkage, rotation, target, criterion, weighting, compute_errors : optional
        What is estimated and reported, as for `MixedFactorAnalysis`.
    solver, n_init, max_iter, tol, batch_size, learning_rate, random_state : optional
        How it is optimised, as for `MixedFactorAnalysis`.
    prior, equal_norms : optional
        As for `MixedFactorAnalysis`, whose config ``model=irt`` extends. All that this class adds
        needs their defaults, "normal" and False.

    Attributes
    ----------
    item_parameters_ : DataFrame
        Each item's discrimination, difficulties and guessing.
    parameters_ : DataFrame
        All parameters with their standard errors, including the factors' means and variances.
    coefficients_ : DataFrame
        The latent regression.

    References
    ----------
    Bock and Aitkin (1981), Psychometrika 46. Mislevy (1985), Journal of the American Statistical
    Association 80, for the latent regression. Kim (2006), Journal of Educational Measurement 43,
    for anchors.

    Examples
    --------
    >>> import numpy as np, pandas as pd, mixfa
    >>> rng = np.random.default_rng(0)
    >>> ability, difficulty = rng.normal(size=(2000, 1)), np.linspace(-2, 2, 5)
    >>> answers = pd.DataFrame(rng.logistic(size=(2000, 5)) < ability - difficulty).add_prefix("q")
    >>> model = mixfa.IRT(item_model="rasch").fit(answers)
    >>> model.item_parameters_["difficulty"].round().astype(int).tolist()
    [-2, -1, 0, 1, 2]
    """

    stored_as = "IRT"
    encoding_class = ConditionalEncoding
    takes_covariance = False
    legacy_arguments: ClassVar[dict[str, Any]] = {}

    def __init__(
        self,
        n_components: int | Literal["auto"] = 1,
        *,
        item_model: str | Mapping[Hashable, str] = "2pl",
        covariates: Sequence[Hashable] | None = None,
        anchors: pd.DataFrame | Mapping[Hashable, Any] | None = None,
        guessing_prior: Sequence[float] | None = (5, 17),
        max_levels: int | None = 30,
        test: Literal["m2", "m2*", "correlations"] = "m2",
        pattern: Mapping[Any, Collection[Hashable]] | None = None,
        groups: Hashable = None,
        invariance: Literal["configural", "metric", "scalar"] = "configural",
        types: Mapping[Hashable, Any] | None = None,
        bounds: Mapping[Hashable, Any] | None = None,
        relations: bool = True,
        skips: Mapping[Hashable, Any] | Literal["auto"] | None = None,
        heads: Mapping[Hashable, Any] | None = None,
        shrinkage: float | Literal["auto"] = "auto",
        rotation: Rotation | None = None,
        target: Any = None,
        criterion: Literal["bic", "holdout", "parallel"] = "bic",
        weighting: Literal["frequency", "survey"] = "frequency",
        compute_errors: bool | Literal["auto"] = "auto",
        solver: Literal["lbfgs", "adam"] = "lbfgs",
        n_init: int | Literal["auto"] = "auto",
        max_iter: int = 2000,
        tol: float = 1e-6,
        batch_size: int = 512,
        learning_rate: float = 0.05,
        random_state: Any = None,
        prior: Literal["normal", "mixture"] = "normal",
        equal_norms: bool = False,
    ) -> None:
        super().__init__(
            n_components,
            prior=prior,
            pattern=pattern,
            groups=groups,
            invariance=invariance,
            types=types,
            bounds=bounds,
            relations=relations,
            skips=skips,
            heads=heads,
            equal_norms=equal_norms,
            shrinkage=shrinkage,
            rotation=rotation,
            target=target,
            criterion=criterion,
            weighting=weighting,
            compute_errors=compute_errors,
            solver=solver,
            n_init=n_init,
            max_iter=max_iter,
            tol=tol,
            batch_size=batch_size,
            learning_rate=learning_rate,
            random_state=random_state,
        )
        self.item_model: Any = item_model
        self.covariates = covariates
        self.anchors = anchors
        self.guessing_prior = guessing_prior
        self.max_levels = max_levels
        self.test = test

    @property
    def coefficients_(self) -> pd.DataFrame:
        """With covariates: the factors' regression on them, in the covariates' own units.

        It is indexed by any group, the factor and the covariate, which for a level is labelled
        ``column=level``. It has ``estimate``, ``standard_error``, ``z``, ``p_value``, ``lower``
        and ``upper``.
        """
        if not covariate_names(self._fit.encoding):
            raise AttributeError("coefficients_ needs a fit with covariates.")
        return self._irt("coefficients_").coefficients()

    def plausible_values(
        self, X: Table, n: int = 5, *, random_state: Any = None
    ) -> list[pd.DataFrame]:
        """Draw each row's factors from their posterior, given its answers, group and covariates.

        The scores of `transform` are shrunk, and so understate the factors' variance and their
        relations with other variables. These draws do not, for the variables that are in the
        model. Analyse each table, and combine the results with `mixfa.pool`.

        Parameters
        ----------
        X : DataFrame or array
            The rows, which may have gaps.
        n : int, default=5
            The number of tables.
        random_state : int or NumPy generator, optional
            By default the model's own, so that the draws repeat.

        Returns
        -------
        list of DataFrame of shape (rows, factors)
            On the axes of `transform`, and with the table's index. They take the model's
            parameters as known.

        References
        ----------
        Mislevy (1991), Psychometrika 56.
        """
        check_count("n", n)
        results, frame = self._irt("plausible_values"), self._frame(X)
        values, generator = self._encode_frame(frame), self._generator(random_state)
        draws = results.module.draw_factors(values, n, generator) - self._origin()
        scores = (draws @ results.solution.axes).numpy(force=True)
        return [pd.DataFrame(x, frame.index, results.solution.factor_names) for x in scores]

    @fit_method
    def item_fit(self, X: Table, *, sample_weight: Any = None) -> pd.DataFrame:
        """Test each item's curves, and compute its mean squares.

        S-X² compares the item's answers with the model's probabilities at each sum score. A row
        with gaps is compared at the sum of the items that it answered. With groups, their
        statistics are added. Infit and outfit are computed at the scores of `transform`, as in
        mirt, so in a short test they are below 1 even if the model holds. The table also appears
        in `summary` and the report, with `score_reliability` and a note of any large `q3`.

        Parameters
        ----------
        X : DataFrame or array
            The fitted rows, since the degrees of freedom allow for the estimated parameters.
        sample_weight : array of shape (rows,), optional
            By default, the weights that the fit gave these rows. Under survey weights S-X² is NaN.

        Returns
        -------
        DataFrame
            A row for each item, with ``s_x2``, ``df``, ``p_value``, ``infit`` and ``outfit``. The
            p-values are not adjusted for the number of items. A categorical item has no infit or
            outfit.

        References
        ----------
        Orlando and Thissen (2000), Applied Psychological Measurement 24. Kang and Chen (2008),
        Journal of Educational Measurement 45.
        """
        diagnostics = self._diagnostics(X, sample_weight, "item_fit")
        table = diagnostics.item_fit()
        self._keep_diagnostics(diagnostics)
        return table

    def person_fit(self, X: Table) -> pd.DataFrame:
        """Measure how unusual each row's answers are, given its scores.

        Parameters
        ----------
        X : DataFrame or array
            Any rows, which may have gaps.

        Returns
        -------
        DataFrame
            With the table's index. ``lz`` is the standardised log-likelihood of the answers, which
            mirt calls Zh. ``lz_star`` corrects it for the estimated scores, and is near standard
            normal if the model holds. Large negative values are suspicious. ``infit`` and
            ``outfit`` are the mean squares. A row with no answers, or no group, has NaN.

        References
        ----------
        Drasgow, Levine and Williams (1985), British Journal of Mathematical and Statistical
        Psychology 38. Snijders (2001), Psychometrika 66.
        """
        frame, solution = self._frame(X), self._irt("person_fit").solution
        return person_fit(solution, self._encode_frame(frame), frame.index)

    def q3(self, X: Table, *, sample_weight: Any = None) -> pd.DataFrame:
        """Compute Yen's Q3, the correlation of two items' residuals at the rows' scores.

        If the model holds, it is about −1 / (items − 1), with the opposite sign if one of the two
        items is reverse-keyed. A value over 0.2 above the mean of all pairs suggests that two items
        share more than the factors.

        Parameters
        ----------
        X : DataFrame or array
            The rows. Each pair uses those that have both of its items.
        sample_weight : array of shape (rows,), optional
            By default, the weights that the fit gave these rows.

        Returns
        -------
        DataFrame of shape (items, items)
            NaN for a categorical item, and for a pair that no rows have.

        References
        ----------
        Yen (1984), Applied Psychological Measurement 8.
        """
        return self._diagnostics(X, sample_weight, "q3").q3()

    def score_reliability(self, X: Table, *, sample_weight: Any = None) -> pd.DataFrame:
        """Compute the reliability of the scores of `transform`. `reliability` is that of sums.

        Parameters
        ----------
        X : DataFrame or array
            The rows.
        sample_weight : array of shape (rows,), optional
            By default, the weights that the fit gave these rows.

        Returns
        -------
        DataFrame
            A row for each factor in each group. ``marginal`` comes from the test information, for
            someone who answers every item, and is NaN if the model has numeric columns.
            ``empirical`` is the variance of the rows' scores, divided by that plus their mean
            squared error, so it allows for gaps.
        """
        return self._diagnostics(X, sample_weight, "score_reliability").score_reliability()

    def _diagnostics(self, X: Table, sample_weight: Any, caller: str) -> Diagnostics:
        results, rows = self._irt(caller), self._rows(X, sample_weight, caller)
        return Diagnostics(results.solution, *rows, results.settings.weighting)

    def _keep_diagnostics(self, diagnostics: Diagnostics) -> None:
        self._keep({"item_fit": diagnostics.record() | {"rotation": self._fit.record.rotation}})

    @fit_method
    def _keep_quick_diagnostics(self, X: Table, sample_weight: Any) -> None:
        """Add the items' fit to a run's results, unless that would hold the run up."""
        if self._has_items:
            diagnostics = self._diagnostics(X, sample_weight, "item_fit")
            if diagnostics.record_seconds() < _MAX_UNASKED_SECONDS:
                self._keep_diagnostics(diagnostics)

    @property
    def _has_items(self) -> bool:
        return isinstance(self._results, IRTResults) and bool(self.module_.layout.levels)

    def _row_results(self, X: Table) -> dict[str, pd.DataFrame]:
        results = super()._row_results(X)
        return results | {"person_fit": self.person_fit(X)} if self._has_items else results

    def _irt(self, caller: str) -> IRTResults:
        results = self._classical(caller)
        assert isinstance(results, IRTResults)
        return results

    @property
    def _design(self) -> ItemDesign:
        return ItemDesign(
            self.item_model,
            self.pattern,
            self.groups,
            self.invariance,
            covariates=self.covariates,
            anchors=read_anchors(self.anchors),
            guessing_prior=self.guessing_prior,
        )

    def _classical_family(self) -> Family:
        return IRTFamily(Settings.of(self), self._design, self.test)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_choice("test", self.test, TESTS)
        if self.max_levels is not None:
            check_count("max_levels", self.max_levels, least=2)
        if self.prior != "normal" and not (self.covariates is None and self.anchors is None):
            raise DataError("covariates and anchors need prior='normal'. Leave prior out.")

    def _learn_encoding(self, frame: pd.DataFrame) -> TableEncoding:
        covariates = covariates_in(self.covariates, frame.columns)
        types = types_for_heads(self.heads, self._resolve_types(self.types), frame)
        types, design = (
            checked_types(self._family().column_types(types, frame), frame),
            self._design,
        )
        anchors = design.anchors_of(frame.columns)
        known = with_constant_anchors(types, frame, anchors)
        encoding = ConditionalEncoding.learn_with(frame, known, covariates)
        if encoding.vectors:
            raise DataError(
                f"Covariate {encoding.vectors[0][0]!r} holds vectors. Give each number a column."
            )
        if self.max_levels is not None:
            encoding = as_items(encoding, frame, types, self.max_levels)
        warn_of_stray_answers(encoding, frame, types)
        models = design.item_models(encoding)
        return for_item_models(encoding, models, anchors, types, self.max_levels is not None)

    def _informative_rows(self, encoding: TableEncoding, values: Tensor, index: pd.Index) -> Tensor:
        count = values.shape[1] - len(covariate_names(encoding))
        has_answers = super()._informative_rows(encoding, values[:, :count], index)
        refuse_gaps(encoding, values[has_answers], index[has_answers.numpy()])
        return has_answers

    def _encode_frame(self, frame: pd.DataFrame) -> Tensor:
        values = super()._encode_frame(frame)
        warn_of_gaps(self._fit.encoding, values)
        return values

    def _encode_given(self, given: Any, n_samples: int) -> tuple[Tensor, pd.Index | None]:
        encoding, constraints = self._fit.encoding, self._constraints
        # As columns of the tensor the covariates are only marked as given, and have no type.
        typed = {c.name: c for c in encoding.columns if c.name in covariate_names(encoding)}
        constraints = replace(constraints, columns={**constraints.columns, **typed})
        values, index = encode_given(given, n_samples, encoding, self.bounds, constraints)
        warn_of_gaps(encoding, values)
        return values, index

    def _finetune(self, start: FactorFit, rows: TrainingRows, tuning: FineTuning) -> FactorFit:
        names = covariates_in(self.covariates, start.encoding.names)
        check_unchanged("covariates", set(names), set(covariate_names(start.encoding)))
        return super()._finetune(start, rows, tuning)

    def _replay_samples(
        self, start: FactorFit, rows: TrainingRows, tuning: FineTuning, count: int
    ) -> Tensor:
        if not covariate_names(start.encoding):
            return super()._replay_samples(start, rows, tuning, count)
        return start.module.sample(count, rows.generator, with_covariates=True)

    def _origin(self) -> Tensor:
        """The point of the module's factors that is reported as zero."""
        if not covariate_names(self._fit.encoding):
            return self.module_.raw_loadings.new_zeros(self.n_components_)
        return origin_shift(self._irt("covariates").module)

    def _scores(self, values: Tensor) -> Tensor:
        return super()._scores(values) - self._origin() @ self._solution.axes

    def _decode(self, scores: Tensor) -> Tensor:
        values = super()._decode(scores + self._origin() @ self._solution.axes)
        values[:, values.shape[1] - len(covariate_names(self._fit.encoding)) :] = torch.nan
        return values
