"""Starting the decoder at the principal axes of the columns' pairwise correlations."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.models.deep.networks import Decoder
from mixfa.models.linalg import weighted_covariance
from mixfa.nn.likelihood import TableLikelihood
from mixfa.utils.chunks import row_slices

_MAX_CELLS = 2**21
_SPARE_AXES = 10
_MAX_COMMUNALITY = 0.8
_RIDGE, _ICA_STEPS = 0.01, 200
_LEAST_SIGNAL = 0.01  # loadings of zero are a saddle point


class PrincipalAxes(NamedTuple):
    """The principal axes of the rows' residuals at the columns' margins.

    A residual is the gradient of a row's log-likelihood in the predictor, at a predictor of zero.
    For any head, that is the residual on the scale of its predictor.

    Attributes
    ----------
    entries : Tensor of shape (used,)
        The entries of the predictor that are used: those of levels, and each number's location.
    deviations : Tensor of shape (used,)
        The standard deviation of each residual, over the rows in which it is observed.
    shares : Tensor of shape (used,)
        The proportion of the rows in which each is observed.
    eigenvalues, directions : Tensor of shape (axes,) and (used, axes)
        The eigenpairs of the residuals' correlations, from the largest.
    rows, sample_weight : Tensor of shape (rows,)
        The positions of the rows that were sampled, and their weights, which sum to one.
    scores : Tensor of shape (rows, axes)
        Those rows' principal components, scaled to unit variance.
    """

    entries: Tensor
    deviations: Tensor
    shares: Tensor
    eigenvalues: Tensor
    directions: Tensor
    rows: Tensor
    sample_weight: Tensor
    scores: Tensor

    @property
    def n_above_noise(self) -> int:
        """The number of eigenvalues above the Marchenko–Pastur edge of unrelated columns."""
        edge = (1 + math.sqrt(len(self.entries) * self.sample_weight.square().sum())) ** 2
        return int((self.eigenvalues > edge).sum())


def principal_axes(
    likelihood: TableLikelihood, cells: Tensor, sample_weight: Tensor, n_axes: int
) -> PrincipalAxes:
    """Find the leading axes of the encoded (rows, columns) ``cells``, or of a sample if long."""
    owners = torch.tensor(likelihood._owners)
    has_levels = torch.tensor([bool(column.levels) for column in likelihood.encoding.modelled])
    is_first = owners.diff(prepend=owners[:1] - 1) != 0
    (entries,) = (is_first | has_levels[owners]).nonzero(as_tuple=True)
    kept = torch.randperm(len(cells))[: max(100, _MAX_CELLS // len(entries))]
    cells, sample_weight = cells[kept], sample_weight[kept] / sample_weight[kept].sum()

    def gradients(rows: Tensor) -> Tensor:
        predictor = rows.new_zeros(len(rows), likelihood.n_entries, requires_grad=True)
        total = likelihood(predictor).log_prob(rows).sum()
        return torch.autograd.grad(total, predictor)[0][:, entries]

    residuals = torch.cat([gradients(cells[x]) for x in row_slices(len(cells), 8 * len(owners))])
    shares = (sample_weight @ (~cells.isnan()).to(sample_weight))[owners[entries]].clamp_min(1e-6)
    variances = sample_weight @ residuals.square() / shares
    # A level's residual is its indicator less its proportion p. Divided by √p, as in correspondence
    # analysis, the levels of one column make no axis of their own by excluding one another.
    is_level = has_levels[owners[entries]] & (owners.bincount()[owners[entries]] > 1)
    deviations = torch.where(is_level, -residuals.amin(0), variances).clamp_min(1e-6).sqrt()
    scaled = sample_weight.sqrt()[:, None] * residuals / (deviations * shares.sqrt())
    rank = min(n_axes + _SPARE_AXES, *scaled.shape)
    left, singular_values, directions = torch.svd_lowrank(scaled, rank, niter=6)
    eigenvalues, scores = singular_values.square(), left / sample_weight.sqrt()[:, None]
    return PrincipalAxes(
        entries, deviations, shares, eigenvalues, directions, kept, sample_weight, scores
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
        is_served = torch.isin(owners, head.columns)
        if head.has_noise:
            head.get_parameter("log_noise_variance").add_((-kept[is_served]).log1p())
        elif head.has_levels:  # their noise is fixed, so the slopes must outgrow it
            slopes[is_served] /= 1 - kept[is_served, None]
    decoder.readout.linear.weight[axes.entries, :rank] = slopes


def start_sources(decoder: Decoder, axes: PrincipalAxes, segments: Tensor, n_factors: int) -> None:
    """Transform the initial factors into the sources of linear ICA (Pham and Cardoso, 2001).

    With C_s the scores' covariance in a segment of share π_s, the unmixing matrix W minimises

        ½ Σ_s π_s Σ_j log (W C_s Wᵀ)_jj − log |det W|.

    Training would find that map only slowly, as the encoder and the decoder must change together.
    """
    rank, segments = min(n_factors, len(axes.eigenvalues)), segments[axes.rows]
    identity, shares, covariances = torch.eye(rank).double(), [], []
    for segment in segments[~segments.isnan()].unique():
        scores, masses = (x[segments == segment] for x in (axes.scores, axes.sample_weight))
        shares.append(masses.sum())
        covariances.append(weighted_covariance(scores[:, :rank], masses / masses.sum()))
    share, covariance = torch.stack(shares) / sum(shares), torch.stack(covariances)
    covariance += _RIDGE * identity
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
