"""Running several Markov chains side by side."""

import math
from collections.abc import Sequence
from typing import Any, cast

from pytorch_lightning import LightningModule
from torch import Tensor, nn

from mixfa.models.steps import Chain
from mixfa_kernels.threads import on_threads

SWEEPS_AN_EPOCH = 10


class GibbsFit(LightningModule):
    """Keeps every ``thin``-th draw after ``burn_in``, counting back from the last sweep."""

    def __init__(self, chains: Sequence[Chain], n_sweeps: int, burn_in: int, thin: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.chains = nn.ModuleList(chains)
        self.n_sweeps, self.burn_in, self.thin = n_sweeps, burn_in, thin
        self.n_iter = 0
        # For each chain: every sweep's figures, the kept draws, and the best of those.
        self.histories: list[dict[str, Any]] = [
            {"trace": [], "draws": [], "best": (-math.inf, 0, None)} for _ in chains
        ]

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, batch: Any) -> None:
        sweeps = range(self.n_iter + 1, min(self.n_iter + SWEEPS_AN_EPOCH, self.n_sweeps) + 1)

        def advance(index: int) -> None:
            chain, history = cast(Chain, self.chains[index]), self.histories[index]
            for number in sweeps:
                history["trace"].append({key: float(x) for key, x in chain.sweep(number).items()})
                if not all(map(math.isfinite, history["trace"][-1].values())):
                    raise FloatingPointError(
                        f"A chain turned NaN or infinite in sweep {number}, so there is no model. "
                        "Look for extreme values in the table."
                    )
                if number > self.burn_in and (self.n_sweeps - number) % self.thin == 0:
                    self._keep(index)

        on_threads(advance, range(len(self.chains)))
        self.n_iter += len(sweeps)
        for name in self.histories[0]["trace"][-1]:
            latest = [history["trace"][-1][name] for history in self.histories]
            self.log(f"train/{name}", sum(latest) / len(latest), batch_size=1)
        if self.n_iter >= self.n_sweeps:
            self.trainer.should_stop = True

    def _keep(self, index: int) -> None:
        chain, history = cast(Chain, self.chains[index]), self.histories[index]
        merit = history["trace"][-1]["log_joint"]
        if merit > history["best"][0]:
            history["best"] = merit, len(history["draws"]), chain.assignment()
        history["draws"].append(chain.draw())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["gibbs"] = {"n_iter": self.n_iter, "histories": self.histories}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.n_iter, self.histories = (checkpoint["gibbs"][key] for key in ("n_iter", "histories"))

    def finish(self) -> tuple[list[dict[str, Tensor]], Tensor]:
        """The kept draws with the best first, and the rows' state in that one."""
        if not self.n_iter:
            raise FloatingPointError("The trainer ran no sweep, so there is no model.")
        for index, history in enumerate(self.histories):
            if not history["draws"]:  # stopped within the burn-in
                self._keep(index)
        leader = max(self.histories, key=lambda history: history["best"][0])
        _, place, assignment = leader["best"]
        best = leader["draws"][place]
        rest = [draw for history in self.histories for draw in history["draws"] if draw is not best]
        return [best, *rest], assignment
