"""The parameters of the factor model with the mixture prior, as plain tensors."""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

_IMPOSSIBLE = -1e30


class FactorParameters(NamedTuple):
    """The parameters of all heads, concatenated in the order of the model's ``Layout``.

    The tensors may share batch dimensions, such as one for the optimiser's starts.
    """

    loadings: Tensor  # (entries, factors), dimensionless: Ψ^(-1/2) W stacked on G
    location: Tensor  # (continuous columns,), μ
    log_noise_variance: Tensor  # (continuous columns,), log Ψ
    logits: Tensor  # (levels,), b
    vectors: Tensor  # (levels, factors), each level's g, centred within its column

    @property
    def noise_scale(self) -> Tensor:
        return (0.5 * self.log_noise_variance).exp()

    @property
    def continuous_loadings(self) -> Tensor:
        return self.loadings[..., : self.location.shape[-1], :]

    def slots(self) -> tuple[Tensor, Tensor]:
        """Return the logits and vectors with two dummy levels appended, for use as padding.

        A *slot* is an index into these. Both dummy levels have a vector of zero. The first is
        *neutral*: its logit is zero, so it adds nothing to a state's energy. The second is
        *impossible*: its logit is so low that it has no probability.
        """
        logits = pad(pad(self.logits, (0, 1)), (0, 1), value=_IMPOSSIBLE)
        return logits, pad(self.vectors, (0, 0, 0, 2))
