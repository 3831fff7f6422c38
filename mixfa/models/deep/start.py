"""Starting the decoder at the principal axes of the columns' pairwise correlations."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.models.deep.networks import Decoder
from mixfa.nn.likelihood import TableLikelihood
from mixfa.utils.chunks import row_slices

_MAX_CELLS = 2**21
_SPARE_AXES = 10
_MAX_COMMUNALITY = 0.8
_RIDGE, _ICA_STEPS = 0.01, 200
_LEAST_SIGNAL = 0.01  # loadings of zero are a saddle point


class PrincipalAxes(NamedTuple):
    """Of the gradients of the rows' log-likelihoods in the predictor, at the margins.

    For any head, those gradients are the residuals on the scale of its predictor.
    """

    entries: Tensor  # (used,): those of levels, and each number's location
    deviations: Tensor  # (used,): of the gradients where they are observed
    shares: Tensor  # (used,): of the rows in which each is observed
    eigenvalues: Tensor  # (axes,), decreasing
    directions: Tensor  # (used, axes)
    rows: Tensor  # the positions of those that were sampled
    weights: Tensor  # (rows,), which sum to one
    scores: Tensor  # (rows, axes), of unit variance

    @property
    def n_above_noise(self) -> int:
        """The eigenvalues above the Marchenko–Pastur edge, which unrelated columns stay below."""
        edge = (1 + math.sqrt(len(self.entries) * self.weights.square().sum())) ** 2
        return int((self.eigenvalues > edge).sum())


def principal_axes(
    likelihood: TableLikelihood, cells: Tensor, weights: Tensor, n_axes: int
) -> PrincipalAxes:
    """From encoded (rows, columns) ``cells``, of which a long table gives a sample."""
    owners = torch.tensor(likelihood._owners)
    has_levels = torch.tensor([bool(column.levels) for column in likelihood.encoding.modelled])
    is_first = owners.diff(prepend=owners[:1] - 1) != 0
    (entries,) = (is_first | has_levels[owners]).nonzero(as_tuple=True)
    kept = torch.randperm(len(cells))[: max(100, _MAX_CELLS // len(entries))]
    cells, weights = cells[kept], weights[kept] / weights[kept].sum()

    def gradients(rows: Tensor) -> Tensor:
        predictor = rows.new_zeros(len(rows), likelihood.n_entries, requires_grad=True)
        total = likelihood(predictor).log_prob(rows).sum()
        return torch.autograd.grad(total, predictor)[0][:, entries]

    residuals = torch.cat([gradients(cells[x]) for x in row_slices(len(cells), 8 * len(owners))])
    shares = (weights @ (~cells.isnan()).to(weights))[owners[entries]].clamp_min(1e-6)
    variances = weights @ residuals.square() / shares
    # A level's residual is its indicator less its proportion p. Divided by √p, as in correspondence
    # analysis, the levels of one column make no axis of their own by excluding one another.
    is_level = has_levels[owners[entries]] & (owners.bincount()[owners[entries]] > 1)
    deviations = torch.where(is_level, -residuals.amin(0), variances).clamp_min(1e-6).sqrt()
    scaled = weights.sqrt()[:, None] * residuals / (deviations * shares.sqrt())
    rank = min(n_axes + _SPARE_AXES, *scaled.shape)
    left, singular_values, directions = torch.svd_lowrank(scaled, rank, niter=6)
    eigenvalues, scores = singular_values.square(), left / weights.sqrt()[:, None]
    return PrincipalAxes(
        entries, deviations, shares, eigenvalues, directions, kept, weights, scores
    )


@torch.no_grad()
def start_decoder(decoder: Decoder, axes: PrincipalAxes, n_factors: int) -> None:
    """Set the slopes to those of probabilistic PCA, and lower the noise by what they explain."""
    rank, size = min(n_factors, len(axes.eigenvalues)), len(axes.entries)
    eigenvalues, directions = axes.eigenvalues[:rank], axes.directions[:, :rank]
    noise = ((size - eigenvalues.sum()) / max(1, size - rank)).clamp(0.0, 1.0)
    loadings = directions * (eigenvalues - noise).clamp_min(_LEAST_SIGNAL).sqrt()
    loadings = loadings / axes.shares.sqrt()[:, None]
    communality = loadings.square().sum(1).clamp_min(1e-12)
    kept = communality.clamp_max(_MAX_COMMUNALITY)
    slopes = loadings * ((kept / communality).sqrt() / axes.deviations)[:, None]

    likelihood = decoder.readout.likelihood
    owners = torch.tensor(likelihood._owners)[axes.entries]
    for head in likelihood._heads:
        is_own = torch.isin(owners, head.columns)
        if head.has_noise:
            head.get_parameter("log_noise_variance").add_((-kept[is_own]).log1p())
        elif head.has_levels:  # their noise is fixed, so the slopes must outgrow it
            slopes[is_own] /= 1 - kept[is_own, None]
    decoder.readout.linear.weight[axes.entries, :rank] = slopes


def start_sources(decoder: Decoder, axes: PrincipalAxes, segments: Tensor, n_factors: int) -> None:
    """Turn the started factors into the sources of linear ICA (Pham and Cardoso, 2001).

    With C_s the scores' covariance in a segment of share π_s, the unmixing matrix W minimises

        ½ Σ_s π_s Σ_j log (W C_s Wᵀ)_jj − log |det W|.

    Training would find that turn only slowly, as the encoder and the decoder must make it together.
    """
    rank, segments = min(n_factors, len(axes.eigenvalues)), segments[axes.rows]
    identity, shares, covariances = torch.eye(rank).double(), [], []
    for segment in segments[~segments.isnan()].unique():
        scores, weights = (x[segments == segment] for x in (axes.scores[:, :rank], axes.weights))
        shares.append(weights.sum())
        scatter = torch.cov(scores.T, correction=0, aweights=weights).view(rank, rank)
        covariances.append(scatter + _RIDGE * identity)
    share, covariance = torch.stack(shares) / sum(shares), torch.stack(covariances)
    unmixing = identity.clone().requires_grad_()
    optimiser = torch.optim.LBFGS([unmixing], max_iter=_ICA_STEPS, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        variances = (unmixing @ covariance * unmixing).sum(-1)
        value = 0.5 * share @ variances.log().sum(-1) - unmixing.slogdet().logabsdet
        value.backward()
        return value

    optimiser.step(loss)
    with torch.no_grad():
        slopes = decoder.readout.linear.weight[:, :rank]
        slopes.copy_(slopes @ torch.nn.functional.normalize(unmixing, dim=1).inverse())
