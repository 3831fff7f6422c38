"""The estimator of multimodal factor analysis, for tables."""

import os
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table
from mixfa.data.schema.encoding import TableEncoding
from mixfa.data.schema.modalities import ModalEncoding, added_modalities, with_implied_types
from mixfa.data.views import with_views
from mixfa.errors import DataError
from mixfa.estimators.core.custom_heads import types_for_heads
from mixfa.estimators.core.finetuning import agreeing_signs
from mixfa.estimators.core.fit_method import fit_method
from mixfa.estimators.core.latent import LatentEstimator
from mixfa.estimators.core.rows import FineTuning, TrainerArguments, TrainingRows
from mixfa.estimators.core.validation import ValidationRows
from mixfa.estimators.mmfa import results
from mixfa.estimators.mmfa.fitting import MAX_COMPONENTS, Fitter, MMFAFit, MMFARecord, build_model
from mixfa.estimators.mmfa.views import check_views, view_columns, view_labels
from mixfa.models.linalg import identity
from mixfa.models.mmfa.explained import explained_variance
from mixfa.models.mmfa.information import fisher_information
from mixfa.models.mmfa.model import MMFAModel
from mixfa.report.page import Section
from mixfa.utils.arguments import check_choice, check_count, check_positive
from mixfa.utils.column_mapping import ColumnMapping

_MAX_IMPUTED_COLUMNS = 1000  # with views, `results` leaves a wider table to `impute`
_ROTATIONS = (None, "varimax", "promax", "oblimin", "geomin")


def by_entry(model: MMFAModel, encoding: TableEncoding, figures: Tensor) -> pd.DataFrame:
    """Label (entries, factors) in the table's order, with a row for each level of a category."""
    labels = [label for column in encoding.modelled for label in column.entry_labels]
    ordered = figures[model.entry_columns().argsort(stable=True)].numpy(force=True)
    names = [f"factor_{k + 1}" for k in range(model.n_components)]
    return pd.DataFrame(ordered, pd.Index(labels, tupleize_cols=False), names)


class MMFA(LatentEstimator[MMFAModel, MMFARecord]):
    """Multimodal factor analysis of exponential-family columns, by variational EM.

    Each row has one vector of scores. Every column's natural parameter is a linear function of it,
    with loadings whose prior is learnt, so that surplus factors vanish. The columns may come in
    views, such as the assays of a multi-omics study, and a factor may act on only some of them.

    Parameters
    ----------
    n_components : int or "auto", default=5
        The number of factors, at most 100. A learnt prior takes it as an upper limit. "auto"
        chooses it by ``criterion``, or with ``prune`` doubles it until a factor is dropped.
    views : dict, optional
        Maps each view's name to its columns or patterns, as in ``{"rna": ["gene_*"]}``. Any other
        columns form the view "other". A dict of tables or a MuData brings its own views.
    prior : {"auto", "sparse", "ard", "fixed"}, default="auto"
        That of the loadings. "ard" learns a Gaussian's variance for each view and factor, "sparse"
        also learns the share of the loadings that are zero, and "fixed" is the paper's N(0, I).
        "auto" is "sparse" with views and "ard" without. It is "fixed" with ``point_scores``, and,
        without views or ``prune``, if ``ridge`` or ``lasso`` is set or the table is long and mostly
        discrete.
    prune : bool or "auto", default="auto"
        Whether the factors that a learnt prior switches off are dropped, or stay as zeros. "auto"
        drops them if there are views.
    rotation : {"varimax", "promax", "oblimin", "geomin"}, optional
        Rotates the reported factors, and scales them to unit variance. Predictions do not change.
    size_factors : bool or "auto", default="auto"
        Whether the negative binomial and Poisson columns of each view share a latent multiplier in
        each row, such as a sequencing depth. "auto" gives them one if there are views.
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
        Maps a column, or a pattern such as ``"word_*"``, to "negative binomial", "poisson",
        "exponential", "binomial 10" (with its number of trials), "multinomial" or "direction". The
        last two model their columns as one group; add a word, as in "direction wind", to tell
        groups apart.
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
        A long table with many parameters widens it up to tenfold, by its sampling error. With a
        learnt prior it is per ten columns.
    random_state : int or NumPy generator, optional
        Seeds the initialisation, and is the default for draws.

    Attributes
    ----------
    loadings_ : DataFrame of shape (columns, factors)
        The loadings' posterior means. A categorical column has a row for each level.
    n_components_ : int
        The number of factors that were kept.
    views_ : dict
        The modelled columns of each view.
    explained_variance_ : DataFrame of shape (views, factors)
        The share of each view's variance that each factor explains.
    inclusion_probabilities_ : DataFrame of shape (columns, factors)
        The posterior probability that each loading is not zero.
    factor_correlation_ : DataFrame of shape (factors, factors)
        The correlations of the factors.
    dispersions_ : Series
        The dispersion of each negative binomial column.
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
    legacy_arguments: ClassVar[dict[str, Any]] = {"prior": "fixed"}

    def __init__(
        self,
        n_components: int | Literal["auto"] = 5,
        *,
        views: Mapping[str, Any] | None = None,
        prior: Literal["auto", "sparse", "ard", "fixed"] = "auto",
        prune: bool | Literal["auto"] = "auto",
        rotation: Literal["varimax", "promax", "oblimin", "geomin"] | None = None,
        size_factors: bool | Literal["auto"] = "auto",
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
        self.views = views
        self.prior = prior
        self.prune = prune
        self.rotation = rotation
        self.size_factors = size_factors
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
        slopes = self.module_.loadings[:, : self.n_components_]
        return by_entry(self.module_, self._fit.encoding, slopes @ torch.linalg.inv(self._axes).T)

    @property
    def inclusion_probabilities_(self) -> pd.DataFrame:
        """The posterior probability that each loading is not zero, in the shape of `loadings_`.

        Only the sparse prior gives figures between 0 and 1. They are NaN after a ``rotation``,
        which mixes the factors.
        """
        inclusion = self.module_.inclusion_probabilities()
        if self._fit.record.axes is not None:
            inclusion = torch.full_like(inclusion, torch.nan)
        return by_entry(self.module_, self._fit.encoding, inclusion)

    @property
    def dispersions_(self) -> pd.Series:
        """α of each negative binomial column, whose variance given the scores is μ + α μ²."""
        columns = self._fit.encoding.modelled
        found = {
            columns[position].name: value
            for head, _ in self.module_.dispersed_parts()
            for position, value in zip(
                head.columns.tolist(), head.log_dispersion.exp().tolist(), strict=True
            )
        }
        return pd.Series(found, name="dispersion", dtype=float)

    @property
    def views_(self) -> dict[str, list[Hashable]]:
        """The modelled columns of each view. Without views there is one, called "all"."""
        columns, tags = self._fit.encoding.modelled, self._fit.structure.get("views", [""])
        pairs = zip(self._view_labels, tags, strict=True)
        return {label: [c.name for c in columns if c.view == tag] for label, tag in pairs}

    @property
    def explained_variance_(self) -> pd.DataFrame:
        """The share of each view's variance that each factor explains, as (views, factors).

        It is the mean over the view's columns, each on the scale of its predictor. Correlated
        factors split what they explain together, so a row adds up to the view's total.
        """
        shares = explained_variance(self.module_, self._axes).numpy(force=True)
        views = pd.Index(self._view_labels, name="view")
        return pd.DataFrame(shares, views, list(self.get_feature_names_out()))

    @property
    def factor_correlation_(self) -> pd.DataFrame:
        """The correlations of the factors, from the Gaussian that was fitted to the scores."""
        rank, axes, names = self.n_components_, self._axes, list(self.get_feature_names_out())
        covariance = axes.T @ self.module_.score_covariance[:rank, :rank] @ axes
        deviations = covariance.diagonal().sqrt()
        correlation = covariance / deviations.outer(deviations)
        return pd.DataFrame(correlation.numpy(force=True), names, names)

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

    def transform_std(self, X: Table) -> pd.DataFrame:
        """Compute the posterior standard deviations of the scores that `transform` gives.

        They are those of the Laplace approximation, and take the loadings as known. A row that
        lacks every view on which a factor acts gets a score near 0 and the prior's deviation.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, columns)
            The columns of the fit. Cells and whole views may be missing.

        Returns
        -------
        DataFrame of shape (rows, factors)
            The deviations, with the table's index.
        """
        found = self._map_rows(partial(self.module_.score_deviations, axes=self._axes), X)
        return pd.DataFrame(*found, list(self.get_feature_names_out()))

    def transform_sizes(self, X: Table) -> pd.DataFrame:
        """Estimate each row's size factors, which multiply the means of a view's counts.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, columns)
            The columns of the fit. Cells and whole views may be missing.

        Returns
        -------
        DataFrame of shape (rows, views)
            A column for each view that has a size factor. A typical row has 1, as does one that
            lacks the view.
        """
        logs, index = self._map_rows(self.module_.log_sizes, X)
        labels = [self._view_labels[number] for number in self.module_.sized_views]
        return pd.DataFrame(np.exp(logs), index, labels)

    def top_columns(self, n: int = 10) -> pd.DataFrame:
        """List the columns with the largest loadings, for each factor and view.

        A loading is left out if it is more likely zero than not, or is under a twentieth of the
        factor's largest. So a view on which a factor does not act has no lines for it.

        Parameters
        ----------
        n : int, default=10
            The most columns to list for one factor and view.

        Returns
        -------
        DataFrame
            With the columns ``factor``, ``view``, ``column``, ``loading`` and
            ``inclusion_probability``, in descending order of magnitude within a factor and view.
        """
        return results.top_columns(self, n)

    def associations(
        self, X: Table, covariates: Any, *, types: Mapping[Hashable, Any] | None = None
    ) -> pd.DataFrame:
        """Test each factor's scores against covariates of the rows, such as age or batch.

        Numbers and ordered levels get Pearson's test, and other levels a one-way analysis of
        variance. A test leaves out the rows that lack the covariate, and those whose score has a
        reliability under 0.2 or under half the best row's, such as rows that lack the factor's
        views. The model keeps the last table for its summary, plots, report and file.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, columns)
            The columns of the fit. Cells and whole views may be missing.
        covariates : DataFrame, Series or list
            A table to join on the index. Or the names of columns of ``X`` that are not modelled,
            or for an AnnData or a MuData of its ``obs``.
        types : dict, optional
            The covariates' types, as for the model, such as ``{"batch": "categorical"}`` for
            numbered batches. Others are inferred.

        Returns
        -------
        DataFrame
            A line for each ``covariate`` and ``factor``, with the ``n`` rows tested, the
            ``correlation`` or else the ``highest_level`` by mean score, ``adjusted_r_squared``,
            ``p_value``, and Benjamini and Hochberg's ``adjusted_p_value`` over all the lines. A
            figure that the rows do not determine is NaN.
        """
        return results.associations(self, X, covariates, types)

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
        inverse = torch.linalg.inv(self._axes)
        return (inverse @ information @ inverse.T).numpy(force=True)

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
        check_views(self.views)
        check_choice("prior", self.prior, ("auto", "sparse", "ard", "fixed"))
        check_choice("prune", self.prune, ("auto", False, True))
        check_choice("rotation", self.rotation, _ROTATIONS)
        check_choice("size_factors", self.size_factors, ("auto", False, True))
        is_penalised = bool(self.lasso or self.nonnegative)
        if self.point_scores and self.prior in ("sparse", "ard"):
            raise DataError(
                "With point_scores=True the scores would shrink without end as a learnt prior "
                "widens. Set prior='fixed', or point_scores=False."
            )
        if self.rotation and is_penalised:
            raise DataError(
                "A rotation would undo lasso and nonnegative. Leave out one or the other."
            )
        if self.size_factors is True and (is_penalised or self.point_scores):
            raise DataError(
                "Size factors need Gaussian scores. Set size_factors=False, or leave out lasso, "
                "nonnegative and point_scores."
            )

    def _learn_encoding(self, frame: pd.DataFrame) -> ModalEncoding:
        if self.views is not None:
            frame = with_views(frame, view_columns(self.views, list(frame.columns)))
        types = types_for_heads(self.heads, self._resolve_types(self.types), frame)
        return ModalEncoding.learn_with(frame, types, self.modalities)

    def _extend_encoding(
        self, frame: pd.DataFrame, types: Any, may_widen: Collection[Hashable]
    ) -> tuple[TableEncoding, Any]:
        """Give the new columns their ``views`` and ``modalities``. The old ones keep theirs."""
        old = self._fit.encoding.names
        added = set(frame.columns) - set(old)
        if added and self.views is not None:
            views = view_columns(self.views, [*old, *added])
            frame = with_views(frame, {view: [*added & {*x}] for view, x in views.items()})
        if not (chosen := added_modalities(self.modalities, frame, added)):
            return super()._extend_encoding(frame, types, may_widen)
        types = with_implied_types(types, chosen, frame)
        encoding, _ = super()._extend_encoding(frame, types, may_widen)
        assert isinstance(encoding, ModalEncoding)
        return encoding.with_modalities(chosen), types

    def _build_module(self, encoding: TableEncoding, **structure: Any) -> MMFAModel:
        assert isinstance(encoding, ModalEncoding)
        return build_model(encoding, self.heads, **structure)

    def _train(self, rows: TrainingRows) -> MMFAFit:
        return Fitter(self).train(rows)

    def _finetune(self, start: MMFAFit, rows: TrainingRows, tuning: FineTuning) -> MMFAFit:
        return Fitter(self).finetune(start, rows, tuning)

    def _with_signs_of(self, start: MMFAFit, fit: MMFAFit, mapping: ColumnMapping) -> MMFAFit:
        if self.nonnegative:
            return fit
        signs = agreeing_signs(self, start, fit, mapping)
        if fit.record.axes is not None:
            return fit.with_record(axes=(signs.new_tensor(fit.record.axes) * signs).tolist())
        fit.module.flip(signs)
        return fit

    @property
    def _axes(self) -> Tensor:
        """A, of shape (factors, factors): the reported factors are the module's times A."""
        axes, like = self._fit.record.axes, self.module_.loadings
        return identity(self.n_components_, like) if axes is None else like.new_tensor(axes)

    @property
    def _view_labels(self) -> list[str]:
        return view_labels(self._fit.structure.get("views", [""]))

    def _scores(self, values: Tensor) -> Tensor:
        return self.module_.scores(values) @ self._axes

    def _decode(self, scores: Tensor) -> Tensor:
        return self.module_.decode(torch.linalg.solve(self._axes, scores, left=False))

    def _notes(self) -> list[str]:
        notes, n_active = super()._notes(), int(self.module_.prior.is_active.sum())
        given = self._fit.record.ranks[-1]
        if not n_active:
            notes.append("No factor was found: the columns are as good as independent.")
        elif n_active < self.n_components_:
            notes.append(
                f"The rows support {n_active} of the {self.n_components_} factors. The others' "
                "loadings and scores are zero, and prune=True drops them."
            )
        elif self._fit.encoding.views and given.get("n_active") == given["n_components"]:
            notes.append("Every factor was kept, so there may be more. Raise n_components to see.")
        return notes

    def _headline(self) -> dict[str, Any]:
        figures = {"n_components": self.n_components_, "objective": self.objective_}
        return figures | super()._headline()

    def _model_facts(self) -> dict[str, str]:
        return {"Factors": str(self.n_components_), "Objective": f"{self.objective_:.4f} per row"}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return results.tables(self) | {"rank_selection": self.rank_selection_}

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        return results.summary_tables(super()._summary_tables())

    def _sections(self, images: Mapping[str, bytes], X: Table | None) -> dict[str, Section]:
        return results.sections(self, super()._sections(images, X))

    def _row_results(self, X: Table) -> dict[str, pd.DataFrame]:
        if not self._fit.encoding.views:
            return super()._row_results(X)
        is_wide = len(self._fit.encoding.modelled) > _MAX_IMPUTED_COLUMNS
        found = {"scores": self.transform(X)} if is_wide else super()._row_results(X)
        return found | results.row_tables(self, X)

    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        from mixfa.report.plots import convergence_plot, rank_plot

        plots: dict[str, Callable[[Any], Any]] = {}
        if len(self.rank_selection_) > 1:
            plots["ranks"] = partial(rank_plot, self.rank_selection_)
        plots |= results.plots(self, X)
        return plots | {"convergence": partial(convergence_plot, self._fit.record.curve)}
