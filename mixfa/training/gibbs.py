"""Running several Markov chains side by side."""

import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from mixfa.models.protocols import ScoredModule
from mixfa.models.steps import Chain
from mixfa.training.plan import FitPlan
from mixfa.utils.process_group import SINGLE_PROCESS, ProcessGroup
from mixfa_kernels.threads import on_threads

SWEEPS_PER_EPOCH = 10


class GibbsPlan(FitPlan):
    """Runs the chains, and keeps every ``thin``-th draw after ``burn_in``.

    The thinning counts back from the last sweep, so the last draw is always kept. ``chains`` are
    those of this process: with several processes, every ``size``-th chain from its rank on.
    ``predictive`` builds a model from some draws, with which held-out rows are scored.
    """

    stays_on_cpu = True

    def __init__(
        self,
        chains: Sequence[Chain],
        n_sweeps: int,
        burn_in: int,
        thin: int,
        predictive: Callable[[Sequence[dict[str, Tensor]]], ScoredModule],
        process_group: ProcessGroup = SINGLE_PROCESS,
    ) -> None:
        super().__init__(process_group)
        self.chains = nn.ModuleList(chains)
        self.n_sweeps, self.burn_in, self.thin = n_sweeps, burn_in, thin
        self.predictive = predictive
        # For each chain: every sweep's figures, and the kept draws.
        self.histories: list[dict[str, Any]] = [{"trace": [], "draws": []} for _ in chains]

    def snapshot(self) -> ScoredModule:
        return self.predictive([draw for chain in self._gathered() for draw in chain["draws"]])

    def rows_per_epoch(self) -> float:
        local = sum(cast(Chain, chain).rows_per_sweep() for chain in self.chains)
        return SWEEPS_PER_EPOCH * sum(self.process_group.all_gather(local))

    def training_step(self, batch: Any) -> None:
        sweeps = range(self.n_iter + 1, min(self.n_iter + SWEEPS_PER_EPOCH, self.n_sweeps) + 1)

        def advance(index: int) -> None:
            chain, history = cast(Chain, self.chains[index]), self.histories[index]
            for number in sweeps:
                history["trace"].append({key: float(x) for key, x in chain.sweep(number).items()})
                if not all(map(math.isfinite, history["trace"][-1].values())):
                    return
                if number > self.burn_in and (self.n_sweeps - number) % self.thin == 0:
                    history["draws"].append(chain.draw())

        on_threads(advance, range(len(self.chains)))
        self.n_iter += len(sweeps)
        latest = [history["trace"][-1] for history in self.histories]
        # Raised in every process at once, or the others would wait for this one.
        n_failed = sum(not math.isfinite(x) for step in latest for x in step.values())
        if self.process_group.all_reduce_max(n_failed)[0]:
            raise FloatingPointError(
                f"A chain turned NaN or infinite by sweep {self.n_iter}, so there is no model. "
                "Look for extreme values in the table."
            )
        figures = torch.tensor([[*step.values(), 1.0] for step in latest], dtype=torch.float64)
        *totals, count = self.process_group.all_reduce(figures.sum(0))[0].tolist()
        for name, total in zip(latest[0], totals, strict=True):
            self.report(f"train/{name}", total / count)
        self.count_step()
        if self.n_iter >= self.n_sweeps:
            self.end()

    def local_checkpoint_state(self) -> dict[str, Any]:
        return {"histories": self.histories, "chains": self.state_dict()}

    def load_local_checkpoint_state(self, state: dict[str, Any]) -> None:
        self.histories = state["histories"]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        checkpoint["state_dict"] = checkpoint["progress_by_rank"][self.process_group.rank]["chains"]

    def finish(self) -> list[dict[str, Any]]:
        """Return the "trace" and the kept "draws" of every process's chains."""
        if not self.n_iter:
            raise FloatingPointError("The trainer ran no sweep, so there is no model.")
        return self._gathered()

    def _gathered(self) -> list[dict[str, Any]]:
        """Every process's histories, in the order of the chains.

        During the burn-in no draw has been kept, so a chain's present state is used instead.
        """
        histories = [
            history | {"draws": history["draws"] or [cast(Chain, chain).draw()]}
            for chain, history in zip(self.chains, self.histories, strict=True)
        ]
        by_rank, size = self.process_group.all_gather(histories), self.process_group.size
        return [by_rank[n % size][n // size] for n in range(sum(map(len, by_rank)))]
