"""``MixedFactorAnalysis``: its arguments, and the family of models that they choose."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, ClassVar, Literal

import pandas as pd
from torch import Tensor

from mixfa.data.frames import Table
from mixfa.errors import DataError
from mixfa.estimators.classical import curves, group_tests
from mixfa.estimators.classical.design import Design
from mixfa.estimators.classical.family import ClassicalFamily, check_unchanged
from mixfa.estimators.classical.parameters import DEFAULT_CONFIDENCE
from mixfa.estimators.classical.results import ClassicalResults
from mixfa.estimators.conjugate.family import ConjugateFamily
from mixfa.estimators.core.fit_method import fit_method
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.estimators.factor.base import FactorEstimator, check_probability
from mixfa.estimators.factor.family import Family
from mixfa.estimators.factor.labels import group_column
from mixfa.estimators.factor.record import FactorFit
from mixfa.estimators.factor.rotation import check_rotation
from mixfa.estimators.factor.settings import Settings
from mixfa.utils.arguments import check_choice

Rotation = Literal["varimax", "promax", "oblimin", "geomin", "bifactor", "target"]


def _prior_of(structure: Mapping[str, Any]) -> str:
    return "normal" if "item_model" in structure else "mixture"


class MixedFactorAnalysis(FactorEstimator):
    """Factor analysis of columns of any type, by plain or penalised maximum likelihood.

    Parameters
    ----------
    n_components : int or "auto", default=2
        The number of factors. "auto" chooses it by ``criterion``. A ``pattern`` sets it.
    prior : {"mixture", "normal"}, default="mixture"
        The factors' distribution: Arai's, under which the likelihood has a closed form, or that of
        classical factor analysis and item response theory. The next four need "normal".
    item_model : {"partial_credit", "graded", "probit"}, default="partial_credit"
        For ordinal columns: the generalised partial credit model, or the graded response model with
        a logit or a probit link. Binary columns are two-parameter logistic, or probit for "probit".
    pattern : dict, optional
        A confirmatory model: maps each factor's name to its columns, which may have wildcards.
        Other loadings are zero, and other columns are ignored. Factors correlate, except one whose
        columns all load on a wider factor too, as in a bifactor model.
    groups : hashable, optional
        The column of each row's group. The first in sorted order, or in ``types``' list of its
        levels, is the reference, whose factors have mean 0 and variance 1.
    invariance : {"configural", "metric", "scalar"}, default="configural"
        What the groups share: nothing, the slopes, or the intercepts and thresholds too.
    types : dict, optional
        Maps a column to "real", "positive", "count", "binary", "ordinal", "categorical" or
        "ignore", or to a list of its levels in order. Other columns are inferred.
    bounds : dict, optional
        Maps a numeric column to its (low, high), either of which may be None. Imputations and
        draws stay within them. Bounds that are plain, such as never negative, are inferred.
    relations : bool, default=True
        Whether to find exact relations between columns, such as totals and flags, and keep them in
        imputations and draws. ``relations_``, the notes and the report name them.
    skips : dict or "auto", optional
        The questions that some answers skip, whose gaps are then left empty, as in
        ``{"cigarettes": {"smoker": "no"}}``. "auto" accepts every such pattern that is found.
        By default those only get a warning.
    heads : dict, optional
        Maps a column to a ``ContinuousHead`` or ``DiscreteHead`` subclass of your own. The normal
        prior takes any ``Head``, such as ``PoissonHead``.
    equal_norms : bool, default=False
        Fit the paper's model, in which all columns' loadings have one norm and there is no
        penalty. It warns if the data reject that.
    shrinkage : float or "auto", default="auto"
        The weight of a penalty that prevents Heywood cases. It does not grow with the rows, and 0
        is plain maximum likelihood. "auto" is 0.25 under the mixture prior. Under the normal prior
        it is 0, unless a model with no ``pattern`` or ``groups`` then has a Heywood case. Tests and
        information matrices are always those of the likelihood alone.
    rotation : {"varimax", "promax", "oblimin", "geomin", "bifactor", "target"}, optional
        Applied to the standardised loadings. Varimax and bifactor are orthogonal.
    target : dict, DataFrame or array, optional
        For ``rotation="target"``. A dict maps each factor's name to its columns, whose other
        loadings then aim at zero. A DataFrame or array, shaped like ``loadings_``, gives the
        standardised loadings to aim at, with NaN for those that are free.
    criterion : {"bic", "holdout", "parallel"}, default="bic"
        How ``n_components="auto"`` chooses: by BIC, held-out likelihood or parallel analysis.
    weighting : {"frequency", "survey"}, default="frequency"
        What ``sample_weight`` means. Survey weights count as their effective sample size, whatever
        their scale, and the bootstrap draws rows together with their weights.
    compute_errors : bool or "auto", default="auto"
        Whether `fit` computes standard errors from the information matrix, which needs the normal
        prior and L-BFGS. "auto" does if a count of the operations predicts under 3 seconds, or
        under 20 with a ``pattern`` or ``groups``. A fit that did not converge has none.
        `standard_errors` computes them later.
    solver : {"lbfgs", "adam"}, default="lbfgs"
        Full-batch L-BFGS, or minibatch Adam for very many rows with gaps.
    n_init : int or "auto", default="auto"
        The number of starts. "auto" takes up to 16, fewer as they cost more. Under the normal
        prior it takes the distinct optima of 16 fits to the correlations.
    max_iter : int, default=2000
        The most evaluations from one start (L-BFGS), or epochs (Adam).
    tol : float, default=1e-6
        L-BFGS stops when the largest absolute gradient of the mean loss is below this.
    batch_size : int, default=512
        The rows in one of Adam's minibatches.
    learning_rate : float, default=0.05
        Adam's initial learning rate.
    random_state : int or NumPy generator, optional
        Seeds the starts, and is the default for draws.

    Attributes
    ----------
    standardised_loadings_ : DataFrame of shape (columns, factors)
        The pattern matrix that papers report. A categorical column has a row for each level.
    loadings_ : DataFrame of shape (columns, factors)
        The same in the model's units: noise deviations, or log-odds.
    communalities_ : Series
        The proportion of each column's variance that the factors explain.
    factor_correlation_ : DataFrame of shape (factors, factors)
        The identity, unless the rotation is oblique or the axes are the paper's.
    contribution_ratio_ : Series
        Each factor's proportion of the explained variance.
    standardised_intervals_, intervals_ : DataFrame
        Standard errors and intervals of both kinds of loading, after `bootstrap` or under the
        normal prior.
    parameters_, item_parameters_, group_factors_ : DataFrame
        Under the normal prior: all parameters with their standard errors, the items'
        discriminations and difficulties, and the groups' factor means and variances.
    log_likelihood_, aic_, bic_ : float
        The mean log-likelihood per row, and Akaike's and the Bayesian information criterion.
    n_components_ : int
        The number of factors.
    rank_selection_ : DataFrame
        The figures of each rank that was fitted.
    scree_ : DataFrame
        The eigenvalues and their thresholds, after a parallel analysis.
    sums_ : DataFrame
        How the sums over discrete states, or the integrals, were done, and their error.
    module_ : torch.nn.Module
        The model itself. Its factors are neither standardised nor rotated.
    types_ : dict
        Each column's type, declared or inferred.
    descriptions_ : dict
        The question texts or variable labels that came with the columns.
    bounds_, relations_ : DataFrame
        The numeric columns' bounds and precision, and the relations between columns.
    converged_ : bool
        Whether the optimiser met its tolerance.
    n_iter_ : int
        The evaluations or epochs that it took.

    References
    ----------
    Takashi Arai, "Factor analysis for a mixture of continuous and binary random variables".

    Bock and Aitkin (1981), Psychometrika 46, for the normal prior.

    Examples
    --------
    >>> import mixfa
    >>> penguins = mixfa.load_penguins()
    >>> model = mixfa.MixedFactorAnalysis(n_components=2, random_state=0).fit(penguins)
    >>> model.transform(penguins).shape
    (344, 2)
    >>> bool(model.communalities_["year"] < 0.1 < model.communalities_["body_mass_g"])
    True
    """

    stored_as = "MixedFactorAnalysis"
    legacy_arguments: ClassVar[dict[str, Any]] = {"shrinkage": 0.0}

    def __init__(
        self,
        n_components: int | Literal["auto"] = 2,
        *,
        prior: Literal["mixture", "normal"] = "mixture",
        item_model: Literal["partial_credit", "graded", "probit"] = "partial_credit",
        pattern: Mapping[Any, Collection[Hashable]] | None = None,
        groups: Hashable = None,
        invariance: Literal["configural", "metric", "scalar"] = "configural",
        types: Mapping[Hashable, Any] | None = None,
        bounds: Mapping[Hashable, Any] | None = None,
        relations: bool = True,
        skips: Mapping[Hashable, Any] | Literal["auto"] | None = None,
        heads: Mapping[Hashable, Any] | None = None,
        equal_norms: bool = False,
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
    ) -> None:
        self.n_components = n_components
        self.prior = prior
        self.item_model = item_model
        self.pattern = pattern
        self.groups = groups
        self.invariance = invariance
        self.types = types
        self.bounds = bounds
        self.relations = relations
        self.skips = skips
        self.heads = heads
        self.equal_norms = equal_norms
        self.shrinkage = shrinkage
        self.rotation = rotation
        self.target = target
        self.criterion = criterion
        self.weighting = weighting
        self.compute_errors = compute_errors
        self.solver = solver
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.random_state = random_state

    @property
    def parameters_(self) -> pd.DataFrame:
        """Under the normal prior: every parameter, with its standard error and interval.

        It is in long form, with the columns ``group`` (if there are groups), ``parameter``,
        ``column``, ``term`` (a factor or a level), ``estimate``, ``standard_error``, ``lower``
        and ``upper``. The manual's page on the classical model defines the parameters.
        """
        return self._classical("parameters_", AttributeError).parameters

    @property
    def item_parameters_(self) -> pd.DataFrame:
        """Under the normal prior: each item's discrimination, difficulties and thresholds.

        The items are the binary and ordinal columns. A link's argument is discrimination · (factor
        − difficulty). Thresholds are on the standardised latent response. ``parameters_``, the
        summary and the report have their standard errors.
        """
        if (table := self._classical("item_parameters_", AttributeError).item_parameters()) is None:
            raise AttributeError("item_parameters_ needs binary or ordinal columns.")
        return table

    @property
    def group_factors_(self) -> pd.DataFrame:
        """With groups: each one's factor means and variances, and their standard errors.

        The first group has 0 and 1. So have the others, unless ``invariance`` identifies their own.
        """
        if group_column(self._fit.encoding) is None:
            raise AttributeError("group_factors_ needs a fit with groups.")
        return self._classical("group_factors_", AttributeError).group_factors()

    def item_curves(
        self, factor: int | str = 1, at: Any = None, *, group: Hashable = None
    ) -> pd.DataFrame:
        """Compute each level's probability, and each number's mean, along one factor.

        It needs ``prior="normal"``. The other factors are held at 0.

        Parameters
        ----------
        factor : int or str, default=1
            By name, or counted from 1.
        at : array of shape (points,), optional
            The factor's values. By default they run from −4 to 4.
        group : hashable, optional
            Whose parameters to use. By default the first group's.

        Returns
        -------
        DataFrame
            Indexed by the factor's value, with columns labelled (column, level). A column of
            numbers has the one level "mean".
        """
        return curves.item_curves(self._classical("item_curves").solution, factor, at, group)

    def item_information(
        self, factor: int | str = 1, at: Any = None, *, group: Hashable = None
    ) -> pd.DataFrame:
        """Compute each column's Fisher information about one factor.

        It needs ``prior="normal"``. The other factors are held at 0. A row's sum is the test
        information I, and 1 / √I is the standard error of measurement there.

        Parameters
        ----------
        factor : int or str, default=1
            By name, or counted from 1.
        at : array of shape (points,), optional
            The factor's values. By default they run from −4 to 4.
        group : hashable, optional
            Whose parameters to use. By default the first group's.

        Returns
        -------
        DataFrame of shape (points, columns)
            Indexed by the factor's value.
        """
        solution = self._classical("item_information").solution
        return curves.item_information(solution, factor, at, group)

    @fit_method
    def standard_errors(
        self,
        X: Table,
        level: float = DEFAULT_CONFIDENCE,
        *,
        robust: bool = False,
        sample_weight: Any = None,
    ) -> pd.DataFrame:
        """Compute standard errors and intervals from the information matrix.

        It needs ``prior="normal"``. A fit does this by itself as ``compute_errors`` says, so call
        it for a large model, after `rotate`, or for another ``level``. The information is the
        observed one, but for a complete table of Gaussian columns, where it is the expected one.
        It is the likelihood's, with no penalty. Survey weights get the sandwich estimator. The
        results also appear in `summary` and the report.

        Parameters
        ----------
        X : DataFrame or array
            The fitted table.
        level : float, default=0.95
            The intervals' coverage.
        robust : bool, default=False
            Use the sandwich estimator, as lavaan's MLR does. It holds under heavy tails too.
        sample_weight : array of shape (rows,), optional
            The fit's weights, which only a model that was loaded from a file needs again.

        Returns
        -------
        DataFrame
            ``parameters_``. What the table does not determine has NaN for its standard error.
        """
        check_probability("level", level, 0.95)
        check_choice("robust", robust, (True, False))
        results = self._classical("standard_errors")
        rows = self._rows_to_refit(X, sample_weight, "standard_errors", must_be_fitted=True)
        self._keep(results.standard_errors(rows, float(level), robust, check_rows=True))
        return self.parameters_

    @fit_method
    def compare_invariance(self, X: Table, *, sample_weight: Any = None) -> pd.DataFrame:
        """Fit the configural, metric and scalar models, and test each against the one before.

        It needs ``groups``. The fitted model does not change. The table also appears in
        `summary` and the report.

        Parameters
        ----------
        X : DataFrame or array
            Usually the fitted table.
        sample_weight : array of shape (rows,), optional
            Each row's weight. Under survey weights the ratios are scaled, as by Satorra and
            Bentler.

        Returns
        -------
        DataFrame
            A line for each model: its ``log_likelihood`` per row, ``n_parameters``, ``aic`` and
            ``bic``; its own ``chi2``, ``df``, ``rmsea``, ``cfi`` and ``srmr``; the likelihood ratio
            ``chi2_difference``, with ``df_difference`` and ``p_value``; and ``cfi_difference`` and
            ``rmsea_difference``. Real columns also get ``chi2_difference_scaled`` and
            ``p_value_scaled``, which hold under heavy tails.
        """
        results, rows = self._with_groups("compare_invariance", X, sample_weight)
        lines = results.compare_invariance(rows)
        self._keep({"invariance_tests": lines})
        return group_tests.invariance_frame(lines)

    @fit_method
    def differential_functioning(
        self,
        X: Table,
        anchors: Collection[Hashable] | None = None,
        *,
        alpha: float = 0.05,
        sample_weight: Any = None,
    ) -> pd.DataFrame:
        """Test each column for bias: whether it differs between groups at equal factors.

        It needs ``groups``. Each test is the likelihood ratio for freeing one column's slopes and
        intercepts in the scalar model. If the summary notes heavy tails, the ratios are scaled, as
        by Satorra and Bentler. The fitted model does not change. The table also appears in
        `summary` and the report.

        Parameters
        ----------
        X : DataFrame or array
            Usually the fitted table.
        anchors : list, optional
            Columns that are known to be unbiased, and are not tested. By default all the others
            anchor each test. Those found biased are then freed one at a time, so that they cannot
            make the rest look biased, as long as half are left.
        alpha : float, default=0.05
            The chance of flagging any unbiased column.
        sample_weight : array of shape (rows,), optional
            Each row's weight. Under survey weights the ratios are scaled, as by Satorra and
            Bentler.

        Returns
        -------
        DataFrame
            For each column: ``chi2``, ``df``, ``p_value``, Holm's ``adjusted_p_value``, and whether
            it is ``flagged``. ``effect_size`` is the root mean square difference of its expected
            score from that of the first group that has it, in standard deviations, for the
            ``group`` in which that is largest. ``signed_effect`` is the mean difference, positive
            if that group scores higher.

        References
        ----------
        Thissen, Steinberg and Wainer (1993), in Differential Item Functioning; Nye and Drasgow
        (2011), Journal of Applied Psychology 96.
        """
        check_probability("alpha", alpha, 0.05)
        results, rows = self._with_groups("differential_functioning", X, sample_weight)
        lines = results.differential_functioning(rows, anchors, alpha)
        self._keep({"item_tests": lines})
        return group_tests.item_test_frame(lines, self._fit.encoding)

    def _classical(self, caller: str, error: type[Exception] = DataError) -> ClassicalResults:
        if not isinstance(results := self._results, ClassicalResults):
            raise error(f"{caller} is for the classical model. Fit with prior='normal'.")
        return results

    def _with_groups(
        self, caller: str, X: Table, sample_weight: Any
    ) -> tuple[ClassicalResults, TrainingRows]:
        if group_column(self._fit.encoding) is None:
            raise DataError(f"{caller} compares groups. Fit with prior='normal' and groups.")
        return self._classical(caller), self._rows_to_refit(X, sample_weight, caller)

    @property
    def _segment_shares(self) -> Tensor | None:
        has_groups = group_column(self._fit.encoding) is not None
        return self._classical("predict_column").module.group_shares if has_groups else None

    @property
    def _design(self) -> Design:
        return Design(self.item_model, self.pattern, self.groups, self.invariance)

    def _family(self, structure: Mapping[str, Any] | None = None) -> Family:
        if (self.prior if structure is None else _prior_of(structure)) == "normal":
            return self._classical_family()
        return ConjugateFamily(Settings.of(self), self.equal_norms)

    def _classical_family(self) -> Family:
        return ClassicalFamily(Settings.of(self), self._design)

    def _check_arguments(self) -> None:
        check_choice("prior", self.prior, ("mixture", "normal"))
        check_choice("equal_norms", self.equal_norms, (True, False))
        settings = Settings.of(self)
        settings.check()
        self._design.check(self.n_components, self.rotation)
        needs_normal_prior = {
            "pattern": self.pattern is not None,
            "groups": self.groups is not None,
            "item_model": self.item_model != "partial_credit",
            "compute_errors=True": settings.requires_errors,
        }
        for name, is_given in needs_normal_prior.items():
            if is_given and self.prior != "normal":
                raise DataError(f"{name} is for the classical model. Set prior='normal' as well.")
        if self.prior == "normal" and self.equal_norms:
            raise DataError("equal_norms is for the mixture prior. Drop it, or drop prior.")
        rank = None if self.n_components == "auto" else self.n_components
        if rank is None and self.__sklearn_is_fitted__():
            rank = self.n_components_
        check_rotation(self.rotation, self.target, rank)

    def _finetune(self, start: FactorFit, rows: TrainingRows, tuning: FineTuning) -> FactorFit:
        check_unchanged("prior", self.prior, _prior_of(start.structure))
        return super()._finetune(start, rows, tuning)
