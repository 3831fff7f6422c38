"""How much a row's cells say about its scores, when the loadings are uncertain."""

import torch
from torch import Tensor

from mixfa.heads import Head, RealHead
from mixfa.models.mmfa.model import MMFAModel
from mixfa.models.mmfa.scores import with_one
from mixfa.utils.chunks import row_slices


def gaussian_information(scores: Tensor, mean: Tensor, covariance: Tensor, noise: Tensor) -> Tensor:
    """For columns with loadings N(mean, covariance), as (rows, columns, width, width).

    A cell is N(c · mean, s) with s = cᵀ covariance c + noise, so both moments tell of c.
    """
    leaning = torch.einsum("jkl,nl->njk", covariance, scores)
    variance = ((leaning * scores[:, None]).sum(2) + noise)[..., None, None]
    from_mean = mean[:, :, None] * mean[:, None] / variance
    return from_mean + 2 * leaning[..., None] * leaning[:, :, None] / variance**2


def simulated_information(
    head: Head, scores: Tensor, loadings: Tensor, n_cells: int, generator: torch.Generator
) -> Tensor:
    """The same for any head, by Monte Carlo over (draws, entries, width) of its loadings.

    It is the mean square, over simulated cells, of the slope of log mean_draws p(cell | scores).
    """
    draws, _, width = loadings.shape
    predictors = torch.einsum("rek,nk->rne", loadings, scores)
    own = torch.arange(n_cells, device=scores.device) % draws
    values = head.sample(predictors[own], generator)
    total = scores.new_zeros(len(scores), len(head.widths), width, width)
    for cells in row_slices(n_cells, predictors.numel() * width):
        shape = (len(values[cells]), draws, len(scores))
        pairs = values[cells, None].expand(*shape, -1).flatten(0, 2)
        terms = head.expand(head.read(pairs), predictors.expand(*shape, -1).flatten(0, 2))
        weights = terms.log_prob.view(*shape, -1).softmax(1)
        units = zip(
            weights.unbind(3),
            terms.gradient.view(*shape, -1).split(head.widths, 3),
            loadings.split(head.widths, 1),
            strict=True,
        )
        slopes = [torch.einsum("crne,rek->cnk", w[..., None] * g, part) for w, g, part in units]
        total += torch.einsum("ucnk,ucnl->nukl", *2 * [torch.stack(slopes)])
    return total / n_cells


@torch.no_grad()
def fisher_information(
    model: MMFAModel, values: Tensor, n_draws: int, generator: torch.Generator
) -> Tensor:
    """Of each row's observed units, at its own scores and under the loadings' posterior."""
    posterior, noise = model.loading_posterior(), model.noise_variance()
    # The loadings are nearly certain beside the cells, so they need fewer draws.
    loadings = model.loadings + posterior.deviations(max(1, n_draws // 25), generator)
    scores, rank = with_one(model.scores(values)), model.n_components
    total = values.new_zeros(len(values), rank + 1, rank + 1)
    for head, entries in model.parts():
        for rows in row_slices(len(values), (n_draws + (rank + 1) ** 2) * sum(head.widths)):
            if type(head) is RealHead:
                axes = posterior.axes[model.unit[entries]]
                covariance = (axes * posterior.own[entries, None]) @ axes.mT
                each = gaussian_information(
                    scores[rows], model.loadings[entries], covariance, noise[entries]
                )
            else:
                each = simulated_information(
                    head, scores[rows], loadings[:, entries], n_draws, generator
                )
            seen = head.exposure(values[rows][:, head.columns]) > 0
            total[rows] += (each * seen[..., None, None]).sum(1)
    return total[:, :rank, :rank]
