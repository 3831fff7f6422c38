"""``SEM``: its arguments and its public methods."""

import copy
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.covariance import Covariance
from mixfa.data.frames import Table, row_weights
from mixfa.data.schema.encoding import TableEncoding, require_columns
from mixfa.errors import DataError, listing
from mixfa.estimators.core.custom_heads import types_for_heads
from mixfa.estimators.core.fit_method import fit_method
from mixfa.estimators.core.latent import LatentEstimator
from mixfa.estimators.core.result import Results
from mixfa.estimators.core.rows import FineTuning, TrainerArguments, TrainingRows
from mixfa.estimators.core.stand_ins import needs_rows
from mixfa.estimators.core.validation import HeldOut, ValidationRows
from mixfa.estimators.factor.base import check_probability
from mixfa.estimators.factor.labels import group_names, rows_with_answers
from mixfa.estimators.factor.record import FactorRecord, Findings
from mixfa.estimators.factor.refits import Bootstrap
from mixfa.estimators.factor.reporting import headline
from mixfa.estimators.factor.settings import Settings
from mixfa.estimators.factor.weights import FittedWeights, sample_record, with_fitted_weights
from mixfa.estimators.structural import reporting
from mixfa.estimators.structural.bootstrap import percentile_intervals
from mixfa.estimators.structural.checks import warn_of_few_clusters
from mixfa.estimators.structural.design import StructuralDesign
from mixfa.estimators.structural.finetuning import finetuned
from mixfa.estimators.structural.fitting import Estimation, StructuralFit
from mixfa.estimators.structural.reliability import reliability_table
from mixfa.estimators.structural.results import StructuralResults
from mixfa.estimators.structural.sample import ClusteredRows, Sample, cluster_numbers
from mixfa.estimators.structural.wiring import Wiring
from mixfa.heads import Head
from mixfa.models.structural.model import StructuralModel
from mixfa.report.page import Section
from mixfa.report.text import lay_out
from mixfa.utils.arguments import check_choice, check_count
from mixfa.utils.devices import named_device

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SEM(LatentEstimator[StructuralModel, FactorRecord]):
    """A structural equation model of columns of any type, by full-information maximum likelihood.

    It takes lavaan's syntax and has lavaan's defaults: the first indicator sets each factor's unit,
    numbers are Gaussian as they stand, and there is no penalty. Columns that only predict are
    conditioned on. Columns that the syntax does not name are ignored.

    Parameters
    ----------
    syntax : str
        The model, as in ``"ability =~ x1 + x2 + x3; ability ~ age"``.
    groups : hashable, optional
        The column of each row's group. The groups are in sorted order, or in that of ``types``'
        list of its levels, which is also the order of ``c(...)`` in the syntax.
    invariance : {"configural", "metric", "scalar", "strict"} or list of str, default="configural"
        What the groups share: nothing, the loadings, the intercepts and thresholds too, or the
        residual variances as well. A list is lavaan's ``group.equal``, such as
        ``["loadings", "regressions"]``.
    partial : list of str, optional
        The parameters to which ``invariance`` does not apply, such as ``["f =~ x2", "x3 ~ 1"]``.
    growth : bool, default=False
        Fix the columns' intercepts at 0 and free the latent means, as lavaan's ``growth()`` does.
    standardise_factors : bool, default=False
        Fix each factor's (residual) variance at 1, and free its first loading.
    item_model : {"probit", "graded", "partial_credit"}, default="probit"
        The link of binary and ordinal columns: cumulative probits, cumulative logits, or
        adjacent-category logits.
    robust : bool, default=False
        Use sandwich standard errors and a scaled test, as lavaan's MLR does.
    cluster : hashable, optional
        The column of each row's cluster. Errors and tests then take only clusters as independent.
    weighting : {"frequency", "survey"}, default="frequency"
        What ``sample_weight`` means. Survey weights get robust errors and tests.
    types : dict, optional
        Maps a column to "real", "positive", "count", "binary", "ordinal" or "categorical", or to a
        list of its levels in order. Otherwise numbers are real, and other columns are inferred.
    bounds : dict, optional
        Maps a numeric column to its (low, high), either of which may be None. Imputations and
        draws stay within them. Bounds that are plain, such as never negative, are inferred.
    relations : bool, default=True
        Whether to find exact relations between columns, and keep them in imputations and draws.
    skips : dict or "auto", optional
        The questions that some answers skip, whose gaps are then left empty.
    heads : dict, optional
        Maps a column to a ``Head`` subclass, such as ``PoissonHead``.
    compute_errors : bool, default=True
        Whether `fit` computes standard errors. A fit that did not converge has none.
    max_iter : int, default=2000
        The most evaluations by L-BFGS.
    tol : float, default=1e-6
        L-BFGS stops when the largest absolute gradient of the mean loss is below this.
    random_state : int or NumPy generator, optional
        The default for draws. The fit itself is not random.

    Attributes
    ----------
    parameters_ : DataFrame
        Every parameter, with its standard error, test, interval and standardised value.
    r_squared_ : DataFrame
        The proportion of each outcome's variance that the model explains.
    factor_correlation_ : DataFrame
        The implied correlations of the latent variables.
    log_likelihood_, aic_, bic_ : float
        The mean log-likelihood per row, and Akaike's and the Bayesian information criterion.
    n_components_ : int
        The number of latent variables.
    module_ : torch.nn.Module
        The model itself.
    types_ : dict
        Each column's type, declared or inferred.
    descriptions_ : dict
        The question texts or variable labels that came with the columns.
    bounds_, relations_ : DataFrame
        The numeric columns' bounds and precision, and the relations between columns.
    converged_ : bool
        Whether the optimiser met its tolerance.
    n_iter_ : int
        The iterations that it took.

    References
    ----------
    Bollen (1989), Structural Equations with Latent Variables.

    Rosseel (2012), "lavaan: An R package for structural equation modeling", Journal of Statistical
    Software 48.

    Examples
    --------
    >>> import mixfa
    >>> syntax = '''
    ...     size =~ flipper_length_mm + body_mass_g + bill_length_mm
    ...     size ~ sex
    ... '''
    >>> model = mixfa.SEM(syntax).fit(mixfa.load_penguins())
    >>> model.parameters_.query("op == '~'")[["lhs", "rhs"]].to_numpy().tolist()
    [['size', 'sex']]
    """

    stored_as = "SEM"
    takes_covariance = True
    freezable = ("loadings", "heads")
    _record_class = FactorRecord
    _records_log_likelihood = True
    _fitted_weights: FittedWeights | None = None
    _findings: Findings | None = None  # those of `bootstrap`, which reports and `save` include

    def __init__(
        self,
        syntax: str,
        *,
        groups: Hashable = None,
        invariance: str | Collection[str] = "configural",
        partial: Collection[str] | None = None,
        growth: bool = False,
        standardise_factors: bool = False,
        item_model: Literal["probit", "graded", "partial_credit"] = "probit",
        robust: bool = False,
        cluster: Hashable = None,
        weighting: Literal["frequency", "survey"] = "frequency",
        types: Mapping[Hashable, Any] | None = None,
        bounds: Mapping[Hashable, Any] | None = None,
        relations: bool = True,
        skips: Mapping[Hashable, Any] | Literal["auto"] | None = None,
        heads: Mapping[Hashable, Any] | None = None,
        compute_errors: bool = True,
        max_iter: int = 2000,
        tol: float = 1e-6,
        random_state: Any = None,
    ) -> None:
        self.syntax = syntax
        self.groups = groups
        self.invariance = invariance
        self.partial = partial
        self.growth = growth
        self.standardise_factors = standardise_factors
        self.item_model = item_model
        self.robust = robust
        self.cluster = cluster
        self.weighting = weighting
        self.types = types
        self.bounds = bounds
        self.relations = relations
        self.skips = skips
        self.heads = heads
        self.compute_errors = compute_errors
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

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

    @fit_method
    def finetune(
        self,
        X: Table,
        freeze: Iterable[Hashable] = (),
        *,
        types: Mapping[Hashable, Any] | None = None,
        prior_rows: float | Literal["auto"] = "auto",
        sample_weight: Any = None,
        trainer: TrainerArguments = None,
        validation: ValidationRows = None,
    ) -> Self:
        self._check_arguments()
        added = self._design.added_types(self._fit.encoding, self._frame(X), self.types)
        return super().finetune(
            X,
            freeze,
            types=added | dict(types) if isinstance(types, Mapping) else types or added,
            prior_rows=prior_rows,
            sample_weight=sample_weight,
            trainer=trainer,
            validation=validation,
        )

    @property
    def parameters_(self) -> pd.DataFrame:
        """Every parameter, with a line for each group, and then those that ``:=`` defines.

        Its columns are ``lhs``, ``op``, ``rhs``, ``group`` and ``label``; the ``estimate`` with its
        ``standard_error``, ``z``, ``p_value``, and interval from ``lower`` to ``upper``; and its
        value if all variables are ``standardised``. A fixed parameter has an error of 0, and one
        that the rows do not determine has NaN.
        """
        return self._results.parameters

    @property
    def r_squared_(self) -> pd.DataFrame:
        """The explained proportion of each outcome's variance, with a column for each group.

        For a binary or ordinal column it is that of the latent response.
        """
        return self._results.estimates.r_squared()

    @property
    def factor_correlation_(self) -> pd.DataFrame:
        """The correlations that the model implies between its latent variables.

        The groups' rows follow one another. A variable whose variance is negative has NaN.
        """
        return self._results.estimates.factor_correlation()

    @property
    def aic_(self) -> float:
        """Akaike's information criterion. Lower is better."""
        return self._fit.record.known_aic() or np.nan

    @property
    def bic_(self) -> float:
        """The Bayesian information criterion. Lower is better."""
        return self._fit.record.bic

    @property
    def n_components_(self) -> int:
        """The number of latent variables, which is the number of columns that `transform` gives."""
        return self.module_.n_scores

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        return np.array(self._fit.record.factor_names, dtype=object)

    def transform_std(self, X: Table) -> pd.DataFrame:
        """Compute the posterior standard deviations of the scores that `transform` gives.

        Parameters
        ----------
        X : DataFrame or array
            The rows, which may have gaps.

        Returns
        -------
        DataFrame of shape (rows, latents)
            With the table's index. They take the parameters as known.
        """
        frame = self._frame(X)
        values = self._encode_frame(frame)
        deviations = self.module_.score_deviations(values, torch.eye(self.n_components_).to(values))
        return pd.DataFrame(
            deviations.numpy(force=True), frame.index, self._fit.record.factor_names
        )

    @fit_method
    def fit_indices(self, X: Table, *, sample_weight: Any = None) -> pd.Series:
        """Test the model against a table's means and covariances.

        On other rows than the fitted ones, a copy of the model is first fitted to them.

        Parameters
        ----------
        X : DataFrame, array or Covariance
            Usually the fitted table.
        sample_weight : array of shape (rows,), optional
            Each row's weight. By default the fitted rows have those that the fit gave them.

        Returns
        -------
        Series
            ``chi2``, ``df``, ``p_value``, ``rmsea``, its 90% interval ``rmsea_low`` and
            ``rmsea_high``, ``cfi``, ``tli`` and ``srmr``, and then the total ``log_likelihood``,
            ``aic`` and ``bic``. For real columns, ``robust``, ``cluster`` or gaps add
            ``chi2_scaled``, ``p_value_scaled`` and ``scaling_factor``, and the RMSEA, CFI and TLI
            again with the prefix ``robust_``. Few rows for the columns add ``p_value_corrected``,
            which has Bartlett's correction. Under survey weights ``chi2`` itself is the scaled one.
            ``attrs["method"]`` names the test.
        """
        results, sample = self._fitted_to(X, sample_weight, "fit_indices")
        return results.fit_indices(sample)

    @fit_method
    def modification_indices(
        self, X: Table, *, ties: bool = False, sample_weight: Any = None
    ) -> pd.DataFrame:
        """Estimate what freeing each fixed or absent parameter would do, by its score test.

        On other rows than the fitted ones, a copy of the model is first fitted to them.

        Parameters
        ----------
        X : DataFrame, array or Covariance
            Usually the fitted table.
        ties : bool, default=False
            Also test releasing each parameter that is equal to others. Under ``invariance`` that
            shows what to list in ``partial``.
        sample_weight : array of shape (rows,), optional
            Each row's weight. By default the fitted rows have those that the fit gave them.

        Returns
        -------
        DataFrame
            From the largest index down: ``lhs``, ``op``, ``rhs`` and any ``group``, the expected
            fall in χ², ``mi``, and the expected change in the parameter, ``epc``. Parameters that
            would not be identified are left out.

        References
        ----------
        Sörbom (1989), "Model modification", Psychometrika 54.
        """
        check_choice("ties", ties, (True, False))
        results, sample = self._fitted_to(X, sample_weight, "modification_indices")
        return results.modification_indices(sample, ties)

    def residual_correlation(self, X: Table, *, sample_weight: Any = None) -> pd.DataFrame:
        """Compute a table's correlations, less those that the fitted model implies.

        Parameters
        ----------
        X : DataFrame, array or Covariance
            The fitted rows, or new ones.
        sample_weight : array of shape (rows,), optional
            Each row's weight. By default the fitted rows have those that the fit gave them.

        Returns
        -------
        DataFrame
            A row and a column for each observed variable. The groups' rows follow one another.
        """
        rows = self._rows(X, sample_weight, "residual_correlation")
        return self._results.residual_correlation(Sample.of(rows, self.weighting, robust=False))

    @fit_method
    def bootstrap(
        self,
        X: Table,
        n_resamples: int = 1000,
        level: float = 0.95,
        *,
        sample_weight: Any = None,
        random_state: Any = None,
        device: torch.device | str | None = None,
    ) -> pd.DataFrame:
        """Estimate standard errors and percentile intervals, by refitting resampled rows.

        An indirect effect is a product, whose distribution is skewed, so these are the intervals
        to report for it. With ``cluster`` whole clusters are resampled. The results replace those
        of ``parameters_``, `summary` and the report.

        Parameters
        ----------
        X : DataFrame or array
            The fitted table.
        n_resamples : int, default=1000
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
            ``parameters_``.
        """
        check_count("n_resamples", n_resamples, least=2)
        check_probability("level", level, 0.95)
        if isinstance(X, Covariance):
            raise needs_rows("The bootstrap")
        rows = self._rows(X, sample_weight, "bootstrap")
        if not self._was_fitted_to(rows):
            raise DataError(
                "The model was not fitted to these rows alone, so their resamples say nothing of "
                "its errors. Pass the fitted table and weights. After fine-tuning, fit again."
            )
        sample = Sample.of(rows, self.weighting, self.robust)
        rng = np.random.default_rng(self._generator(random_state).initial_seed())
        plan = sample.values, sample.weights, not sample.are_frequencies, n_resamples, rng
        place = self._device if device is None else named_device(str(device))
        resampling = Bootstrap(*plan, place, self.max_iter, sample.clusters)
        self._findings = percentile_intervals(self._results.estimates, resampling, float(level))
        return self.parameters_

    @fit_method
    def reliability(self, X: Table, *, sample_weight: Any = None) -> pd.DataFrame:
        """Compute each latent variable's α, composite reliability and average variance extracted.

        They describe the sum of its indicators, or for a higher-order factor of all the columns
        beneath it. An item is reversed if its loading is clearly negative, and an unordered one
        is left out. On other rows than the fitted ones, a copy of the model is refitted first.

        Parameters
        ----------
        X : DataFrame, array or Covariance
            Usually the fitted table.
        sample_weight : array of shape (rows,), optional
            Each row's weight. By default the fitted rows have those that the fit gave them.

        Returns
        -------
        DataFrame
            For each group and factor: ``n_items``, ``n_reversed``, ``alpha``, ``omega``, ``ave``
            and ``standardised_ave``. ω is the share of the sum's observed variance that is due to
            this factor, so residual covariances are error. α and ω are NaN with one item, with a
            transformed one, or if the items' standard deviations differ more than tenfold. ``ave``
            is the share of the indicators' total variance that the factor explains, and
            ``standardised_ave`` is their mean squared standardised loading. Both are NaN if an
            indicator loads on two factors, and both take an ordered item's latent response.

        References
        ----------
        Fornell and Larcker (1981), Journal of Marketing Research 18. Green and Yang (2009),
        Psychometrika 74, for the ω of ordered items.
        """
        results, sample = self._fitted_to(X, sample_weight, "reliability")
        return reliability_table(results.estimates, sample)

    def summary(self) -> str:
        """Describe the fit as text to print.

        It has the sample size and the fit indices, the parameters by group and kind, each outcome's
        R², and what deserves a second look.

        Returns
        -------
        str
            Several lines.
        """
        results = self._results
        sections = reporting.summary_sections(results.estimates, results.parameters)
        return lay_out("Structural equation model", self._facts(), sections, self._notes())

    def path_diagram(
        self, *, group: Hashable = None, standardised: bool = True, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the model, with its estimates on the arrows.

        Parameters
        ----------
        group : hashable, optional
            Whose estimates to show. By default the first group's.
        standardised : bool, default=True
            Whether they are the standardised ones.
        ax : matplotlib Axes, optional
            By default that of a new figure, which ``ax.figure.savefig`` writes.

        Returns
        -------
        matplotlib Axes
            The one that was drawn on.
        """
        groups = group_names(self._fit.encoding)
        if group is not None and group not in groups:
            choices = f"The groups are {listing(groups)}" if groups else "This fit has no groups"
            raise DataError(f"There is no group {group!r}. {choices}.")
        return self._results.path_diagram(
            0 if group is None else groups.index(group), ax, standardised
        )

    @property
    def _design(self) -> StructuralDesign:
        return StructuralDesign(**{x.name: getattr(self, x.name) for x in fields(StructuralDesign)})

    @property
    def _settings(self) -> Settings:
        return Settings(
            heads=self.heads, weighting=self.weighting, max_iter=self.max_iter, tol=self.tol
        )

    @property
    def _results(self) -> StructuralResults:
        """A new object each time, since the user may have trained or moved ``module_``."""
        fit = self._fit.with_record(**self._findings or {})
        if self._device != torch.device("cpu"):
            fit = replace(fit, module=copy.deepcopy(fit.module).cpu())
        return StructuralResults(fit)

    def _rows(self, X: Table, sample_weight: Any, caller: str | None) -> TrainingRows:
        encoding, known = self._fit.encoding, (self._fit.record.sample, self._fitted_weights)
        if isinstance(X, Covariance):
            return self._covariance_rows(X, sample_weight, encoding)
        frame, weights = with_fitted_weights(self._frame(X), sample_weight, *known, caller)
        return self._training_rows(encoding, frame, weights, None)

    def _fitted_to(
        self, X: Table, sample_weight: Any, caller: str
    ) -> tuple[StructuralResults, Sample]:
        """Return this fit if it is to these rows, and otherwise a new one of the same model."""
        rows, results = self._rows(X, sample_weight, caller), self._results
        sample = Sample.of(rows, self.weighting, self.robust)
        if not self._was_fitted_to(rows):
            fit = Estimation(results.fit.structure, self._settings, rows).run()
            results = StructuralResults(
                fit.with_record(**StructuralResults(fit).infer(sample, False))
            )
        return results, sample

    def _was_fitted_to(self, rows: TrainingRows) -> bool:
        record, covariates = self._fit.record, self.module_.variables.covariates
        return sample_record(rows, self.weighting, covariates) == record.sample

    def _adopt(self, *arguments: Any, **options: Any) -> Self:
        super()._adopt(*arguments, **options)
        tuning = self._fit.record.tuning
        if tuning is None or tuning["start"] != "unchanged":
            self._findings = self._fitted_weights = None
        return self

    def _record_to_save(self) -> FactorRecord:
        return self._results.record

    def _check_arguments(self) -> None:
        self._design.check()
        self._settings.check()
        check_choice("robust", self.robust, (True, False))
        check_choice("compute_errors", self.compute_errors, (True, False))

    def _accepts_head(self, head: type[Head]) -> bool:
        return True

    def _learn_encoding(self, frame: pd.DataFrame) -> TableEncoding:
        types = types_for_heads(self.heads, self._resolve_types(self.types), frame)
        return TableEncoding.learn(frame, self._design.types(types, frame))

    def _adapt_encoding(self, encoding: TableEncoding, declared: Any) -> TableEncoding:
        return self._design.adapt(encoding, declared)

    def _informative_rows(self, encoding: TableEncoding, values: Tensor, index: pd.Index) -> Tensor:
        return rows_with_answers(encoding, values, index)

    def _training_rows(
        self,
        encoding: TableEncoding,
        frame: pd.DataFrame,
        weights: np.ndarray,
        trainer: TrainerArguments,
        held_out: HeldOut | None = None,
    ) -> TrainingRows:
        rows = super()._training_rows(encoding, frame, weights, trainer, held_out)
        if self.cluster is None:
            return rows
        by_text = {str(name): name for name in frame.columns}
        require_columns([str(self.cluster)], list(by_text), "cluster names")
        kept = self._informative_rows(encoding, encoding.encode(frame), frame.index).numpy()
        return ClusteredRows(
            **vars(rows), clusters=cluster_numbers(frame[by_text[str(self.cluster)]][kept])
        )

    def _check_overlap(self, rows: TrainingRows) -> None:
        """Columns need not share rows. What that leaves undetermined, the information shows."""

    def _build_module(self, encoding: TableEncoding, **structure: Any) -> StructuralModel:
        return Wiring.of(encoding, **structure).build(self.heads, **structure)

    def _train(self, rows: TrainingRows) -> StructuralFit:
        sample = Sample.of(rows, self.weighting, self.robust)
        warn_of_few_clusters(sample.clusters)
        fit = Estimation(self._design.structure(rows.encoding), self._settings, rows).run()
        results = StructuralResults(fit)
        fit = fit.with_record(**results.infer(sample, self.compute_errors))
        StructuralResults(fit).warn_of_faults()
        return fit

    def _train_trial(self, rows: TrainingRows, start: StructuralFit) -> StructuralFit:
        return Estimation(self._design.structure(rows.encoding), self._settings, rows).run()

    def _finetune(
        self, start: StructuralFit, rows: TrainingRows, tuning: FineTuning
    ) -> StructuralFit:
        structure = self._design.structure(rows.encoding)
        return finetuned(start, Estimation(structure, self._settings, rows), tuning)

    @property
    def _segment_shares(self) -> Tensor | None:
        return None if self.module_.group_column is None else self.module_.group_shares

    def _convergence_message(self, record: FactorRecord) -> str:
        return (
            f"The fit stopped after {record.n_iter} iterations without converging. If some "
            "estimates are huge, the likelihood may have no maximum: list each factor's strongest "
            "indicator first, and check factors that have only two. Otherwise raise max_iter."
        )

    def _headline(self) -> dict[str, Any]:
        return headline(self._fit.record)

    def _facts(self) -> dict[str, str]:
        return reporting.facts(self._results.estimates, super()._facts())

    def _notes(self) -> list[str]:
        estimates = self._results.estimates
        return (
            reporting.improper_notes(estimates)
            + reporting.undetermined_notes(estimates)
            + super()._notes()
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        return self._results.tables()

    def results(self, X: Table | None = None) -> Results:
        found = super().results(X)
        return found if X is None else replace(found, tables=found.tables | self._tables_of(X))

    def _row_sections(self, X: Table) -> dict[str, Section]:
        tables = {name.capitalize(): Section(table=x) for name, x in self._tables_of(X).items()}
        return tables | super()._row_sections(X)

    def _tables_of(self, X: Table) -> dict[str, pd.DataFrame]:
        """The tables that need the fitted rows, if these are they."""
        if not (self.n_components_ and self._was_fitted_to(self._rows(X, None, None))):
            return {}
        table = self.reliability(X)
        return {"reliability": table.reset_index("group") if self.groups is not None else table}

    def _sections(self, images: Mapping[str, bytes], X: Table | None) -> dict[str, Section]:
        sections = super()._sections(images, X)
        if self.descriptions_ and self.n_components_:
            sections["Loadings"] = Section(table=self._results.loadings_by_column())
        return sections | {"Syntax": Section(self._fit.structure["syntax"].strip())}

    def _row_results(self, X: Table) -> dict[str, pd.DataFrame]:
        found = super()._row_results(X)
        if not self.n_components_:
            return {"imputed": found["imputed"]}
        return found | {"score_deviations": self.transform_std(X)}

    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        if X is None:
            return self._results.plots()
        return self._results.plots(Sample.of(self._rows(X, None, None), self.weighting, False))
