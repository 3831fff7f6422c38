"""What the estimators need of a linear factor model, under either prior."""

from typing import Protocol

from torch import Tensor, nn

from mixfa.models.factor.axes import FactorMoments
from mixfa.models.factor.layout import Layout
from mixfa.models.protocols import LatentModule


class FactorModule(LatentModule, Protocol):
    """A module whose columns read the linear predictor Λz. `Layout` defines places and entries."""

    n_components: int
    equal_norms: bool

    @property
    def layout(self) -> Layout: ...

    @property
    def heads(self) -> nn.ModuleDict: ...

    @property
    def raw_loadings(self) -> Tensor: ...

    def loadings(self) -> Tensor:
        """Return Λ in noise deviations or in log-odds, of shape (entries, factors)."""

    def calibrate(self, values: Tensor, weights: Tensor, /) -> None:
        """Set the heads' units and starting values from the columns' margins."""

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Divide rows into their standardised numbers and their levels' codes."""

    def n_free_parameters(self) -> int:
        """Count the parameters that the likelihood can identify."""

    def uniquenesses(self) -> Tensor:
        """Compute the proportion of noise in each column, of shape (places,)."""

    def factor_moments(self) -> FactorMoments:
        """Compute the moments from which the standardised loadings follow."""

    def implied_means(self) -> tuple[Tensor, Tensor]:
        """Compute the means of the columns of numbers, and the probability of each level."""

    def implied_correlation(self) -> Tensor:
        """Compute the correlations of the entries, followed by the factors."""

    def score_deviations(self, values: Tensor, axes: Tensor, /) -> Tensor:
        """Compute each row's posterior standard deviations of the factors z @ axes."""
