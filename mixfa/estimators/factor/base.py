"""The public results and methods that factor analyses of every family have."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.covariance import Covariance
from mixfa.data.frames import Table, row_weights
from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError, DataWarning, warn
from mixfa.estimators.core.custom_heads import types_for_heads
from mixfa.estimators.core.finetuning import agreeing_signs
from mixfa.estimators.core.fit_method import fit_method
from mixfa.estimators.core.latent import LatentEstimator
from mixfa.estimators.core.rows import FineTuning, TrainerArguments, TrainingRows
from mixfa.estimators.core.stand_ins import needs_means, needs_rows
from mixfa.estimators.core.validation import ValidationRows
from mixfa.estimators.factor import reporting
from mixfa.estimators.factor.biplot import colour_cells, draw_biplot
from mixfa.estimators.factor.family import Family
from mixfa.estimators.factor.labels import rows_with_answers
from mixfa.estimators.factor.record import FactorFit, FactorRecord, Findings
from mixfa.estimators.factor.refits import Bootstrap
from mixfa.estimators.factor.results import FactorResults, Plots, Rows
from mixfa.estimators.factor.rotation import check_rotation, with_rotation
from mixfa.estimators.factor.score_errors import scale_variances
from mixfa.estimators.factor.solution import Solution, scree_frame
from mixfa.estimators.factor.weights import FittedWeights, with_fitted_weights
from mixfa.heads import Head
from mixfa.models.factor.protocol import FactorModule
from mixfa.utils.arguments import check_count, check_positive
from mixfa.utils.column_mapping import ColumnMapping
from mixfa.utils.devices import named_device

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_ENTRIES = 5000
_NO_INTERVALS = (
    "There are no intervals yet. Call bootstrap first, or under the normal prior standard_errors."
)


def check_probability(name: str, value: Any, example: float) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise DataError(
            f"{name} must be a number between 0 and 1, such as {example}, not {value!r}."
        )


class FactorEstimator(LatentEstimator[FactorModule, FactorRecord]):
    """It reads the user's tables, and hands the work to a `Family` and its `FactorResults`.

    Only `fit`, `finetune` and `rotate` change the fit's record. What a later analysis finds, such
    as `bootstrap`, is kept beside the record until the next fit. Reports and `save` include it.
    """

    freezable = ("loadings", "heads")
    takes_covariance = True
    _record_class = FactorRecord
    _records_log_likelihood = True
    _findings: Findings | None = None
    _fitted_weights: FittedWeights | None = None

    @abstractmethod
    def _family(self, structure: Mapping[str, Any] | None = None) -> Family:
        """Return the family that the arguments ask for, or that built a model of ``structure``."""

    @property
    def _results(self) -> FactorResults:
        """A new object each time, since the user may have trained or moved ``module_``."""
        fit = self._fit.with_record(**self._findings or {})
        return self._family(fit.structure).results(fit)

    @property
    def _solution(self) -> Solution:
        return self._results.solution

    def _keep(self, findings: Findings) -> None:
        self._findings = (self._findings or {}) | findings

    @fit_method
    def fit(
        self,
        X: Table,
        y: Any = None,
        sample_weight: Any = None,
        trainer: TrainerArguments = None,
        *,
        validation: ValidationRows = None,
    ) -> Self:
        super().fit(X, y, sample_weight, trainer, validation=validation)
        if sample_weight is not None:
            frame, names = self._frame(X), [column.name for column in self.encoding_.modelled]
            self._fitted_weights = FittedWeights.of(names, frame, row_weights(sample_weight, frame))
        return self

    def rotate(self, rotation: str | None, target: Any = None) -> Self:
        """Change the rotation without fitting again. Standard errors are dropped.

        Parameters
        ----------
        rotation : str or None
            As in the constructor.
        target : dict, DataFrame or array, optional
            As in the constructor.

        Returns
        -------
        self
            With its loadings and scores on the new axes.
        """
        results = self._results
        check_rotation(rotation, target, self.n_components_)
        if results.pattern is not None:
            raise DataError("A pattern fixes the factors, so they cannot be rotated.")
        self._fitted, self._findings = with_rotation(results.fit, rotation, target), None
        self.rotation, self.target = rotation, target
        return self

    @property
    def loadings_(self) -> pd.DataFrame:
        """Dimensionless loadings: in noise deviations if continuous, in log-odds if discrete.

        A categorical column has a row for each level, labelled ``column=level``.
        """
        return self._solution.loadings()

    @property
    def standardised_loadings_(self) -> pd.DataFrame:
        """The pattern matrix: each standardised column's slopes on the standardised factors.

        Under the normal prior a binary or ordinal column stands for its latent response.
        """
        return self._solution.standardised_loadings()

    @property
    def factor_correlation_(self) -> pd.DataFrame:
        """The factors' correlations under the model."""
        return self._solution.factor_correlation()

    @property
    def communalities_(self) -> pd.Series:
        """The proportion of each column's variance that is linear in the factors."""
        return self._solution.communalities()

    @property
    def contribution_ratio_(self) -> pd.Series:
        """Each factor's proportion of the explained variance.

        On the paper's axes (equal norms, unrotated) it is the paper's ratio instead: the factor's
        proportion of the squared ``loadings_``.
        """
        return self._solution.contribution_ratio()

    @property
    def sums_(self) -> pd.DataFrame:
        """How the sums over states or the integrals were done, and their error."""
        return self._solution.sums()

    @property
    def intervals_(self) -> pd.DataFrame:
        """Standard errors and intervals for ``loadings_``, in long form.

        They come from `bootstrap`, or under the normal prior from the information matrix.
        """
        if (intervals := self._solution.intervals()) is None:
            raise AttributeError(_NO_INTERVALS)
        return intervals

    @property
    def standardised_intervals_(self) -> pd.DataFrame:
        """Standard errors and intervals for ``standardised_loadings_``, like ``intervals_``."""
        if (intervals := self._solution.standardised_intervals()) is None:
            raise AttributeError(_NO_INTERVALS)
        return intervals

    @property
    def aic_(self) -> float:
        """Akaike's information criterion. Lower is better."""
        if (aic := self._fit.record.known_aic()) is None:
            raise AttributeError("This model's file has no sample size. Call fit_indices(table).")
        return aic

    @property
    def bic_(self) -> float:
        """The Bayesian information criterion. Lower is better."""
        return self._fit.record.bic

    @property
    def rank_selection_(self) -> pd.DataFrame:
        """The log-likelihood, free parameters and BIC of each rank that was fitted."""
        return self._solution.rank_selection()

    @property
    def scree_(self) -> pd.DataFrame:
        """After a parallel analysis: each eigenvalue, and its 95th percentile for shuffled data."""
        if self._fit.record.scree is None:
            raise AttributeError("scree_ needs n_components='auto' and criterion='parallel'.")
        return scree_frame(self._fit.record.scree)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        return np.array(self._solution.factor_names, dtype=object)

    def transform_std(self, X: Table) -> pd.DataFrame:
        """Compute the posterior standard deviations of the scores that `transform` gives.

        They take the parameters as known. But if a precise test is fitted to few rows, the error of
        the factors' origin and unit is added, and `summary` says so.

        Parameters
        ----------
        X : DataFrame or array
            The rows, which may have gaps.

        Returns
        -------
        DataFrame of shape (rows, factors)
            With the table's index. A row with no cells gets the factors' prior deviations.
        """
        frame, solution, record = self._frame(X), self._solution, self._fit.record
        values = self._encode_frame(frame)
        deviations = self.module_.score_deviations(values, solution.axes)
        if record.scale_rows and record.unit_variance:
            with torch.no_grad():
                shared = scale_variances(self._scores(values), record.scale_rows)
            deviations = (deviations.square() + shared).sqrt()
        return pd.DataFrame(deviations.numpy(force=True), frame.index, solution.factor_names)

    def implied_mean(self) -> pd.Series:
        """Compute the model's mean for each row of ``loadings_``.

        Returns
        -------
        Series
            In the data's units. Levels that are not numbers count as 0, 1, 2, …, and a categorical
            level's mean is its probability.
        """
        self._check_has_means("implied_mean")
        return self._solution.implied_mean()

    def implied_correlation(self) -> pd.DataFrame:
        """Compute the model's Pearson correlations between the rows of ``loadings_``.

        Returns
        -------
        DataFrame
            Positive and count columns are on their transformed scale, and ordinal ones count
            their levels' positions. A pair that the fitted rows do not determine has NaN.
        """
        return self._solution.implied_correlation()

    def observed_correlation(self, X: Table, *, sample_weight: Any = None) -> pd.DataFrame:
        """Compute a table's own correlations, on the scales of `implied_correlation`.

        Parameters
        ----------
        X : DataFrame or array
            The rows. Each pair of columns uses those that have both.
        sample_weight : array of shape (rows,), optional
            Each row's weight. By default the fitted rows have those that the fit gave them.

        Returns
        -------
        DataFrame
            NaN for a pair that never varies in the same rows.
        """
        rows = self._rows(X, sample_weight, "observed_correlation")
        return self._solution.observed_correlation(*rows)

    def residual_correlation(self, X: Table, *, sample_weight: Any = None) -> pd.DataFrame:
        """Compute `observed_correlation` less `implied_correlation`.

        A residual beyond about 0.1 is dependence that the factors leave out, as between two items
        with similar wording. For each pair, the model's groups count as they do in these rows.

        Parameters
        ----------
        X : DataFrame or array
            The fitted rows, or new ones.
        sample_weight : array of shape (rows,), optional
            Each row's weight. By default the fitted rows have those that the fit gave them.

        Returns
        -------
        DataFrame
            A row and a column for each row of ``loadings_``.
        """
        rows = self._rows(X, sample_weight, "residual_correlation")
        return self._results.residual_correlation(rows)

    def reliability(
        self, X: Table, *, cut: float | None = None, sample_weight: Any = None
    ) -> pd.DataFrame:
        """Compute each factor's Cronbach's α, McDonald's ω and average variance extracted.

        With one factor the sum is of all ordered columns, and under a ``pattern`` of those that it
        lists. Otherwise a factor's items are those that load most on it, so rotate first. Under a
        bifactor rotation the general factor takes every item that loads on it, and sets the
        direction of all. An item is reversed if its loading is clearly negative.

        Parameters
        ----------
        X : DataFrame or array
            The rows from which α is computed, pair by pair. ω comes from the model of these rows'
            groups, so pass one group's rows to get that group's. Items that they lack are left out.
        cut : float, optional
            An item whose standardised loading is smaller than this is left out. By default it is
            0.3 for several factors, and 0 for one. A ``pattern`` keeps all that it lists.
        sample_weight : array of shape (rows,), optional
            Each row's weight. By default the fitted rows have those that the fit gave them.

        Returns
        -------
        DataFrame
            For each factor: ``n_items``, ``n_reversed``, and ``alpha`` and ``omega`` (total) of the
            items as they stand. A bifactor model adds ``omega_hierarchical``, the part that is
            linear in that factor alone. Each comes again with the prefix ``standardised_``, for the
            sum of standardised items. All are NaN with fewer than two items. Those of the raw sum
            are NaN too if the items' standard deviations differ more than tenfold, as it then means
            nothing. Its ω is NaN if an item is transformed, and α is NaN if the rows' groups have
            different items. ``attrs["reversed"]`` and ``attrs["left_out"]`` name those items.

            ``ave`` is the share of the items' total variance that their factor explains, and
            ``standardised_ave`` is their mean squared standardised loading. Both are NaN if an item
            is in two sums. Under the normal prior a discrete item counts by its latent response. It
            then makes ``ave`` NaN beside a continuous item, and both NaN if there are groups.

        References
        ----------
        McDonald (1999), Test Theory: A Unified Treatment. Green and Yang (2009), Psychometrika 74,
        for the ω of discrete items. Fornell and Larcker (1981), Journal of Marketing Research 18.
        """
        if cut is not None:
            check_positive("cut", cut, or_zero=True)
        return self._results.reliability(self._rows(X, sample_weight, "reliability"), cut)

    @fit_method
    def fit_indices(self, X: Table, *, sample_weight: Any = None) -> pd.Series:
        """Test whether this many factors account for a table's correlations.

        Real columns get the likelihood ratio against the saturated model, by full information if
        there are gaps, and beside it the robust test and indices of lavaan's MLR. Other types get a
        scaled and shifted test of the residual correlations, which is robust as it stands and takes
        gaps as completely at random. All leave out any penalty.

        The degrees of freedom allow for estimation. So on other rows than the fitted ones, a copy
        of the model is first refitted to them. To judge the fitted model on new rows, use
        `score` or `residual_correlation`.

        Parameters
        ----------
        X : DataFrame or array
            Usually the fitted table.
        sample_weight : array of shape (rows,), optional
            Each row's weight, with the meaning that ``weighting`` gives it. By default the fitted
            rows have the weights that the fit gave them.

        Returns
        -------
        Series
            ``chi2``, ``df``, ``p_value``, ``rmsea``, its 90% interval ``rmsea_low`` and
            ``rmsea_high``, ``cfi``, ``tli`` and ``srmr``, and then the total ``log_likelihood``,
            ``aic`` and ``bic``. A likelihood ratio adds ``chi2_scaled``, ``p_value_scaled`` and
            ``scaling_factor``, and the RMSEA, CFI and TLI again with the prefix ``robust_``. With
            few rows for the columns it adds Bartlett's ``chi2_corrected``, and both p-values have
            that correction. ``attrs["method"]`` names the test. An index that is not valid for
            this table is NaN, and a warning says why.
        """
        return self._results.fit_indices(self._rows_to_refit(X, sample_weight, "fit_indices"))

    @fit_method
    def bootstrap(
        self,
        X: Table,
        n_resamples: int = 200,
        level: float = 0.95,
        *,
        sample_weight: Any = None,
        random_state: Any = None,
        device: torch.device | str | None = None,
    ) -> pd.DataFrame:
        """Estimate standard errors and intervals for the loadings, by refitting resampled rows.

        They are kept as ``standardised_intervals_`` and ``intervals_``, and appear in `summary`
        and the report. Under the normal prior they replace those of ``parameters_`` too.

        Parameters
        ----------
        X : DataFrame or array
            The fitted table.
        n_resamples : int, default=200
            The number of refits.
        level : float, default=0.95
            The intervals' coverage.
        sample_weight : array of shape (rows,), optional
            The fit's weights, which only a model that was loaded from a file needs again.
        random_state : int or NumPy generator, optional
            By default the model's own.
        device : str or torch.device, optional
            Where the refits run, such as "cuda". By default it is where ``module_`` is.

        Returns
        -------
        DataFrame
            ``intervals_``: ``loading``, ``standard_error``, ``lower`` and ``upper`` for each
            column and factor.
        """
        check_count("n_resamples", n_resamples, least=2)
        check_probability("level", level, 0.95)
        if isinstance(X, Covariance):
            raise needs_rows("The bootstrap")
        results = self._results
        rows = self._rows_to_refit(X, sample_weight, "bootstrap", must_be_fitted=True)
        if results.record.tuning is not None and results.record.tuning["start"] != "fresh":
            warn(
                "The model was fine-tuned, but the bootstrap refits it to these rows alone, with "
                "nothing frozen. So these are the errors of a fresh fit, and not this model's.",
                DataWarning,
            )
        resampling = Bootstrap(
            rows.values,
            rows.weights,
            results.settings.weighting == "survey",
            n_resamples,
            np.random.default_rng(self._generator(random_state).initial_seed()),
            self._device if device is None else named_device(str(device)),
            results.settings.max_iter,
        )
        self._keep(results.bootstrap(resampling, float(level)))
        return self.intervals_

    def summary(self, cut: float = 0.2) -> str:
        """Describe the fit as text to print.

        It has the sample size, the fit indices, the standardised loadings, the explained variance
        and the scales' reliability. It ends with what deserves a second look, such as columns that
        the factors hardly explain and large residual correlations.

        Parameters
        ----------
        cut : float, default=0.2
            Standardised loadings smaller than this are left blank. With a ``pattern``, only its
            zeros are.

        Returns
        -------
        str
            Several lines.
        """
        return self._results.summary(self._facts(), self._notes(), cut)

    def biplot(
        self,
        X: Table | None = None,
        factors: Sequence[int | str] = (1, 2),
        colour: Any = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the rows' scores as points and the columns' loadings as arrows.

        The arrows are the standardised loadings, or on the paper's axes ``loadings_``.

        Parameters
        ----------
        X : DataFrame or array, optional
            The rows. Without them only the arrows are drawn.
        factors : pair of int or str, default=(1, 2)
            The horizontal and the vertical factor, by name or counted from 1. A model of one
            factor gets a bar chart.
        colour : column name or array of shape (rows,), optional
            What to colour the points by. The column need not be a modelled one.
        ax : matplotlib Axes, optional
            By default that of a new figure, which ``ax.figure.savefig`` writes.

        Returns
        -------
        matplotlib Axes
            The one that was drawn on.
        """
        if X is None and colour is not None:
            raise DataError("colour is for the rows' points. Pass the table too.")
        scores = None if X is None else self.transform(X)
        cells = None if colour is None else colour_cells(self._frame(X), colour)
        return draw_biplot(self._solution, factors, scores, cells, ax)

    def _rows(self, X: Table, sample_weight: Any, caller: str | None) -> Rows:
        if isinstance(X, Covariance):
            rows = self._covariance_rows(X, sample_weight, self._fit.encoding)
            return Rows(rows.values.to(self._device), rows.weights.to(self._device))
        known = self._fit.record.sample, self._fitted_weights
        frame, weights = with_fitted_weights(self._frame(X), sample_weight, *known, caller)
        values = self._encode_with(self._fit.encoding, frame).to(self._device)
        return Rows(values, values.new_tensor(weights))

    def _rows_to_refit(
        self, X: Table, sample_weight: Any, caller: str, must_be_fitted: bool = False
    ) -> TrainingRows:
        if isinstance(X, Covariance):
            stand_ins = self._covariance_rows(X, sample_weight, self._fit.encoding)
            if caller in ("compare_invariance", "differential_functioning") and not X.has_means:
                raise needs_means(caller)
            return stand_ins
        known = self._fit.record.sample, self._fitted_weights
        rows = with_fitted_weights(self._frame(X), sample_weight, *known, caller, must_be_fitted)
        return self._training_rows(self._fit.encoding, *rows, None)

    def _accepts_head(self, head: type[Head]) -> bool:
        return self._family().accepts_head(head)

    def _learn_encoding(self, frame: pd.DataFrame) -> TableEncoding:
        types = types_for_heads(self.heads, self._resolve_types(self.types), frame)
        return TableEncoding.learn(frame, self._family().column_types(types, frame))

    def _adapt_encoding(self, encoding: TableEncoding, declared: Any) -> TableEncoding:
        encoding = self._family().adapt(encoding)
        if (entries := sum(column.span for column in encoding.standalone)) > MAX_ENTRIES:
            raise DataError(
                f"The columns and categorical levels come to {entries:,}, and the limit for factor "
                f"analysis is {MAX_ENTRIES:,}. Leave some out, or use MMFA."
            )
        return encoding

    def _informative_rows(self, encoding: TableEncoding, values: Tensor, index: pd.Index) -> Tensor:
        return rows_with_answers(encoding, values, index)

    def _check_overlap(self, rows: TrainingRows) -> None:
        """Which pairs of columns must share rows depends on the rank, so the fit checks it."""

    def _build_module(self, encoding: TableEncoding, **structure: Any) -> FactorModule:
        return self._family(structure).build_module(encoding, **structure)

    def _train(self, rows: TrainingRows) -> FactorFit:
        return self._family().fit(rows)

    def _train_trial(self, rows: TrainingRows, start: FactorFit) -> FactorFit:
        family = self._family()
        if family.settings.n_components == "auto":
            return family.fit(rows)
        return family.estimate(rows, start.module.n_components)

    def _finetune(self, start: FactorFit, rows: TrainingRows, tuning: FineTuning) -> FactorFit:
        return self._family().finetune(start, rows, tuning)

    def _with_signs_of(self, start: FactorFit, fit: FactorFit, mapping: ColumnMapping) -> FactorFit:
        family = self._family()
        if family.factor_names is not None or family.settings.target is not None:
            return fit  # the columns that a pattern or a target lists set the signs
        signs = agreeing_signs(self, start, fit, mapping).numpy()
        if (signs > 0).all():
            return fit
        axes = np.array(fit.record.rotation or np.eye(len(signs))) * signs
        return fit.with_record(rotation=axes.tolist())

    def _adopt(self, *arguments: Any, **options: Any) -> Self:
        super()._adopt(*arguments, **options)
        tuning = self._fit.record.tuning
        if tuning is None or tuning["start"] != "unchanged":
            self._findings = self._fitted_weights = None
        return self

    def _record_to_save(self) -> FactorRecord:
        return self._results.record

    def _scores(self, values: Tensor) -> Tensor:
        return super()._scores(values) @ self._solution.axes

    def _decode(self, scores: Tensor) -> Tensor:
        self._check_has_means("inverse_transform")
        return super()._decode(torch.linalg.solve(self._solution.axes, scores, left=False))

    def _headline(self) -> dict[str, Any]:
        return reporting.headline(self._fit.record)

    def _facts(self) -> dict[str, str]:
        return self._results.facts(super()._facts())

    def _notes(self) -> list[str]:
        return self._results.notes(super()._notes())

    def _tables(self) -> dict[str, pd.DataFrame]:
        return self._results.tables()

    def _row_results(self, X: Table) -> dict[str, pd.DataFrame]:
        return super()._row_results(X) | {"score_deviations": self.transform_std(X)}

    def _plots(self, X: Table | None) -> Plots:
        rows = None if X is None else self._rows(X, None, None)
        points = None if isinstance(X, Covariance) else X
        return self._results.plots(rows, lambda ax, **more: self.biplot(points, ax=ax, **more))
