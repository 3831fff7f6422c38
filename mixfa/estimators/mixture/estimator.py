"""The estimator of an ensemble of mixtures of factor analysers."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.constraints.table import Constraints
from mixfa.data.frames import Table
from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError, DataWarning, warn
from mixfa.estimators.core.completion import deduced
from mixfa.estimators.core.latent import LatentEstimator
from mixfa.estimators.core.optimise import fit_em
from mixfa.estimators.core.result import Convergence, FitResult, OptimisationRecord
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.estimators.mixture.clustering import (
    build_classes,
    build_coding,
    class_profiles,
    finetune_classes,
    fit_classes,
    warm_started_steps,
)
from mixfa.heads.levels import level_proportions
from mixfa.models.mixture.balancing import balanced_sample
from mixfa.models.mixture.coding import TREE_TYPES
from mixfa.models.mixture.model import MixtureEnsemble
from mixfa.models.steps import EMSteps
from mixfa.utils.arguments import check_choice, check_count
from mixfa.utils.distinct import merge_equal_rows

MAX_COMPONENT_ENTRIES = 2**19  # components × entries of one member
MAX_ENTRIES = 20_000
_CHUNK_ROWS = 2**14
_SAMPLINGS = ("balanced", "independent")


@dataclass(frozen=True, kw_only=True)
class MixtureRecord(OptimisationRecord):
    """The figures of a ``FactorMixture`` fit."""

    objective: float  # the log-likelihood per row, averaged over the members
    losses: list[float]  # each member's relative loss on held-out cells
    cluster_fits: list[dict[str, Any]] | None = None  # the class models, the best first


MixtureFit = FitResult[MixtureEnsemble, MixtureRecord]


class FactorMixture(LatentEstimator[MixtureEnsemble, MixtureRecord]):
    """An ensemble of mixtures of factor analysers, for imputation, clustering and synthetic rows.

    Each *lineage* starts from one component and is split repeatedly. The mixture of every stage is
    a *member* of the ensemble. Members are weighted by how well they predict held-out cells
    (stacking), so neither the number of components nor that of factors needs tuning. The
    clusters come from a latent class model of their own, with few or no factors within a class.
    ``fit`` warns if it is given a ``y``: to classify, put the label in the table and call
    `predict_column`.

    Parameters
    ----------
    n_clusters : int, optional
        The number of clusters that ``predict`` distinguishes. By default BIC chooses it.
    n_components : int, default=2
        The dimension of ``transform``'s embedding. It does not affect the fit.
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
    margins : {"quantile", "parametric"}, default="quantile"
        How numeric columns are modelled: through their estimated quantiles, which follows heaps,
        bounds and heavy tails, or as Gaussians on a linear or log-like scale.
    sampling : {"balanced", "independent"}, default="balanced"
        How ``sample`` draws. "balanced" thins a larger sample, so that the synthetic margins
        have less sampling noise. Use "independent" for a parametric bootstrap or a simulation.
    n_init : int, default=6
        The number of lineages. The time of a fit is proportional to it.
    max_size : int, default=320
        The maximum number of mixture components in a member.
    max_iter : int, default=200
        The maximum number of passes over the rows. A fit needs about a hundred.
    random_state : int or NumPy generator, optional
        Seeds the fit, and is the default for draws.

    Attributes
    ----------
    n_clusters_ : int
        The number of clusters.
    clusters_ : DataFrame of shape (clusters, modelled columns + 1)
        Each cluster's centre in the table's units, and its mixing proportion in "share".
    cluster_profiles_ : DataFrame of shape (numeric columns and levels, clusters)
        Each cluster's means and level probabilities.
    cluster_selection_ : DataFrame
        The latent class models that were compared, with their BIC, the best first.
    members_ : DataFrame
        Each member's size, held-out loss and weight.
    n_components_ : int
        The dimension of the embedding.
    log_likelihood_ : float
        The mean log-likelihood per fitted row.
    module_ : torch.nn.Module
        The ensemble itself.
    types_ : dict
        Each column's type, declared or inferred.
    descriptions_ : dict
        The question texts or variable labels that came with the columns.
    bounds_, relations_ : DataFrame
        The numeric columns' bounds and precision, and the relations between columns.
    converged_ : bool
        Whether the schedule of passes was completed within ``max_iter``.
    n_iter_ : int
        The number of passes over the rows.

    References
    ----------
    G. J. McLachlan, D. Peel and R. W. Bean (2003), "Modelling high-dimensional data by mixtures of
    factor analyzers", Computational Statistics & Data Analysis 41, 379–388.

    L. Breiman (1996), "Stacked regressions", Machine Learning 24, 49–64.

    Examples
    --------
    >>> import mixfa
    >>> penguins = mixfa.load_penguins()
    >>> model = mixfa.FactorMixture(n_clusters=3, n_init=2, random_state=0).fit(penguins)
    >>> int(model.impute(penguins).isna().sum().sum()), model.predict_proba(penguins).shape
    (0, (344, 3))
    """

    _record_class = MixtureRecord
    stored_as = "FactorMixture"
    freezable = ("loadings", "heads")
    _component_name = "axis"
    _head_needs = ("gaussian",)
    legacy_arguments: ClassVar[dict[str, Any]] = {
        "margins": "parametric",
        "sampling": "independent",
        "relations": False,
    }

    def __init__(
        self,
        n_clusters: int | None = None,
        n_components: int = 2,
        *,
        types: Mapping[Hashable, Any] | None = None,
        bounds: Mapping[Hashable, Any] | None = None,
        relations: bool = True,
        skips: Mapping[Hashable, Any] | Literal["auto"] | None = None,
        margins: Literal["quantile", "parametric"] = "quantile",
        sampling: Literal["balanced", "independent"] = "balanced",
        n_init: int = 6,
        max_size: int = 320,
        max_iter: int = 200,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.n_components = n_components
        self.types = types
        self.bounds = bounds
        self.relations = relations
        self.skips = skips
        self.margins = margins
        self.sampling = sampling
        self.n_init = n_init
        self.max_size = max_size
        self.max_iter = max_iter
        self.random_state = random_state

    def _check_target(self, y: Any) -> None:
        if y is not None:
            warn(
                "FactorMixture ignores y: predict and predict_proba give clusters, not classes. To "
                "classify, fit a table that has the label as a column, and call "
                "predict_column(table, label).",
                DataWarning,
            )

    @property
    def n_components_(self) -> int:
        """The dimension of `transform`'s embedding."""
        return self.module_.axes.shape[1]

    @property
    def n_clusters_(self) -> int:
        """The number of clusters."""
        model = self.module_.clusterer
        return model.member(model.clustering).shape[0]

    @property
    def members_(self) -> pd.DataFrame:
        """Each member's size, held-out loss and weight.

        "scale" is "bent" if the member warps skewed columns, and "straight" if it keeps them
        linear. "hidden_loss" is the loss on held-out cells, relative to that of one component.
        "gives_clusters" marks the model behind ``predict``, which has no weight if it is a
        latent class model of its own.
        """
        module, shapes = self.module_, self._fit.structure["shapes"]
        classes = self._fit.structure.get("classes")
        is_warped = [module.coding(index).warped for index in range(len(shapes))]
        table = {
            "components": [n_components for n_components, _, _ in shapes],
            "factors": [rank for _, _, rank in shapes],
            "scale": ["bent" if warped else "straight" for warped in is_warped],  # released labels
            "hidden_loss": self._fit.record.losses,
            "weight": module.weights.numpy(force=True),
            "gives_clusters": (np.arange(len(shapes)) == module.clustering) & (classes is None),
        }
        members = pd.DataFrame(table).rename_axis("member")
        if classes is not None:
            size, rank = classes["n_classes"], classes["rank"]
            members.loc[len(members)] = size, rank, "bent", np.nan, 0.0, True
        return members

    @property
    def clusters_(self) -> pd.DataFrame:
        """Each cluster's centre in the table's units, and its mixing proportion in "share"."""
        model = self.module_.clusterer
        coding, member = model.coding(model.clustering), model.member(model.clustering)
        with torch.no_grad():
            cells = self._completion.whole_rows(coding.decode(member.means))
            centres = self._fit.encoding.decode(cells)
            proportions = pd.Series(member.logits.softmax(0).numpy(force=True), name="share")
        return pd.concat([centres, proportions], axis=1).rename_axis("cluster")

    @property
    def cluster_profiles_(self) -> pd.DataFrame:
        """Each cluster's mean of every numeric column, and its probability of every level."""
        return class_profiles(self.module_.clusterer, self._fit.encoding)[0]

    @property
    def cluster_selection_(self) -> pd.DataFrame:
        """The latent class models that the fit compared, the best first.

        "factors" is their number within a class, and "covariance" is "shared" by the classes or
        each one's "own". "ordinal" is "free" if every level has its own probability in each class.
        On a long table, "bic" is that of a sample of the rows.
        """
        return pd.DataFrame(self._fit.record.cluster_fits or []).rename_axis("model")

    def predict_proba(self, X: Table) -> np.ndarray:
        """Compute each row's posterior probability of each cluster.

        The clusters are found without labels, and ``fit`` ignores ``y``. To classify, put the label
        in the table and call `predict_column`.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, columns)
            A table with the fitted columns. Missing cells are marginalised.

        Returns
        -------
        ndarray of shape (rows, clusters)
            The probabilities. Each row sums to one.
        """
        return self.module_.cluster_probabilities(self.encode(X)).numpy(force=True)

    def predict(self, X: Table) -> np.ndarray:
        """Assign each row to its most probable cluster.

        The clusters are found without labels, and ``fit`` ignores ``y``. To classify, put the label
        in the table and call `predict_column`.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, columns)
            A table with the fitted columns. Missing cells are marginalised.

        Returns
        -------
        ndarray of shape (rows,)
            The clusters, numbered from 0 as in ``clusters_``.
        """
        return self.predict_proba(X).argmax(1)

    def fit_predict(self, X: Table, y: Any = None, **options: Any) -> np.ndarray:
        """Fit the table, and assign each of its rows to a cluster.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, columns)
            The table, which may have missing cells.
        y : None
            Ignored, with a warning. To classify, put the label in the table and call
            `predict_column`.
        **options
            Passed to ``fit``: ``sample_weight``, ``trainer`` and ``validation``.

        Returns
        -------
        ndarray of shape (rows,)
            The clusters, numbered from 0 as in ``clusters_``.
        """
        return self.fit(X, y, **options).predict(X)

    def fit_transform(self, X: Table, y: Any = None, **options: Any) -> pd.DataFrame:
        """Fit the table, and embed its rows.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, columns)
            The table, which may have missing cells.
        y : None
            Ignored, without a warning, since a pipeline passes it to every step.
        **options
            Passed to ``fit``: ``sample_weight``, ``trainer`` and ``validation``.

        Returns
        -------
        DataFrame of shape (rows, n_components)
            With the table's index.
        """
        return self.fit(X, **options).transform(X)

    def _check_arguments(self) -> None:
        for name in ("n_components", "n_init", "max_size", "max_iter"):
            check_count(name, getattr(self, name))
        check_count("n_clusters", 1 if self.n_clusters is None else self.n_clusters)
        check_choice("margins", self.margins, ("quantile", "parametric"))
        check_choice("sampling", self.sampling, _SAMPLINGS)

    def _adapt_encoding(self, encoding: TableEncoding, declared: Any) -> TableEncoding:
        if (n_entries := _count_entries(encoding)) > MAX_ENTRIES:
            raise DataError(
                f"The table has {n_entries:,} columns and categorical levels, and the limit is "
                f"{MAX_ENTRIES:,}. Leave some out."
            )
        return encoding

    def _build_module(self, encoding: TableEncoding, **structure: Any) -> MixtureEnsemble:
        # The structure is stored in model files, where "bent" lists the lineages that are warped.
        quantile, classes = structure.pop("quantile", False), structure.pop("classes", None)
        codings = [build_coding(encoding, warped, quantile) for warped in structure.pop("bent")]
        return MixtureEnsemble(
            codings, **structure, classes=classes and build_classes(encoding, **classes)
        )

    def _train(self, rows: TrainingRows) -> MixtureFit:
        from mixfa.models.mixture.steps import MixtureSteps

        max_components = min(self.max_size, MAX_COMPONENT_ENTRIES // _count_entries(rows.encoding))
        max_clusters = min(max_components, len(rows.values))
        if (self.n_clusters or 1) > max_clusters:
            raise DataError(
                f"The table's size and max_size limit n_clusters to {max_clusters}. "
                "Ask for fewer, or leave columns out."
            )
        rows, quantile = _merged_and_shuffled(rows), self.margins == "quantile"
        codings = {
            warped: build_coding(rows.encoding, warped, quantile) for warped in (False, True)
        }
        for coding in codings.values():
            coding.calibrate(rows.values, rows.weights)
        constraints = rows.constraints or Constraints.none(rows.encoding)
        steps = MixtureSteps.from_scratch(
            codings,
            rows.values,
            rows.weights,
            n_lineages=self.n_init,
            max_components=max_components,
            n_clusters=self.n_clusters,
            deduce=partial(deduced, constraints),
            seed=rows.generator.initial_seed(),
        )
        objective, convergence = self._fit_em(steps, rows)

        states, weights, clustering = steps.result()
        steps.chunks.clear()  # the search for classes makes its own copy of the cells
        structure = {
            "bent": [coding.warped for coding in steps.lineage_codings],
            "quantile": quantile,
            "lineages": [state.lineage for state in states],
            "shapes": [state.member.shape for state in states],
            "clustering": clustering,
            "n_components": int(self.n_components),
        }
        module = self._build_module(rows.encoding, **structure)
        module.codings.load_state_dict(steps.codings.state_dict())
        for member, state in zip(module.members, states, strict=True):
            member.load_state_dict(state.member.state_dict())
        module.weights.copy_(weights)
        module.draw_width.fill_(steps.draw_width)
        module.set_axes()
        losses = [state.loss for state in states]
        module.classes, structure["classes"], fits = fit_classes(
            rows, module, constraints.derived_positions(), self.n_clusters, max_components
        )
        record = MixtureRecord(objective=objective, losses=losses, cluster_fits=fits, **convergence)
        return FitResult(rows.encoding, module, structure, record)

    def _replay_size(self, prior_rows: float) -> tuple[int, float]:
        """Draw no replay samples, as hundreds of components would need too many.

        The earlier model enters as a prior in the M-step instead.
        """
        return 0, 0.0

    def _finetune(self, start: MixtureFit, rows: TrainingRows, tuning: FineTuning) -> MixtureFit:
        n_entries = _count_entries(rows.encoding)
        shapes = [[size, n_entries, rank] for size, _, rank in start.structure["shapes"]]
        structure = start.structure | {"shapes": shapes}
        if classes := start.structure.get("classes"):  # it lists columns by their positions
            new_positions = tuning.mapping.columns
            moved = {key: [new_positions[i] for i in classes[key]] for key in ("heaped", "nominal")}
            structure["classes"] = classes | moved
        module, rows = self._build_module(rows.encoding, **structure), _merged_and_shuffled(rows)
        steps = warm_started_steps(module, start.module, rows, tuning)
        objective, convergence = self._fit_em(steps, rows)
        if not tuning.freeze:
            module.set_axes()
        if module.classes is not None:
            finetune_classes(module.classes, start.module.clusterer, rows, tuning)
        record = replace(start.record, objective=objective, held_out=None, **convergence)
        return FitResult(rows.encoding, module, structure, record)

    def _fit_em(self, steps: EMSteps, rows: TrainingRows) -> tuple[float, Convergence]:
        label = "train/log_likelihood"
        return fit_em(steps, rows, label, chunk_rows=_CHUNK_ROWS, max_iter=self.max_iter, tol=0.0)

    def _draw_rows(self, n_rows: int, generator: torch.Generator) -> Tensor:
        check_choice("sampling", self.sampling, _SAMPLINGS)  # it may be set after the fit
        draw = partial(self.module_.sample, generator=generator)
        if self.sampling == "independent":
            return draw(n_rows)
        is_ordered = [column.is_ordered for column in self._fit.encoding.modelled]
        return balanced_sample(draw, int(n_rows), is_ordered, generator)

    def _draw_given(self, values: Tensor, generator: torch.Generator) -> Tensor:
        return self.module_.sample_given(values, generator)

    def _headline(self) -> dict[str, Any]:
        sizes = {"n_clusters": self.n_clusters_, "n_members": len(self.module_.members)}
        return sizes | super()._headline()

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "clusters": self.clusters_,
            "cluster_profiles": self.cluster_profiles_,
            "cluster_selection": self.cluster_selection_,
            "members": self.members_,
        }

    def _row_results(self, X: Table) -> dict[str, pd.DataFrame]:
        results = super()._row_results(X)
        return results | {"scores": results["scores"].assign(cluster=self.predict(X))}

    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        from mixfa.report.clusters import cluster_plot, member_plot, profile_plot
        from mixfa.report.plots import convergence_plot

        plots: dict[str, Callable[[Any], Any]] = {}
        if X is not None:
            plots["clusters"] = partial(cluster_plot, self.transform(X), self.predict(X))
        if self.n_clusters_ > 1:
            profiles, deviations = class_profiles(self.module_.clusterer, self._fit.encoding)
            shares = self.clusters_.iloc[:, -1]
            plots["cluster_profiles"] = partial(profile_plot, profiles, deviations, shares)
        plots["members"] = partial(member_plot, self.members_.dropna())
        title = "Convergence (jumps at splits and when held-out cells return)"
        plots["convergence"] = partial(convergence_plot, self._fit.record.curve, title=title)
        return plots


def _count_entries(encoding: TableEncoding) -> int:
    return sum(column.span for column in encoding.modelled)


def _merged_and_shuffled(rows: TrainingRows) -> TrainingRows:
    """The distinct rows, in a random order that depends on neither row order nor level names.

    Duplicates are merged, since a held-out cell could otherwise be read from a copy of its row.
    Merging sorts the rows, so unordered levels are coded by their frequency rank meanwhile.
    """
    ranked, by_frequency = rows.values.clone(), {}
    for index, column in enumerate(rows.encoding.modelled):
        if column.type_name in TREE_TYPES:
            proportions = level_proportions(ranked[:, [index]], rows.weights, [len(column.levels)])
            by_frequency[index] = proportions.argsort(stable=True)
            ranked[:, index] = _recoded(ranked[:, index], by_frequency[index].argsort())
    values, weights = merge_equal_rows(ranked, rows.weights)
    for index, levels in by_frequency.items():
        values[:, index] = _recoded(values[:, index], levels)
    order = torch.randperm(len(values), generator=rows.generator)
    return replace(rows, values=values[order], weights=weights[order])


def _recoded(codes: Tensor, new_codes: Tensor) -> Tensor:
    return torch.where(codes.isnan(), codes, new_codes[codes.nan_to_num().long()])
