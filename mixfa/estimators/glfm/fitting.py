"""Running a GLFM's chains, and collecting their draws into a fitted model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from mixfa.data.schema.bins import describe_margins
from mixfa.errors import warn_of_cost
from mixfa.estimators.core.optimise import run_plan
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.glfm.convergence import GLFMRecord, summarise_traces
from mixfa.heads import Head
from mixfa.models.glfm.agreement import prediction_error
from mixfa.models.glfm.chain import Prior
from mixfa.models.glfm.draw import FeatureDraw
from mixfa.models.glfm.model import GLFMModel
from mixfa.models.glfm.sampling import Sampling
from mixfa.training.data import TensorDataModule
from mixfa.training.gibbs import GibbsPlan

_MIN_CHAINS, _MAX_CHAINS, _PSEUDO_OBSERVATIONS_PER_SWEEP = 4, 24, 100_000  # for n_chains="auto"
_SECONDS_PER_ROW, _SECONDS_PER_PSEUDO_OBSERVATION = 4e-7, 2.5e-8  # in one sweep, with 30 features


@dataclass(frozen=True)
class Sampler:
    """The prior and the chains' settings, which mean what the arguments of `GLFM` do."""

    prior: Prior
    n_chains: int | Literal["auto"]
    max_iter: int
    burn_in: int
    thin: int | Literal["auto"]
    min_stability: float

    def run(
        self,
        heads: dict[str, Head],
        values: Tensor,
        free: Tensor,
        rows: TrainingRows,
        earlier_draws: Sequence[FeatureDraw] = (),
    ) -> tuple[GLFMModel, GLFMRecord]:
        """Sample from random features, or from evenly spaced ``earlier_draws`` if there are any.

        ``values`` has the rows repeated by their weights, and ``free`` marks those not pinned. The
        record counts as converged if all the sweeps ran, whether or not the chains agree.
        """
        n_chains, group = self._count_chains(heads, len(values)), rows.process_group
        thin = 10 * min(math.ceil(n_chains / 8), 3) if self.thin == "auto" else self.thin
        group.require(n_chains, "chains", "Raise n_chains.")
        self._warn_of_cost(n_chains, len(values), _count_entries(heads), group.size)
        if starts := earlier_draws[:: max(1, len(earlier_draws) // n_chains)]:
            heads = dict(zip(heads, starts[0].head_list, strict=True))
        sampling = Sampling(heads, values, free, self.prior)
        seeds = torch.randint(2**62, (n_chains,), generator=rows.generator).tolist()
        chains = [
            sampling.chain_from(starts[i % len(starts)], values, seed)
            if starts
            else sampling.chain(seed, n_tempered=self.burn_in // 2)
            for i, seed in list(enumerate(seeds))[group.round_robin]
        ]
        plan = GibbsPlan(chains, self.max_iter, self.burn_in, thin, sampling.predictive, group)
        # The chains hold the table, so the trainer needs only a placeholder batch.
        run_plan(plan, TensorDataModule(rows.values[:1], rows.weights[:1]), rows)

        histories = plan.finish()
        draws = [(chain, draw) for chain, run in enumerate(histories) for draw in run["draws"]]
        module, consensus = sampling.model([draw for _, draw in draws], self.min_stability)
        chain_of_draw = [draws[index][0] for index in consensus.order]
        traces = [history["trace"] for history in histories]
        is_stable = module.stability > self.min_stability
        return module, GLFMRecord(
            converged=plan.n_iter == self.max_iter,
            stopped_early=plan.stopped_early or None,
            patterns=consensus.patterns,
            margins=describe_margins(rows.encoding.modelled, values.numpy()),
            prediction_error=prediction_error(module, chain_of_draw, sampling.values),
            has_stable_features=not module.n_reported or bool(is_stable.any()),
            **summarise_traces(traces, self.burn_in, self.prior.max_features),
        )

    def _warn_of_cost(self, n_chains: int, n_rows: int, n_entries: int, n_processes: int) -> None:
        per_sweep = n_rows * (_SECONDS_PER_ROW + n_entries * _SECONDS_PER_PSEUDO_OBSERVATION)
        warn_of_cost(
            math.ceil(n_chains / n_processes) * self.max_iter * per_sweep,
            f"{n_chains} chains each make {self.max_iter} sweeps over {n_rows:,} rows of "
            f"{n_entries:,} pseudo-observations, counting a row as often as its weight",
            "Fit a sample of the rows, or merge rare levels, as each level of a categorical column "
            "has a pseudo-observation.",
        )

    def _count_chains(self, heads: Mapping[str, Head], n_rows: int) -> int:
        """The number of chains. Each visits only a few modes, so "auto" runs many if it can."""
        if self.n_chains != "auto":
            return self.n_chains
        size = n_rows * _count_entries(heads)
        return int(np.clip(_PSEUDO_OBSERVATIONS_PER_SWEEP // size, _MIN_CHAINS, _MAX_CHAINS))


def _count_entries(heads: Mapping[str, Head]) -> int:
    """The number of pseudo-observations in a row."""
    return sum(sum(head.widths) for head in heads.values())
