"""The ensemble of factor mixtures, as users call it."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table
from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError
from mixfa.estimators.core.arguments import check_count
from mixfa.estimators.core.base import LatentEstimator
from mixfa.estimators.core.optimise import fit_em
from mixfa.estimators.core.result import Convergence, FitResult, OptimisationRecord
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.heads.discrete import level_proportions
from mixfa.models.mixture.coding import LatentCoding
from mixfa.models.mixture.model import MixtureEnsemble
from mixfa.utils.distinct import merge_equal_rows

MAX_COMPONENT_ENTRIES = 2**19  # components × entries of one member
MAX_ENTRIES = 20_000
_CHUNK_ROWS = 2**14


@dataclass(frozen=True, kw_only=True)
class MixtureRecord(OptimisationRecord):
    objective: float
    losses: list[float]  # each member's, on hidden cells


class FactorMixture(LatentEstimator):
    """An ensemble of mixtures of factor analysers: for imputing, clustering and synthesising rows.

    It weighs its members by cells that it hides from them, so there is nothing to tune.

    Parameters
    ----------
    n_clusters : int, optional
        The number of clusters that ``predict`` tells apart. By default BIC chooses.
    n_components : int
        The columns of ``transform``'s embedding.
    types : dict, optional
        As for every estimator.
    n_init : int
        The number of lineages, each of which grows members of several sizes. Time is proportional.
    max_size : int
        The most components in a member.
    max_iter : int
        The most passes over the rows. The fit needs about a hundred.
    random_state : int, NumPy generator or None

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
        return self.module_.pair(self.module_.clustering)[1].shape[0]

    @property
    def members_(self) -> pd.DataFrame:
        """Each member's shape and weight, and its loss on hidden cells over one factor model's."""
        module, structure = self.module_, self._fit.structure
        table = {
            "components": [shape[0] for shape in structure["shapes"]],
            "factors": [shape[2] for shape in structure["shapes"]],
            "scale": ["bent" if structure["bent"][own] else "straight" for own in module.lineages],
            "hidden_loss": self._fit.record.losses,
            "weight": module.weights.numpy(force=True),
            "gives_clusters": np.arange(len(module.members)) == module.clustering,
        }
        return pd.DataFrame(table).rename_axis("member")

    @property
    def clusters_(self) -> pd.DataFrame:
        """Each cluster's central row, and then its share of the rows."""
        coding, member = self.module_.pair(self.module_.clustering)
        with torch.no_grad():
            centres = self._fit.encoding.decode(coding.decode(member.means))
            shares = pd.Series(member.logits.softmax(0).numpy(force=True), name="share")
        return pd.concat([centres, shares], axis=1).rename_axis("cluster")

    def predict_proba(self, X: Table) -> np.ndarray:
        """Each row's probability of each cluster."""
        return self.module_.cluster_probabilities(self.encode(X)).numpy(force=True)

    def predict(self, X: Table) -> np.ndarray:
        """Each row's most probable cluster, numbered from 0."""
        return self.predict_proba(X).argmax(1)

    def fit_predict(self, X: Table, y: Any = None, **options: Any) -> np.ndarray:
        return self.fit(X, **options).predict(X)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        return np.array([f"axis_{k + 1}" for k in range(self.module_.axes.shape[1])], dtype=object)

    def _check_arguments(self) -> None:
        for name in ("n_components", "n_init", "max_size", "max_iter"):
            check_count(name, getattr(self, name))
        check_count("n_clusters", 1 if self.n_clusters is None else self.n_clusters)

    def _adapt_encoding(self, encoding: TableEncoding, declared: Any) -> TableEncoding:
        if (entries := sum(column.span for column in encoding.modelled)) > MAX_ENTRIES:
            raise DataError(
                f"The table has {entries:,} columns and categorical levels, and the limit is "
                f"{MAX_ENTRIES:,}. Leave some out."
            )
        return encoding

    def _build_module(self, encoding: TableEncoding, **structure: Any) -> MixtureEnsemble:
        codings = [_coding(encoding.modelled, bent) for bent in structure.pop("bent")]
        return MixtureEnsemble(codings, **structure)

    def _train(self, rows: TrainingRows) -> FitResult:
        from mixfa.models.mixture.steps import MixtureSteps

        columns = rows.encoding.modelled
        entries = sum(column.span for column in columns)
        most = min(self.max_size, MAX_COMPONENT_ENTRIES // entries)
        if (self.n_clusters or 1) > min(most, len(rows.values)):
            raise DataError(
                f"The table's size and max_size limit n_clusters to {min(most, len(rows.values))}. "
                "Ask for fewer, or leave columns out."
            )
        rows = _canonical(rows)
        codings = {bent: _coding(columns, bent) for bent in (False, True)}
        for coding in codings.values():
            coding.calibrate(rows.values, rows.weights)
        plan = self.n_init, most, self.n_clusters, rows.generator.initial_seed()
        steps = MixtureSteps.from_roots(codings, rows.values, rows.weights, *plan)
        objective, progress = self._iterate(steps, rows)
        members, weights, clustering = steps.outcome()
        structure = {
            "bent": [coding.bent for coding in steps.all_codings],
            "lineages": [own.lineage for own in members],
            "shapes": [own.member.shape for own in members],
            "clustering": clustering,
            "n_components": int(self.n_components),
        }
        module = self._build_module(rows.encoding, **structure)
        module.codings.load_state_dict(steps.codings.state_dict())
        module.members.load_state_dict(
            torch.nn.ModuleList(own.member for own in members).state_dict()
        )
        module.weights.copy_(weights)
        module.draw_width.fill_(steps.draw_width)
        module.set_axes()
        return FitResult(
            rows.encoding,
            module,
            structure,
            MixtureRecord(objective=objective, losses=[own.loss for own in members], **progress),
        )

    def _replay_size(self, prior_rows: float) -> tuple[int, float]:
        """None: hundreds of components would need too many, and are held by their own weights."""
        return 0, 0.0

    def _finetune(self, start: FitResult, rows: TrainingRows, tuning: FineTuning) -> FitResult:
        from mixfa.models.mixture.steps import MixtureSteps
        from mixfa.models.mixture.warm_start import warm_start_members

        entries = sum(column.span for column in rows.encoding.modelled)
        shapes = [[count, entries, rank] for count, _, rank in start.structure["shapes"]]
        structure = start.structure | {"shapes": shapes}
        module, rows = self._build_module(rows.encoding, **structure), _canonical(rows)
        rng = np.random.default_rng(rows.generator.initial_seed())
        is_old = warm_start_members(
            module, start.module, tuning.mapping, rows.values, rows.weights, rng
        )
        frozen = [tuning.frozen_columns(part) for part in self.freezable]
        objective, progress = self._iterate(
            MixtureSteps.from_fitted(module, tuning.prior_rows, is_old, frozen), rows
        )
        if not tuning.freeze:
            module.set_axes()
        return FitResult(
            rows.encoding,
            module,
            structure,
            MixtureRecord(objective=objective, losses=start.record.losses, **progress),
        )

    def _iterate(self, steps: Any, rows: TrainingRows) -> tuple[float, Convergence]:
        limits: dict[str, Any] = {"chunk_rows": _CHUNK_ROWS, "max_iter": self.max_iter, "tol": 0.0}
        return fit_em(steps, rows, "train/log_likelihood", **limits)

    def _headline(self) -> dict[str, Any]:
        counts = {"n_clusters": self.n_clusters_, "n_members": len(self.module_.members)}
        return counts | {name: getattr(self._fit.record, name) for name in ("converged", "n_iter")}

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
        title = "Convergence (it jumps at splits, and when hidden cells return)"
        course = partial(convergence_plot, self._fit.record.curve, title=title)
        return plots | {"convergence": course}


def _coding(columns: list[Column], bent: bool) -> LatentCoding:
    return LatentCoding([c.kind for c in columns], [len(c.levels) for c in columns], bent)


def _canonical(rows: TrainingRows) -> TrainingRows:
    """Distinct rows, shuffled in a way that neither their order nor the levels' names affects.

    Equal rows must be one, or a hidden cell could be read off its twin.
    """
    ranked, orders = rows.values.clone(), {}
    for place, column in enumerate(rows.encoding.modelled):
        if column.kind in ("binary", "categorical"):
            orders[place] = level_proportions(
                ranked[:, [place]], rows.weights, [len(column.levels)]
            ).argsort(stable=True)
            ranked[:, place] = _recoded(ranked[:, place], orders[place].argsort())
    values, weights = merge_equal_rows(ranked, rows.weights)
    for place, order in orders.items():
        values[:, place] = _recoded(values[:, place], order)
    shuffled = torch.randperm(len(values), generator=rows.generator)
    return replace(rows, values=values[shuffled], weights=weights[shuffled])


def _recoded(codes: Tensor, new: Tensor) -> Tensor:
    return torch.where(codes.isnan(), codes, new[codes.nan_to_num().long()])
