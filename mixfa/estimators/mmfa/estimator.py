"""The estimator of multimodal factor analysis, for tables."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table
from mixfa.data.schema.encoding import TableEncoding
from mixfa.data.schema.modalities import ModalEncoding
from mixfa.estimators.core.custom_heads import build_with_custom, head_structure, types_for_heads
from mixfa.estimators.core.finetuning import agreeing_signs
from mixfa.estimators.core.fit_method import fit_method
from mixfa.estimators.core.latent import LatentEstimator
from mixfa.estimators.core.optimise import fit_em
from mixfa.estimators.core.ranks import RankFigures, information_figures, mean_log_prob, select_rank
from mixfa.estimators.core.result import Convergence, FitResult, OptimisationRecord
from mixfa.estimators.core.rows import FineTuning, TrainerArguments, TrainingRows
from mixfa.estimators.core.validation import ValidationRows
from mixfa.estimators.mmfa.subsamples import MAX_PASSES, subsamples, tolerance_factor
from mixfa.heads.registry import Variant
from mixfa.models.mmfa.information import fisher_information
from mixfa.models.mmfa.model import MMFAModel
from mixfa.models.mmfa.start import start_from_spectrum
from mixfa.models.mmfa.steps import MMFASteps
from mixfa.models.mmfa.warm_start import warm_start_loadings
from mixfa.utils.arguments import check_choice, check_count, check_positive
from mixfa.utils.column_mapping import ColumnMapping

MAX_COMPONENTS = 100


def build_model(
    encoding: ModalEncoding,
    given_heads: Mapping[Hashable, Any] | None = None,
    noise: str = "column",
    heads: Sequence[str | None] | None = None,
    **structure: Any,
) -> MMFAModel:
    """Build an uncalibrated module for this encoding.

    ``heads`` is the model file's list of each column's custom head, by name, and ``given_heads``
    is the estimator's argument, in which those names are looked up.
    """
    variants: list[Variant] = ["probit", "robust"] if noise == "cell" else ["probit"]
    built = build_with_custom(encoding.modalities, encoding.sizes, heads, given_heads, variants)
    return MMFAModel(built, **structure)


def labelled_loadings(model: MMFAModel, encoding: TableEncoding) -> pd.DataFrame:
    """The slopes in the table's order, with a row for each level of a categorical column."""
    labels = [label for column in encoding.modelled for label in column.entry_labels]
    slopes = model.loadings[model.entry_columns().argsort(stable=True), :-1].numpy(force=True)
    names = [f"factor_{k + 1}" for k in range(model.n_components)]
    return pd.DataFrame(slopes, pd.Index(labels, tupleize_cols=False), names)


@dataclass(frozen=True, kw_only=True)
class MMFARecord(OptimisationRecord):
    """The figures of an MMFA fit. ``ranks`` has those of every rank that was tried."""

    objective: float
    n_components: int
    ranks: list[RankFigures]


MMFAFit = FitResult[MMFAModel, MMFARecord]


class MMFA(LatentEstimator[MMFAModel, MMFARecord]):
    """Multimodal factor analysis of exponential-family columns, by variational EM.

    Each row has one vector of scores. Every column's natural parameter is a linear function of it,
    with loadings that have a standard normal prior.

    Parameters
    ----------
    n_components : int or "auto", default=5
        The number of factors, at most 100. "auto" chooses it by ``criterion``.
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
    modalities : dict, optional
        Maps a column, or a pattern such as ``"word_*"``, to "poisson", "exponential",
        "binomial 10" (with its number of trials), "multinomial" or "direction". The last two model
        their columns as one group; add a word, as in "direction wind", to tell groups apart.
    heads : dict, optional
        Maps a column to a ``Head`` subclass of your own.
    criterion : {"bic", "holdout"}, default="bic"
        How ``n_components="auto"`` chooses: by BIC, or by held-out likelihood.
    ridge : float, default=1.0
        The precision of the scores' Gaussian prior, which is a penalty of ridge · ‖c‖² / 2.
    lasso : float, default=0.0
        The weight of a further penalty on the scores, lasso · ‖c‖₁.
    nonnegative : bool, default=False
        Constrain the scores to be at least zero.
    noise : {"column", "cell"}, default="column"
        Whether real columns have one noise variance per column or per cell. "cell" gives
        Student's t noise, which is robust to outliers.
    bound : {"margin", "global"}, default="margin"
        The curvature of each log-likelihood's quadratic approximation: that at the column's
        marginal distribution, or the paper's worst-case bound.
    point_scores : bool, default=False
        Fit the scores as parameters, as the paper does, and ignore their uncertainty.
    max_iter : int, default=1000
        The maximum number of passes over the rows.
    tol : float, default=1e-5
        Stop when the objective per row gains less than this per pass, averaged over five passes.
        A long table with many parameters widens it up to tenfold, by its sampling error.
    random_state : int or NumPy generator, optional
        Seeds the initialisation, and is the default for draws.

    Attributes
    ----------
    loadings_ : DataFrame of shape (columns, factors)
        The loadings' posterior means. A categorical column has a row for each level.
    n_components_ : int
        The number of factors.
    objective_ : float
        The final variational objective per row.
    log_likelihood_ : float
        The mean log-likelihood of the fitted rows, or of a sample of them in a long table.
    rank_selection_ : DataFrame
        The figures of each rank that was fitted.
    types_ : dict
        The type of each column, declared or inferred.
    descriptions_ : dict
        The question texts or variable labels that came with the columns.
    bounds_, relations_ : DataFrame
        The numeric columns' bounds and precision, and the relations between columns.
    converged_ : bool
        Whether the fit met ``tol``.
    n_iter_ : int
        The number of passes over the data.
    n_features_in_ : int
        The number of columns in the training table.
    feature_names_in_ : ndarray
        Their names.
    module_ : torch.nn.Module
        The fitted module, which takes the tensor that `encode` gives.

    References
    ----------
    Yilmaz, Y., Aktukmak, M. and Hero, A. O. (2021). Multimodal data fusion in high-dimensional
    heterogeneous datasets via generative models. *IEEE Transactions on Signal Processing*, 69.

    Examples
    --------
    >>> import mixfa
    >>> penguins = mixfa.load_penguins()
    >>> model = mixfa.MMFA(n_components=3, random_state=0).fit(penguins)
    >>> model.transform(penguins).shape
    (344, 3)
    """

    _record_class = MMFARecord
    stored_as = "MMFA"
    encoding_class = ModalEncoding
    freezable = ("loadings", "heads")
    _head_needs = ()
    takes_sparse = True

    def __init__(
        self,
        n_components: int | Literal["auto"] = 5,
        *,
        types: Mapping[Hashable, Any] | None = None,
        bounds: Mapping[Hashable, Any] | None = None,
        relations: bool = True,
        skips: Mapping[Hashable, Any] | Literal["auto"] | None = None,
        modalities: Mapping[Hashable, str] | None = None,
        heads: Mapping[Hashable, Any] | None = None,
        criterion: Literal["bic", "holdout"] = "bic",
        ridge: float = 1.0,
        lasso: float = 0.0,
        nonnegative: bool = False,
        noise: Literal["column", "cell"] = "column",
        bound: Literal["margin", "global"] = "margin",
        point_scores: bool = False,
        max_iter: int = 1000,
        tol: float = 1e-5,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.types = types
        self.bounds = bounds
        self.relations = relations
        self.skips = skips
        self.modalities = modalities
        self.heads = heads
        self.criterion = criterion
        self.ridge = ridge
        self.lasso = lasso
        self.nonnegative = nonnegative
        self.noise = noise
        self.bound = bound
        self.point_scores = point_scores
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    @fit_method
    def fit_parquet(
        self,
        path: str | os.PathLike[str],
        columns: Sequence[str] | None = None,
        trainer: TrainerArguments = None,
        *,
        validation: ValidationRows = None,
    ) -> Self:
        """Fit Parquet data that need not fit in memory.

        The encoded rows and their scores are kept in temporary files. The types, the margins and
        the initial loadings come from a sample that contains every level.

        Parameters
        ----------
        path : str or path-like
            A Parquet file, or a folder of files with the same columns.
        columns : sequence of str, optional
            The columns to read. By default, all of them.
        trainer : dict, optional
            Arguments for the Lightning Trainer, such as ``logger`` or ``callbacks``.
        validation : DataFrame, array or float, optional
            Rows on which ``val/log_likelihood`` is logged for the trainer's logger and callbacks:
            a table, or the fraction of the file to hold out of the fit. They are kept in memory,
            so a fraction is cut to about four million cells.

        Returns
        -------
        MMFA
            The fitted estimator.
        """
        from mixfa.estimators.mmfa.streamed import fit_parquet

        return fit_parquet(self, path, columns, trainer, validation)

    @property
    def loadings_(self) -> pd.DataFrame:
        """The loadings' posterior means.

        They are in standard deviations for a Gaussian column, and otherwise in its natural
        parameter.
        """
        return labelled_loadings(self.module_, self._fit.encoding)

    @property
    def objective_(self) -> float:
        """The final variational objective per row."""
        return self._fit.record.objective

    @property
    def rank_selection_(self) -> pd.DataFrame:
        """The figures of each rank that was fitted."""
        return pd.DataFrame(self._fit.record.ranks).set_index("n_components")

    def transform(self, X: Table) -> pd.DataFrame:
        """Embed each row as the posterior mode of its scores.

        The mode maximises log p(observed cells | c) − ridge · ‖c‖² / 2 − lasso · ‖c‖₁, over c ≥ 0
        if ``nonnegative``, with the loadings at their posterior mean. In general it differs from
        the posterior mean of c, unless the cells are Gaussian and the penalty is the ridge alone.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, columns)
            The columns of the fit. Cells may be missing.

        Returns
        -------
        DataFrame of shape (rows, factors)
            The scores, with the table's index.
        """
        # Overridden only for its docstring. scikit-learn's set_output wraps both methods, which is
        # harmless: it already wraps a transform inside every fit_transform.
        return super().transform(X)

    def fisher_information(
        self, X: Table, n_draws: int = 500, *, random_state: Any = None
    ) -> np.ndarray:
        """Compute the Fisher information of each row's observed cells about its scores.

        It is evaluated at the scores that `transform` gives, with the loadings integrated over
        their posterior: in closed form for real columns with Gaussian noise, and by Monte Carlo for
        the rest.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, columns)
            The columns of the fit. Missing cells carry no information.
        n_draws : int, default=500
            The number of cells to simulate for each row and column that has no closed form.
        random_state : int or NumPy generator, optional
            Seeds the simulation. By default, the estimator's ``random_state``.

        Returns
        -------
        ndarray of shape (rows, factors, factors)
            One information matrix per row.
        """
        check_count("n_draws", n_draws)
        generator = self._generator(random_state)
        information = fisher_information(self.module_, self.encode(X), n_draws, generator)
        return information.numpy(force=True)

    def cramer_rao_bound(
        self, X: Table, n_draws: int = 500, *, random_state: Any = None
    ) -> pd.DataFrame:
        """Compute the Cramér–Rao lower bound on the variance of each score's estimate.

        It is the diagonal of the inverse of `fisher_information`, and holds for unbiased estimates.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, columns)
            The columns of the fit. Missing cells carry no information.
        n_draws : int, default=500
            The number of cells to simulate for each row and column that has no closed form.
        random_state : int or NumPy generator, optional
            Seeds the simulation. By default, the estimator's ``random_state``.

        Returns
        -------
        DataFrame of shape (rows, factors)
            The bounds. One is infinite if the row's observed cells do not identify that score.
        """
        information = self.fisher_information(X, n_draws, random_state=random_state)
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        nonzero = eigenvalues > 1e-12 * eigenvalues[:, -1:]
        inverses = nonzero / np.where(nonzero, eigenvalues, 1.0)
        variance = np.einsum("nkl,nl->nk", eigenvectors**2, inverses)
        # A score with a component in the null space has no unbiased estimate.
        variance[np.einsum("nkl,nl->nk", eigenvectors**2, ~nonzero) > 1e-9] = np.inf
        return pd.DataFrame(variance, self._frame(X).index, list(self.get_feature_names_out()))

    def _check_arguments(self) -> None:
        check_count("n_components", self.n_components, most=MAX_COMPONENTS, auto=True)
        check_count("max_iter", self.max_iter)
        check_positive("ridge", self.ridge)
        check_positive("lasso", self.lasso, or_zero=True)
        check_positive("tol", self.tol)
        check_choice("criterion", self.criterion, ("bic", "holdout"))
        check_choice("noise", self.noise, ("column", "cell"))
        check_choice("bound", self.bound, ("margin", "global"))
        check_choice("nonnegative", self.nonnegative, (False, True))
        check_choice("point_scores", self.point_scores, (False, True))

    def _learn_encoding(self, frame: pd.DataFrame) -> ModalEncoding:
        types = types_for_heads(self.heads, self._resolve_types(self.types), frame)
        return ModalEncoding.learn_with(frame, types, self.modalities)

    def _build_module(self, encoding: TableEncoding, **structure: Any) -> MMFAModel:
        assert isinstance(encoding, ModalEncoding)
        return build_model(encoding, self.heads, **structure)

    def _train(self, rows: TrainingRows) -> MMFAFit:
        if self.n_components != "auto":
            return self._train_rank(rows, int(self.n_components))

        def describe(fit: MMFAFit) -> RankFigures:
            likelihood, free = mean_log_prob(fit.module, rows), fit.module.n_free_parameters()
            return {"objective": fit.record.objective} | information_figures(likelihood, free, rows)

        best, ranks = select_rank(self._train_rank, describe, rows, self.criterion, MAX_COMPONENTS)
        return best.with_record(ranks=ranks)

    def _train_rank(self, rows: TrainingRows, rank: int) -> MMFAFit:
        structure = {
            "n_components": rank,
            "noise": self.noise,
            "ridge": float(self.ridge),
            "lasso": float(self.lasso),
            "nonnegative": bool(self.nonnegative),
            **head_structure(self.heads, rows.encoding),
        }
        module = self._build_module(rows.encoding, **structure)
        module.calibrate(rows.values, rows.weights, worst_case=self.bound == "global")
        start_from_spectrum(module, rows.values, rows.weights, rows.generator)
        is_warm = self._start_from_subsamples(module, rows)
        record = self._run_em(module, rows, "train", is_warm=is_warm)
        return FitResult(rows.encoding, module, structure, record)

    def _start_from_subsamples(self, module: MMFAModel, rows: TrainingRows) -> bool:
        """Fit growing subsamples in turn, in place. Returns whether there were any."""
        if self.noise == "cell" or self.heads:
            # Unless the likelihood is log-concave, new rows' scores are slow to catch up with the
            # fitted loadings, and the fit ends lower than from the plain start.
            return False
        parts, total = subsamples(rows, len(module.loadings)), rows.weights.sum()
        for stage, part in enumerate(parts):
            share = part.weights.sum() / total
            module.moments = module.moments * share  # they are sums over the rows
            steps = MMFASteps(module, self.point_scores, is_warm=stage > 0)
            self._iterate(steps, part, "start", min(self.max_iter, MAX_PASSES), self.tol)
            module.moments = module.moments / share
        return bool(parts)

    def _finetune(self, start: MMFAFit, rows: TrainingRows, tuning: FineTuning) -> MMFAFit:
        structure = start.structure | head_structure(self.heads, rows.encoding)
        module, fitted = self._build_module(rows.encoding, **structure), start.module
        module.calibrate(rows.values, rows.weights, worst_case=self.bound == "global")
        added, columns = warm_start_loadings(module, fitted, tuning.mapping), module.entry_columns()
        by_part = (columns.new_tensor(tuning.frozen_columns(part)) for part in self.freezable)
        frozen = torch.stack([torch.isin(columns, named) for named in by_part]) & ~added
        record = self._run_em(module, rows, "finetune", frozen)
        if frozen[:, ~added].all():  # then the fitted columns keep their distribution as well
            module.score_mean, module.score_covariance = fitted.score_mean, fitted.score_covariance
        return FitResult(rows.encoding, module, structure, record)

    def _with_signs_of(self, start: MMFAFit, fit: MMFAFit, mapping: ColumnMapping) -> MMFAFit:
        if not self.nonnegative:
            fit.module.flip(agreeing_signs(self, start, fit, mapping))
        return fit

    def _run_em(
        self,
        module: MMFAModel,
        rows: TrainingRows,
        label: str,
        frozen: Tensor | None = None,
        is_warm: bool = False,
    ) -> MMFARecord:
        """Fit the initialised module in place. The last two arguments are as in ``MMFASteps``."""
        if rows.streamed is None:
            steps = MMFASteps(module, self.point_scores, frozen, None, is_warm)
        else:
            from mixfa.data.io.streaming import disk_tensor

            steps = MMFASteps(module, self.point_scores, frozen, disk_tensor, is_warm)
        tol = self.tol * (tolerance_factor(rows, module.n_free_parameters()) if is_warm else 1.0)
        objective, convergence = self._iterate(steps, rows.in_full(), label, self.max_iter, tol)
        module.match_margins(rows.values, rows.weights, steps.frozen[:, -1])
        rank = steps.model.n_components
        figures = {"n_components": rank, "objective": objective}
        return MMFARecord(objective=objective, n_components=rank, ranks=[figures], **convergence)

    def _iterate(
        self, steps: MMFASteps, rows: TrainingRows, label: str, max_iter: int, tol: float
    ) -> tuple[float, Convergence]:
        """Run EM and finish the module. Returns the objective per row, and how the fit ended."""
        n_rows, chunk_rows = len(rows.values), steps.chunk_rows(len(rows.values))
        if rows.streamed is None and n_rows > chunk_rows:
            has_missing = rows.values.isnan().any(1)
            if has_missing.any():
                # A chunk of complete rows shares one covariance, so they go first in each shard.
                shard = ((torch.arange(n_rows) + 1) * rows.process_group.size - 1) // n_rows
                rows = rows.subset((2 * shard + has_missing).argsort(stable=True))
        label = f"{label}/objective"
        result = fit_em(steps, rows, label, chunk_rows=chunk_rows, max_iter=max_iter, tol=tol)
        steps.finish(rows.weights, rows.process_group)
        return result

    def _headline(self) -> dict[str, Any]:
        figures = {"n_components": self.n_components_, "objective": self.objective_}
        return figures | super()._headline()

    def _model_facts(self) -> dict[str, str]:
        return {"Factors": str(self.n_components_), "Objective": f"{self.objective_:.4f} per row"}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "loadings": self.loadings_.rename_axis("column"),
            "rank_selection": self.rank_selection_,
        }

    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        from mixfa.report.plots import convergence_plot, loadings_plot, rank_plot

        plots: dict[str, Callable[[Any], Any]] = {}
        if len(self.rank_selection_) > 1:
            plots["ranks"] = partial(rank_plot, self.rank_selection_)
        return plots | {
            "loadings": partial(loadings_plot, self.loadings_),
            "convergence": partial(convergence_plot, self._fit.record.curve),
        }
