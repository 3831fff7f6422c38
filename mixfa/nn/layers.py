"""The hidden and output layers of the neural estimators."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from mixfa.nn.distribution import TableDistribution
from mixfa.nn.likelihood import TableLikelihood


class ResidualMLP(nn.Module):
    """Pre-normalised residual blocks, from (..., width) to normalised features of the same shape.

    Each block starts as the identity, so that a deep stack trains as easily as a shallow one.
    """

    def __init__(self, width: int, n_blocks: int, dropout: float = 0.0) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(_block(width, dropout) for _ in range(n_blocks))
        self.norm = nn.LayerNorm(width)

    def forward(self, hidden: Tensor) -> Tensor:
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return self.norm(hidden)


class _Gate(nn.Module):
    """SwiGLU (Shazeer, 2020). Its products let one layer learn how two columns interact."""

    def forward(self, hidden: Tensor) -> Tensor:
        gate, value = hidden.chunk(2, -1)
        return nn.functional.silu(gate) * value


def _block(width: int, dropout: float) -> nn.Module:
    inner = 3 * width // 4
    first, last = nn.Linear(width, 2 * inner), zero_linear(inner, width)
    return nn.Sequential(nn.LayerNorm(width), first, _Gate(), nn.Dropout(dropout), last)


def zero_linear(n_inputs: int, n_outputs: int, bias: bool = True) -> nn.Linear:
    layer = nn.Linear(n_inputs, n_outputs, bias)
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class Readout(nn.Module):
    """A linear layer followed by the heads, from (..., features) to a distribution over rows.

    It starts at zero, which gives the columns' margins. With ``has_loadings`` the features are
    factors. The layer's weights are then statistical estimates of order one, like the heads'
    parameters, and are trained as those are. It then has no bias, as the heads' intercepts serve.
    """

    def __init__(
        self, n_features: int, likelihood: TableLikelihood, has_loadings: bool = False
    ) -> None:
        super().__init__()
        self.linear = zero_linear(n_features, likelihood.n_entries, bias=not has_loadings)
        self.likelihood, self.has_loadings = likelihood, has_loadings

    def forward(self, features: Tensor) -> TableDistribution:
        return self.likelihood(self.linear(features))

    def of_column(self, position: int) -> Callable[[Tensor], TableDistribution]:
        """Give a function like `forward` for one column, at that column's share of the cost."""
        likelihood, entries = self.likelihood._of_column(position)
        weight = self.linear.weight[entries]
        bias = None if self.linear.bias is None else self.linear.bias[entries]
        return lambda features: likelihood(nn.functional.linear(features, weight, bias))

    @torch.no_grad()
    def warm_start(self, fitted: "Readout") -> None:
        """Copy a fitted readout's parameters. Added columns and levels stay at their margins."""
        places = self.likelihood.warm_start(fitted.likelihood)
        for new, old in zip(self.linear.parameters(), fitted.linear.parameters(), strict=True):
            new[places] = old
