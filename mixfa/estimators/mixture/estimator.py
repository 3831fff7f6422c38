"""The estimator of an ensemble of mixtures of factor analysers."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table
from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError
from mixfa.estimators.core.arguments import check_count
from mixfa.estimators.core.base import LatentEstimator
from mixfa.estimators.core.optimise import fit_em
from mixfa.estimators.core.result import Convergence, FitResult, OptimisationRecord
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.heads import Head
from mixfa.heads.continuous import is_transformed_gaussian
from mixfa.heads.discrete import level_proportions
from mixfa.models.mixture.coding import TREE_TYPES, LatentCoding
from mixfa.models.mixture.model import MixtureEnsemble
from mixfa.models.steps import EMSteps
from mixfa.utils.distinct import merge_equal_rows

MAX_COMPONENT_ENTRIES = 2**19  # components × entries of one member
MAX_ENTRIES = 20_000
_CHUNK_ROWS = 2**14


@dataclass(frozen=True, kw_only=True)
class MixtureRecord(OptimisationRecord):
    """The figures of a ``FactorMixture`` fit."""

    objective: float  # the log-likelihood per row, averaged over the members
    losses: list[float]  # each member's relative loss on held-out cells


MixtureFit = FitResult[MixtureEnsemble, MixtureRecord]


class FactorMixture(LatentEstimator[MixtureEnsemble, MixtureRecord]):
    """An ensemble of mixtures of factor analysers, for imputation, clustering and synthetic rows.

    Each *lineage* starts from one component and is split repeatedly. The mixture of every stage is
    a *member* of the ensemble. Members are weighted by how well they predict held-out cells
    (stacking), so neither the number of components nor that of factors needs tuning.

    Parameters
    ----------
    n_clusters : int, optional
        The number of clusters that ``predict`` distinguishes. By default BIC chooses it.
    n_components : int, default=2
        The dimension of ``transform``'s embedding. It does not affect the fit.
    types : dict, optional
        Maps a column to "real", "positive", "count", "binary", "ordinal", "categorical" or
        "ignore", or to a list of its levels in order. Other columns are inferred.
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
    members_ : DataFrame
        Each member's size, held-out loss and weight.
    module_ : torch.nn.Module
        The ensemble itself.
    types_ : dict
        Each column's type, declared or inferred.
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

    def __init__(
        self,
        n_clusters: int | None = None,
        n_components: int = 2,
        *,
        types: Mapping[Hashable, Any] | None = None,
        n_init: int = 6,
        max_size: int = 320,
        max_iter: int = 200,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.n_components = n_components
        self.types = types
        self.n_init = n_init
        self.max_size = max_size
        self.max_iter = max_iter
        self.random_state = random_state

    @property
    def n_clusters_(self) -> int:
        """The number of clusters."""
        return self.module_.member(self.module_.clustering).shape[0]

    @property
    def members_(self) -> pd.DataFrame:
        """Each member's size, held-out loss and weight.

        "scale" is "bent" if the member warps skewed columns, and "straight" if it keeps them
        linear. "hidden_loss" is the loss on held-out cells, relative to that of one component.
        "gives_clusters" marks the member behind ``predict`` and ``transform``.
        """
        module, shapes = self.module_, self._fit.structure["shapes"]
        is_warped = [module.coding(index).warped for index in range(len(shapes))]
        table = {
            "components": [n_components for n_components, _, _ in shapes],
            "factors": [rank for _, _, rank in shapes],
            "scale": ["bent" if warped else "straight" for warped in is_warped],  # released labels
            "hidden_loss": self._fit.record.losses,
            "weight": module.weights.numpy(force=True),
            "gives_clusters": np.arange(len(shapes)) == module.clustering,
        }
        return pd.DataFrame(table).rename_axis("member")

    @property
    def clusters_(self) -> pd.DataFrame:
        """Each cluster's centre in the table's units, and its mixing proportion in "share"."""
        index = self.module_.clustering
        coding, member = self.module_.coding(index), self.module_.member(index)
        with torch.no_grad():
            centres = self._fit.encoding.decode(coding.decode(member.means))
            proportions = pd.Series(member.logits.softmax(0).numpy(force=True), name="share")
        return pd.concat([centres, proportions], axis=1).rename_axis("cluster")

    def predict_proba(self, X: Table) -> np.ndarray:
        """Compute each row's posterior probability of each cluster.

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
            Ignored. It is there for scikit-learn's pipelines.
        **options
            Passed to ``fit``: ``sample_weight`` and ``trainer``.

        Returns
        -------
        ndarray of shape (rows,)
            The clusters, numbered from 0 as in ``clusters_``.
        """
        return self.fit(X, **options).predict(X)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Get the names of ``transform``'s columns.

        Parameters
        ----------
        input_features : None
            Ignored. It is there for scikit-learn's pipelines.

        Returns
        -------
        ndarray of shape (n_components,)
            "axis_1", "axis_2", and so on.
        """
        return np.array([f"axis_{k + 1}" for k in range(self.module_.axes.shape[1])], dtype=object)

    def _check_arguments(self) -> None:
        for name in ("n_components", "n_init", "max_size", "max_iter"):
            check_count(name, getattr(self, name))
        check_count("n_clusters", 1 if self.n_clusters is None else self.n_clusters)

    def _accepts_head(self, head: type[Head]) -> bool:
        return is_transformed_gaussian(head)

    def _adapt_encoding(self, encoding: TableEncoding, declared: Any) -> TableEncoding:
        if (n_entries := _count_entries(encoding)) > MAX_ENTRIES:
            raise DataError(
                f"The table has {n_entries:,} columns and categorical levels, and the limit is "
                f"{MAX_ENTRIES:,}. Leave some out."
            )
        return encoding

    def _build_module(self, encoding: TableEncoding, **structure: Any) -> MixtureEnsemble:
        # The structure is stored in model files, where "bent" lists the lineages that are warped.
        codings = [_build_coding(encoding, warped) for warped in structure.pop("bent")]
        return MixtureEnsemble(codings, **structure)

    def _train(self, rows: TrainingRows) -> MixtureFit:
        from mixfa.models.mixture.steps import MixtureSteps

        max_components = min(self.max_size, MAX_COMPONENT_ENTRIES // _count_entries(rows.encoding))
        max_clusters = min(max_components, len(rows.values))
        if (self.n_clusters or 1) > max_clusters:
            raise DataError(
                f"The table's size and max_size limit n_clusters to {max_clusters}. "
                "Ask for fewer, or leave columns out."
            )
        rows = _merged_and_shuffled(rows)
        codings = {warped: _build_coding(rows.encoding, warped) for warped in (False, True)}
        for coding in codings.values():
            coding.calibrate(rows.values, rows.weights)
        steps = MixtureSteps.from_scratch(
            codings,
            rows.values,
            rows.weights,
            n_lineages=self.n_init,
            max_components=max_components,
            n_clusters=self.n_clusters,
            seed=rows.generator.initial_seed(),
        )
        objective, convergence = self._fit_em(steps, rows)

        states, weights, clustering = steps.result()
        structure = {
            "bent": [coding.warped for coding in steps.lineage_codings],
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
        record = MixtureRecord(objective=objective, losses=losses, **convergence)
        return FitResult(rows.encoding, module, structure, record)

    def _replay_size(self, prior_rows: float) -> tuple[int, float]:
        """No replay samples: hundreds of components would need too many. The M-step has a prior."""
        return 0, 0.0

    def _finetune(self, start: MixtureFit, rows: TrainingRows, tuning: FineTuning) -> MixtureFit:
        from mixfa.models.mixture.steps import MixtureSteps
        from mixfa.models.mixture.warm_start import warm_start_members

        n_entries = _count_entries(rows.encoding)
        shapes = [[size, n_entries, rank] for size, _, rank in start.structure["shapes"]]
        structure = start.structure | {"shapes": shapes}
        module, rows = self._build_module(rows.encoding, **structure), _merged_and_shuffled(rows)
        rng = np.random.default_rng(rows.generator.initial_seed())
        is_old = warm_start_members(
            module, start.module, tuning.mapping, rows.values, rows.weights, rng
        )
        steps = MixtureSteps.from_fitted(
            module,
            tuning.prior_rows,
            is_old,
            frozen_loadings=tuning.frozen_columns("loadings"),
            frozen_heads=tuning.frozen_columns("heads"),
        )
        objective, convergence = self._fit_em(steps, rows)
        if not tuning.freeze:
            module.set_axes()
        record = MixtureRecord(objective=objective, losses=start.record.losses, **convergence)
        return FitResult(rows.encoding, module, structure, record)

    def _fit_em(self, steps: EMSteps, rows: TrainingRows) -> tuple[float, Convergence]:
        label = "train/log_likelihood"
        return fit_em(steps, rows, label, chunk_rows=_CHUNK_ROWS, max_iter=self.max_iter, tol=0.0)

    def _headline(self) -> dict[str, Any]:
        return {
            "n_clusters": self.n_clusters_,
            "n_members": len(self.module_.members),
            "converged": self.converged_,
            "n_iter": self.n_iter_,
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"clusters": self.clusters_, "members": self.members_}

    def _row_results(self, X: Table) -> dict[str, pd.DataFrame]:
        results = super()._row_results(X)
        return results | {"scores": results["scores"].assign(cluster=self.predict(X))}

    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        from mixfa.report.clusters import cluster_plot, member_plot
        from mixfa.report.plots import convergence_plot

        plots: dict[str, Callable[[Any], Any]] = {}
        if X is not None:
            plots["clusters"] = partial(cluster_plot, self.transform(X), self.predict(X))
        plots["members"] = partial(member_plot, self.members_)
        title = "Convergence (jumps at splits and when held-out cells return)"
        plots["convergence"] = partial(convergence_plot, self._fit.record.curve, title=title)
        return plots


def _count_entries(encoding: TableEncoding) -> int:
    return sum(column.span for column in encoding.modelled)


def _build_coding(encoding: TableEncoding, warped: bool) -> LatentCoding:
    types = [column.type_name for column in encoding.modelled]
    return LatentCoding(types, [len(column.levels) for column in encoding.modelled], warped)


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
