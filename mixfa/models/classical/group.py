"""One group's parameters: the distribution of its factors, its loadings and its heads."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, cast

import torch
from torch import Tensor, nn

from mixfa.errors import DataError
from mixfa.heads import Head
from mixfa.heads.guessing import ThreeParameterHead
from mixfa.models.classical.prior import ConditionalPrior, FactorPrior
from mixfa.models.factor.layout import Layout


def can_integrate(head: Head) -> bool:
    """Say whether each column reads one entry of the predictor, or has a logit for each level."""
    return head.widths == [1] * len(head.columns) or head.parametrisation == "logits"


def _move_prior_keys(module: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Files of format 2 keep the prior's parameters on the group itself."""
    for name in ("mean", "raw_covariance"):
        if prefix + name in state:
            state[f"{prefix}prior.{name}"] = state.pop(prefix + name)


class GroupModel(nn.Module):
    """The factors z follow `prior`, and each column follows its head given the predictor Λz.

    By default that is a `FactorPrior` with these ``covariates``. A structural model passes its own.

    Attributes
    ----------
    gaussian, numeric, tabulated, softmax : list of Head
        In the order of the loadings' rows: transformed Gaussians, other heads of numbers, heads of
        levels that read one entry for each column, and heads of levels that read more.
    guessing : list of Head
        The ``tabulated`` heads whose guessing parameters have a prior.
    entries : list of slice
        The rows of the loadings that each of the ``ordered`` heads reads.
    """

    def __init__(
        self,
        heads: Mapping[str, Head],
        n_components: int,
        covariates: Sequence[int] = (),
        prior: Any = None,
    ) -> None:
        super().__init__()
        if others := [type(h).__name__ for h in heads.values() if not can_integrate(h)]:
            raise DataError(
                f"The normal prior cannot integrate {others[0]}. Use a head that reads one entry "
                "of the predictor for each column, or a DiscreteHead."
            )
        self.heads = nn.ModuleDict(heads)
        of_numbers = [head for head in heads.values() if not head.has_levels]
        of_levels = [head for head in heads.values() if head.has_levels]
        self.gaussian: list[Any] = [head for head in of_numbers if head.supports("gaussian")]
        self.numeric = [head for head in of_numbers if head not in self.gaussian]
        self.tabulated = [head for head in of_levels if max(head.widths) == 1]
        self.guessing = [head for head in of_levels if isinstance(head, ThreeParameterHead)]
        self.softmax: list[Any] = [head for head in of_levels if max(head.widths) > 1]
        self.continuous: list[Head] = [*self.gaussian, *self.numeric]
        self.discrete: list[Head] = [*self.tabulated, *self.softmax]
        self.ordered = [*self.continuous, *self.discrete]
        self.layout = Layout(self.continuous, self.discrete)
        ends = accumulate((sum(head.widths) for head in self.ordered), initial=0)
        self.entries = [slice(*pair) for pair in pairwise(ends)]

        zeros = torch.zeros(len(self.layout.entry_place), n_components, dtype=torch.float64)
        self.raw_loadings = nn.Parameter(zeros)
        self.prior = FactorPrior(n_components, covariates) if prior is None else prior
        self.register_load_state_dict_pre_hook(_move_prior_keys)

    @property
    def n_components(self) -> int:
        return self.raw_loadings.shape[1]

    @property
    def path_prior(self) -> ConditionalPrior:
        """The ``prior`` of a structural model."""
        return cast(ConditionalPrior, self.prior)

    @property
    def is_linear(self) -> bool:
        """Whether every column is Gaussian, and its mean is linear in the factors."""
        return len(self.gaussian) == len(self.ordered) and all(h.linear for h in self.gaussian)

    @property
    def can_fuse(self) -> bool:
        """Whether the compiled loops take this device and dtype, and know every likelihood."""
        is_known = not self.numeric and all(head.supports("softmax") for head in self.softmax)
        return is_known and self.raw_loadings.is_cpu and self.raw_loadings.dtype == torch.float64

    def entries_of(self, *heads: Head) -> slice:
        """Find the rows of the loadings that these neighbouring heads read."""
        spans = [at for head, at in zip(self.ordered, self.entries, strict=True) if head in heads]
        return slice(spans[0].start, spans[-1].stop) if spans else slice(0, 0)

    def slopes(self) -> Tensor:
        """Return Λ, of shape (entries, factors), with a categorical column's rows centred."""
        return self.layout.centred(self.raw_loadings)

    def whitened(self) -> tuple[Tensor, Tensor]:
        """Find B and o for which the predictor is B u + o, in the whitened factors u."""
        slopes = self.slopes()
        return slopes @ self.prior.root(), slopes @ self.prior.mean

    def noise_variances(self) -> Tensor:
        """Give each entry's noise variance on its predictor's scale, or ∞ if it has none."""
        variances = [head.latent_noise(self.raw_loadings) for head in self.ordered]
        return torch.cat(variances) if variances else self.raw_loadings.new_zeros(0)

    def loadings(self) -> Tensor:
        """Return Λ, divided by the noise's standard deviation for the numbers that have one."""
        deviations = self.noise_variances().sqrt().nan_to_num(posinf=1.0)
        count, slopes = self.layout.n_continuous, self.slopes()
        return torch.cat([slopes[:count] / deviations[:count, None], slopes[count:]])

    def level_log_probabilities(self, predictor: Tensor, heads: list[Head]) -> Tensor:
        """Map a predictor of (points, entries) to log P(level) for these heads' levels."""
        parts = [h.level_log_probabilities(predictor[:, self.entries_of(h)]) for h in heads]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the numbers, standardised if their heads do that, and the levels' codes."""
        parts = [head.standardise(values[:, head.columns]) for head in self.continuous]
        return torch.cat([values[:, :0], *parts], 1), self.layout.codes(values)

    @torch.no_grad()
    def change_axes(self, axes: Tensor) -> None:
        """Take z @ axes as the factors, for any invertible matrix. The likelihood is unchanged."""
        self.raw_loadings.copy_(self.raw_loadings @ axes.inverse().T)
        self.prior.change_axes(axes)
