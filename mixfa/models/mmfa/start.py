"""Initial loadings, from the leading eigenvectors of the heads' residuals."""

import torch
from torch import Tensor

from mixfa.models.mmfa.model import MMFAModel
from mixfa.utils.chunks import row_slices

_MAX_ROWS = 2**13
_OVERSAMPLING = 8
_ITERATIONS = 4
_MAX_KEPT_CHUNKS = 4
_PRIOR_ROWS = 10.0  # so that a rare level's noise is not mistaken for a factor


@torch.no_grad()
def start_from_spectrum(
    model: MMFAModel, values: Tensor, sample_weight: Tensor, generator: torch.Generator
) -> None:
    """Initialise a calibrated model's slopes and moments, in place, as probabilistic PCA would.

    A residual is a head's gradient at a predictor of zero, scaled by ``whiten`` to about unit
    variance. For each leading eigenpair (λ, v) of the residuals' (entries, entries) covariance::

        slopes = 0.7 · whiten · v · √(ridge · (λ − 1))

    with the last factor clamped. Subspace iteration finds the eigenpairs chunk by chunk, and
    keeps the residuals only if they are few.
    """
    total, rank, n_entries = sample_weight.sum(), model.n_components, len(model.loadings)
    if len(values) > _MAX_ROWS:
        picks = torch.randint(len(values), (_MAX_ROWS,), generator=generator)
        values, sample_weight = values[picks], sample_weight[picks]
    proportions = sample_weight / sample_weight.sum()
    exposures = [head.exposure(values[:, head.columns]) for head, _ in model.parts()]
    exposure = proportions @ torch.cat([values[:, :0], *exposures], 1)
    model.moments = (total * exposure)[:, None, None] * torch.eye(rank + 1).to(values)
    model.moments[:, range(rank), range(rank)] /= model.ridge
    if not n_entries:
        return
    prior = _PRIOR_ROWS / total.clamp_max(_MAX_ROWS)  # the noise is that of the rows in hand
    whiten = (exposure[model.unit] * model.diagonal + prior).rsqrt()[:, None]

    def residuals_of(rows: slice) -> Tensor:
        part = values[rows]
        zero = part.new_zeros(len(part), n_entries)
        gradients = [
            head.expand(head.read(part[:, head.columns]), zero[:, entries]).gradient
            for head, entries in model.parts()
        ]
        return torch.cat(gradients, 1) * whiten.T

    chunks = row_slices(len(values), n_entries)
    kept = [residuals_of(rows) for rows in chunks] if len(chunks) <= _MAX_KEPT_CHUNKS else None

    def covariance_times(basis: Tensor) -> Tensor:
        product = torch.zeros_like(basis)
        for rows, residuals in zip(chunks, kept or map(residuals_of, chunks), strict=True):
            product += residuals.T @ (proportions[rows, None] * (residuals @ basis))
        return product

    if n_entries <= 8 * (rank + _OVERSAMPLING):
        basis = torch.eye(n_entries).to(values)
    else:
        basis = values.new_empty(n_entries, rank + _OVERSAMPLING).normal_(generator=generator)
        for _ in range(_ITERATIONS):
            basis = torch.linalg.qr(covariance_times(basis)).Q
    eigenvalues, eigenvectors = torch.linalg.eigh(basis.T @ covariance_times(basis))
    lengths = (model.ridge * (eigenvalues - 1).clamp_min(0.1)).sqrt().clamp_max(3.0)
    slopes = (whiten * (basis @ eigenvectors) * lengths).flip(1)[:, :rank]
    model.loadings[:, : slopes.shape[1]] = 0.7 * slopes
