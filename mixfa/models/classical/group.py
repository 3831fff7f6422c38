"""One population's weights: its factors' distribution, its loadings and its heads."""

from collections.abc import Mapping
from itertools import accumulate, pairwise
from typing import Any, cast

import torch
from torch import Tensor, nn

from mixfa.errors import DataError
from mixfa.heads import ContinuousHead, DiscreteHead, Head
from mixfa.heads.continuous import is_transformed_gaussian
from mixfa.heads.gaussian import GaussianHead
from mixfa.heads.graded import LOGIT_VARIANCE
from mixfa.heads.overrides import level_log_probabilities
from mixfa.models.factor.layout import Layout


def can_integrate(head: Head) -> bool:
    """Whether each column reads one entry of the predictor, or else is a softmax."""
    return head.widths == [1] * len(head.columns) or isinstance(head, DiscreteHead)


class GroupModel(nn.Module):
    """z ~ N(mean, Σ), and each column follows its head given the predictor Λz.

    The integrals are over the whitened factors u ~ N(0, I), where z = mean + root · u.

    Attributes
    ----------
    gaussian, numeric, tabulated, softmax : list of Head
        In the order of the loadings' rows: transformed Gaussians, other heads of numbers, heads of
        levels that read one entry for each column, and those that read more.
    raw_covariance : Parameter of shape (factors, factors)
        The factors' log deviations on the diagonal. Below it is a Cholesky factor of their
        correlations, with each row divided by its last element.
    """

    def __init__(self, heads: Mapping[str, Head], n_components: int) -> None:
        super().__init__()
        if others := [type(h).__name__ for h in heads.values() if not can_integrate(h)]:
            raise DataError(
                f"The normal prior cannot integrate {others[0]}. Use a head that reads one entry "
                "of the predictor for each column, or a DiscreteHead."
            )
        self.heads = nn.ModuleDict(heads)
        of_numbers = [head for head in heads.values() if not hasattr(head, "levels")]
        of_levels = [head for head in heads.values() if hasattr(head, "levels")]
        self.gaussian: list[ContinuousHead] = [
            head
            for head in of_numbers
            if isinstance(head, ContinuousHead) and is_transformed_gaussian(type(head))
        ]
        self.numeric = [head for head in of_numbers if head not in self.gaussian]
        self.tabulated = [head for head in of_levels if max(head.widths) == 1]
        self.softmax: list[Any] = [head for head in of_levels if max(head.widths) > 1]
        self.continuous: list[Head] = [*self.gaussian, *self.numeric]
        self.discrete: list[Head] = [*self.tabulated, *self.softmax]
        self.ordered = [*self.continuous, *self.discrete]
        self.layout = Layout(self.continuous, self.discrete)
        ends = accumulate((sum(head.widths) for head in self.ordered), initial=0)
        self.entries = [slice(*pair) for pair in pairwise(ends)]

        zeros = torch.zeros(len(self.layout.entry_place), n_components, dtype=torch.float64)
        self.raw_loadings = nn.Parameter(zeros)
        self.mean = nn.Parameter(zeros.new_zeros(n_components))
        self.raw_covariance = nn.Parameter(zeros.new_zeros(n_components, n_components))

    @property
    def n_components(self) -> int:
        return len(self.mean)

    def entries_of(self, *heads: Head) -> slice:
        """The rows of the loadings that these neighbouring heads read."""
        own = [rows for head, rows in zip(self.ordered, self.entries, strict=True) if head in heads]
        return slice(own[0].start, own[-1].stop) if own else slice(0, 0)

    def slopes(self) -> Tensor:
        """Λ, of shape (entries, factors), with a categorical column's rows centred."""
        return self.layout.centred(self.raw_loadings)

    def root(self) -> Tensor:
        """The lower Cholesky factor of Σ."""
        raw = self.raw_covariance
        if len(raw) == 1:
            return raw.exp()
        rows = raw.tril(-1) + torch.eye(len(raw), dtype=raw.dtype, device=raw.device)
        return rows * (raw.diagonal().exp() / rows.norm(dim=1))[:, None]

    def covariance(self) -> Tensor:
        root = self.root()
        return root @ root.T

    def whitened(self) -> tuple[Tensor, Tensor]:
        """B and o, for which the predictor is B u + o."""
        slopes = self.slopes()
        return slopes @ self.root(), slopes @ self.mean

    def noise_variances(self) -> Tensor:
        """Each entry's noise on its predictor's scale; infinite if its head has no such scale."""
        parts = []
        for head, rows in zip(self.ordered, self.entries, strict=True):
            default = LOGIT_VARIANCE if hasattr(head, "levels") else torch.inf
            parts.append(
                cast(Tensor, head.log_noise_variance).exp()
                if head.has_noise
                else self.mean.new_full(
                    (rows.stop - rows.start,), getattr(head, "latent_variance", default)
                )
            )
        return torch.cat(parts)

    def loadings(self) -> Tensor:
        """Λ in noise deviations for the columns of numbers that have them, else as it is."""
        deviations = self.noise_variances().sqrt().nan_to_num(posinf=1.0)
        count, slopes = self.layout.n_continuous, self.slopes()
        return torch.cat([slopes[:count] / deviations[:count, None], slopes[count:]])

    def level_log_probabilities(self, predictor: Tensor, heads: list[Head]) -> Tensor:
        """From (points, entries) to (points, these heads' levels)."""
        parts = [level_log_probabilities(h, predictor[:, self.entries_of(h)]) for h in heads]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The columns of numbers, standardised where their heads do so, and those of levels."""
        parts = [standardised(head, values[:, head.columns]) for head in self.continuous]
        return torch.cat([values[:, :0], *parts], 1), self.layout.codes(values)

    @torch.no_grad()
    def assign_covariance(self, covariance: Tensor) -> None:
        root = torch.linalg.cholesky(covariance)
        ratios = (root / root.diagonal()[:, None]).tril(-1)
        self.raw_covariance.copy_(ratios + 0.5 * covariance.diagonal().log().diag())

    @torch.no_grad()
    def rotate(self, rotation: Tensor) -> None:
        """Take z @ rotation as the factors, for an orthogonal matrix. The likelihood is kept."""
        self.raw_loadings.copy_(self.raw_loadings @ rotation)
        self.mean.copy_(self.mean @ rotation)
        if self.raw_covariance.any():  # or rounding would move an identity
            self.assign_covariance(rotation.T @ self.covariance() @ rotation)


def standardised(head: Head, values: Tensor) -> Tensor:
    return head.standardise(values) if isinstance(head, GaussianHead) else values
