"""Initial loadings, from the leading eigenvectors of the heads' residuals."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import normalize

from mixfa.heads import Head
from mixfa.heads.summaries import column_moments
from mixfa.models.mmfa.model import MMFAModel
from mixfa.models.mmfa.prior import LoadingPrior, PriorKind
from mixfa.models.mmfa.relevance import start_prior
from mixfa.models.mmfa.simple_structure import sparsest_turns, varimax
from mixfa.models.mmfa.spectrum import principal_loadings
from mixfa.utils.chunks import row_slices

_MAX_ROWS = 2**13
_MAX_KEPT_CHUNKS = 16
_PRIOR_ROWS = 10.0  # so that a rare level's noise is not mistaken for a factor
_SHRINKAGE = 0.7  # of the slopes, while the noise is still the whole variance
_LEAST_NOISE = 0.1
SIZE_LOADING = 0.5  # at first, the standard deviation of a log size factor


@torch.no_grad()
def start_from_spectrum(
    model: MMFAModel, values: Tensor, sample_weight: Tensor, generator: torch.Generator
) -> None:
    """Initialise a calibrated model's slopes and moments, in place, as probabilistic PCA would.

    A residual is a head's gradient at a predictor of zero, scaled by ``whiten`` to about unit
    variance, less what a size factor would explain. With their principal loadings W, the slopes
    are 0.7 · whiten · W · √ridge, at a limited length. The residuals are kept only if they are few.

    Negative binomial counts are taken as Gaussian in log(1 + x), whose slope in the predictor is
    about μ / (1 + μ). Their own residuals are so skewed that a few deep rows would hide a factor.
    """
    total, rank, n_entries = sample_weight.sum(), model.n_components, len(model.loadings)
    if len(values) > _MAX_ROWS:
        picks = torch.randint(len(values), (_MAX_ROWS,), generator=generator)
        values, sample_weight = values[picks], sample_weight[picks]
    proportions = sample_weight / sample_weight.sum()
    exposures = [head.exposure(values[:, head.columns]) for head, _ in model.parts()]
    exposure = proportions @ torch.cat([values[:, :0], *exposures], 1)
    model.moments = (total * exposure)[:, None, None] * torch.eye(model.n_scores + 1).to(values)
    model.moments[:, :-1, :-1] /= model.ridge
    if not n_entries:
        return
    prior_rows = torch.full_like(model.diagonal, _PRIOR_ROWS)
    for _, entries in model.noisy_parts():  # a number has no rare levels
        prior_rows[entries] = 1.0
    n_rows = min(float(total), _MAX_ROWS)  # the noise is that of the rows in hand
    prior = prior_rows / n_rows
    curvature, logs = model.diagonal / model.noise_variance(), {}
    for counts, entries in model.dispersed_parts():
        mean, deviation = column_moments(values[:, counts.columns].log1p(), sample_weight)
        ratio = (counts.intercept.sigmoid() / deviation).nan_to_num(0.0, 0.0)
        curvature[entries], logs[counts] = ratio**2, (mean, ratio / deviation)
    whiten = (exposure[model.unit] * curvature + prior).rsqrt()[:, None]
    members = model.sized_entries().to(values)
    sizes = normalize(members / whiten, dim=0)

    def gradient_of(head: Head, cells: Tensor, n_entries: int) -> Tensor:
        if head not in logs:
            return head.expand(head.read(cells), cells.new_zeros(len(cells), n_entries)).gradient
        return ((cells.log1p() - logs[head][0]) * logs[head][1]).nan_to_num()

    def residuals_of(rows: slice) -> Tensor:
        part = values[rows]
        gradients = [
            gradient_of(head, part[:, head.columns], sum(head.widths)) for head, _ in model.parts()
        ]
        residuals = torch.cat(gradients, 1) * whiten.T
        return residuals - residuals @ sizes @ sizes.T

    chunks = row_slices(len(values), n_entries)
    kept = [residuals_of(rows) for rows in chunks] if len(chunks) <= _MAX_KEPT_CHUNKS else None

    def weighted_residuals() -> Iterator[Tensor]:
        for rows, residuals in zip(chunks, kept or map(residuals_of, chunks), strict=True):
            yield proportions[rows, None].sqrt() * residuals

    view = model.prior.view[model.unit]
    slopes = principal_loadings(weighted_residuals, view, n_rows, rank, generator)
    slopes = whiten * (model.ridge**0.5 * slopes).renorm(2, 1, max(3.0, 0.5 * n_entries**0.5))
    model.loadings[:, : slopes.shape[1]] = _SHRINKAGE * slopes
    model.loadings[:, rank:-1] = SIZE_LOADING * members
    # A gene that is on in one group of rows has a huge marginal dispersion. That would leave it too
    # little weight to keep the group's factor alive.
    for head, _ in model.dispersed_parts():
        head.log_dispersion.clamp_(max=0.0)


@torch.no_grad()
def start_learnt_prior(model: MMFAModel, kind: PriorKind, is_warm: bool) -> None:
    """Give a model that was started under the fixed prior a learnt one, in place.

    A prior that favours sparse loadings or differs by view has local optima in the rotation, so the
    loadings are first turned to a simple structure. Unless it ``is_warm`` from a fit to a
    subsample, the noise starts at what the loadings leave.
    """
    rank = model.n_components
    model.prior = LoadingPrior(kind, model.prior.view, rank, model.prior.n_sizes)
    if not is_warm:
        model.loadings[:, :rank] /= _SHRINKAGE
        common = model.loadings[:, :rank].square().sum(1) / model.ridge
        for head, entries in model.noisy_parts():
            head.log_noise_variance.copy_((1 - common[entries]).clamp_min(_LEAST_NOISE).log())
    if (kind == "sparse" or len(model.prior.variance) > 1) and not model.penalty:
        information = model.diagonal / model.noise_variance()
        scaled = model.loadings[:, :rank] * information.sqrt()[:, None]
        turn = varimax(scaled)
        if kind == "sparse":
            counts = model.moments[model.unit, :rank, :rank].diagonal(0, 1, 2).mean(1, keepdim=True)
            view = model.prior.view[model.unit]
            turn = turn @ sparsest_turns(counts.sqrt() * scaled @ turn, view)
        rotation = torch.block_diag(turn, torch.eye(model.prior.n_sizes + 1).to(turn))
        model.loadings.copy_(model.loadings @ rotation)
        model.moments = rotation.T @ model.moments @ rotation
    start_prior(model)
