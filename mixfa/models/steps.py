"""What a model hands to the EM fitter."""

from abc import ABC, abstractmethod

from torch import Tensor, nn

Sums = dict[str, Tensor]


class EMSteps(nn.Module, ABC):
    """A pass over the rows, and the update that follows from its sums.

    The fitter judges each pass by its objective. It keeps the pass with ``accept``, or goes back
    to the last one kept, so a pass must not write over what ``restore`` needs.
    """

    @abstractmethod
    def begin(self) -> None:
        """Work out what all the chunks of a pass need."""

    @abstractmethod
    def expect(self, values: Tensor, weights: Tensor, chunk: int) -> Sums:
        """Sums over one chunk of rows. Several chunks may run at once, on threads."""

    @abstractmethod
    def objective(self, sums: Sums) -> float:
        """The objective a row, at the weights under which the pass was made."""

    @abstractmethod
    def accept(self, sums: Sums) -> None: ...

    @abstractmethod
    def restore(self) -> None:
        """Go back to the weights of the last pass that was accepted."""

    @abstractmethod
    def maximise(self, damping: float) -> None:
        """Update the weights from that pass. With damping near 0, the objective must not fall."""

    @abstractmethod
    def extrapolated(self) -> list[tuple[Tensor, Tensor]]:
        """The weights that may be moved freely, each with the inverse of a typical error in it."""
