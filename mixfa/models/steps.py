"""What a model hands to the EM and Gibbs training plans."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor, nn

from mixfa.models.protocols import ScoredModule
from mixfa.utils.process_group import SINGLE_PROCESS

Sums = dict[str, Tensor]


class EMSteps(nn.Module, ABC):
    """A pass over the rows, and the update that follows from its sums.

    The plan evaluates each pass by its objective. It keeps the pass with ``accept``, or goes back
    to the last one kept, so a pass must not write over what ``restore`` needs.
    """

    is_monotone = True  # if not, every pass is kept, and ``is_finished`` ends the fit
    stays_on_cpu = False  # if the E-step is compiled for the CPU, and a device would only add waits
    scoring_cost = 1.0  # of scoring a held-out row, relative to one row's share of a pass
    # The plan sets this and broadcasts the parameters. The steps broadcast their own decisions.
    process_group = SINGLE_PROCESS

    @property
    def is_finished(self) -> bool:
        return False

    def assign_chunks(self, chunks: list[slice]) -> None:
        """Learn which rows this process has, before the first pass."""

    def checkpoint_state(self) -> dict[str, Any]:
        """What a resumed fit needs beside the state_dict, as tensors and plain containers."""
        return {}

    def load_checkpoint_state(self, state: dict[str, Any]) -> None:
        """Restore what `checkpoint_state` gave. It is called before the state_dict is loaded."""

    def local_checkpoint_state(self) -> dict[str, Any]:
        """Give the state that belongs to this process's own rows, on the CPU."""
        return {}

    def load_local_checkpoint_state(self, state: dict[str, Any]) -> None:
        """Restore what `local_checkpoint_state` gave, after `load_checkpoint_state`."""

    @abstractmethod
    def begin_pass(self) -> None:
        """Precompute what all the chunks of a pass need."""

    @abstractmethod
    def e_step(self, values: Tensor, sample_weight: Tensor, first_row: int) -> Sums:
        """The sufficient statistics of one chunk of rows. Chunks may run in parallel threads."""

    @abstractmethod
    def objective(self, sums: Sums) -> float:
        """The objective per row, at the parameters under which the pass was made."""

    @abstractmethod
    def accept(self, sums: Sums) -> None:
        """Keep this pass's statistics and parameters, for ``m_step`` and ``restore``."""

    @abstractmethod
    def restore(self) -> None:
        """Go back to the parameters of the last pass that was accepted."""

    @abstractmethod
    def m_step(self, damping: float) -> None:
        """Update the parameters from the accepted pass.

        With a damping near 0, the objective must not fall.
        """

    @abstractmethod
    def extrapolated(self) -> list[tuple[Tensor, Tensor]]:
        """The parameters that Anderson acceleration may move, each with its inverse scale."""

    @abstractmethod
    def snapshot(self) -> ScoredModule:
        """Copy the model as it would be if the fit stopped now, without changing the fit.

        Every process calls it and gets the same model.
        """

    def rows_per_epoch(self, n_rows: int) -> float:
        """About how many held-out rows can be scored in the time of a pass over ``n_rows``."""
        return n_rows / self.scoring_cost


class Chain(nn.Module, ABC):
    """A Markov chain whose whole state is in its state_dict."""

    @abstractmethod
    def sweep(self, number: int) -> dict[str, float]:
        """Update every variable once, and return figures for the chain's trace."""

    @abstractmethod
    def draw(self) -> dict[str, Tensor]:
        """A copy of what predictions need."""

    @abstractmethod
    def rows_per_sweep(self) -> float:
        """About how many held-out rows the chains' draws can score in the time of one sweep."""
