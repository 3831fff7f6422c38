"""A start for the loadings, from the leading eigenvectors of the heads' residuals."""

import torch
from torch import Tensor

from mixfa.models.mmfa.model import MMFAModel
from mixfa.utils.chunks import row_slices

_MOST_ROWS = 2**13
_SPARE_AXES = 8
_ITERATIONS = 4
_PRIOR_ROWS = 10.0  # keeps a rare level's noise from passing for a factor


@torch.no_grad()
def start_from_spectrum(
    model: MMFAModel, values: Tensor, weights: Tensor, generator: torch.Generator
) -> None:
    """Subspace iteration on the whitened gradients at zero, which never holds rows × entries."""
    total, rank, size = weights.sum(), model.n_components, len(model.loadings)
    if len(values) > _MOST_ROWS:
        picks = torch.randint(len(values), (_MOST_ROWS,), generator=generator)
        values, weights = values[picks], weights[picks]
    shares = weights / weights.sum()
    exposures = [head.exposure(values[:, head.columns]) for head, _ in model.parts()]
    exposure = shares @ torch.cat([values[:, :0], *exposures], 1)
    model.moments = (total * exposure)[:, None, None] * torch.eye(rank + 1).to(values)
    model.moments[:, range(rank), range(rank)] /= model.ridge
    if not size:
        return
    whiten = (exposure[model.unit] * model.diagonal + _PRIOR_ROWS / total).rsqrt()[:, None]

    def covariance_times(basis: Tensor) -> Tensor:
        product = torch.zeros_like(basis)
        for rows in row_slices(len(values), size):
            part = values[rows]
            zero = part.new_zeros(len(part), size)
            gradients = [
                head.expand(head.read(part[:, head.columns]), zero[:, entries]).gradient
                for head, entries in model.parts()
            ]
            residuals = torch.cat(gradients, 1) * whiten.T
            product += residuals.T @ (shares[rows, None] * (residuals @ basis))
        return product

    if size <= 8 * (rank + _SPARE_AXES):
        basis = torch.eye(size).to(values)
    else:
        basis = values.new_empty(size, rank + _SPARE_AXES).normal_(generator=generator)
        for _ in range(_ITERATIONS):
            basis = torch.linalg.qr(covariance_times(basis)).Q
    sizes, axes = torch.linalg.eigh(basis.T @ covariance_times(basis))
    lengths = (model.ridge * (sizes - 1).clamp_min(0.1)).sqrt().clamp_max(3.0)
    slopes = (whiten * (basis @ axes) * lengths).flip(1)[:, :rank]
    model.loadings[:, : slopes.shape[1]] = 0.7 * slopes
