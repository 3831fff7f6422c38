"""The Fisher information of a row's cells about its scores, when the loadings are uncertain."""

import torch
from torch import Tensor

from mixfa.heads import Head
from mixfa.models.mmfa.model import MMFAModel
from mixfa.models.mmfa.scores import with_one
from mixfa.utils.chunks import row_slices


def gaussian_information(scores: Tensor, mean: Tensor, covariance: Tensor, noise: Tensor) -> Tensor:
    """The information of Gaussian columns whose loadings are N(μ, Σ), in closed form.

    A cell is N(μᵀ s, v) with v = sᵀ Σ s + σ², so its mean and variance both depend on s::

        I(s) = μ μᵀ / v + 2 (Σ s)(Σ s)ᵀ / v²

    Parameters
    ----------
    scores : Tensor of shape (rows, width)
    mean : Tensor of shape (columns, width)
    covariance : Tensor of shape (columns, width, width)
    noise : Tensor of shape (columns,)

    Returns
    -------
    Tensor of shape (rows, columns, width, width)
    """
    product = torch.einsum("jkl,nl->njk", covariance, scores)
    variance = ((product * scores[:, None]).sum(2) + noise)[..., None, None]
    from_mean = mean[:, :, None] * mean[:, None] / variance
    return from_mean + 2 * product[..., None] * product[:, :, None] / variance**2


def simulated_information(
    head: Head, scores: Tensor, loadings: Tensor, n_cells: int, generator: torch.Generator
) -> Tensor:
    """The information of any head's units, by Monte Carlo (the paper's Algorithm 2).

    It is the mean of g gᵀ over simulated cells x, where, for draws Φ_r of the loadings::

        g = ∇ log Σ_r p(x | Φ_r s) = Σ_r w_r ∇ log p(x | Φ_r s),    w_r ∝ p(x | Φ_r s)

    Parameters
    ----------
    head : Head
    scores : Tensor of shape (rows, width)
    loadings : Tensor of shape (draws, entries, width)
    n_cells : int
        The number of cells to simulate for each row and unit.
    generator : torch.Generator

    Returns
    -------
    Tensor of shape (rows, units, width, width)
    """
    draws, _, width = loadings.shape
    predictors = torch.einsum("rek,nk->rne", loadings, scores)
    source_draw = torch.arange(n_cells, device=scores.device) % draws
    values = head.sample(predictors[source_draw], generator)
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
        gradients = [torch.einsum("crne,rek->cnk", w[..., None] * g, part) for w, g, part in units]
        stacked = torch.stack(gradients)
        total += torch.einsum("ucnk,ucnl->nukl", stacked, stacked)
    return total / n_cells


@torch.no_grad()
def fisher_information(
    model: MMFAModel,
    values: Tensor,
    n_draws: int,
    generator: torch.Generator,
    scores: Tensor | None = None,
) -> Tensor:
    """The information of each row's observed units, as (rows, K, K).

    It is taken at ``scores``, of shape (rows, K), which by default are the posterior modes.
    """
    posterior, noise = model.loading_posterior(), model.noise_variance()
    # The loadings vary far less than the cells do, so they need fewer draws.
    loadings = model.loadings + posterior.sample_deviations(max(1, n_draws // 25), generator)
    scores = with_one(model.all_scores(values) if scores is None else scores)
    rank = model.n_scores
    covariances = posterior.summed_covariance()
    total = values.new_zeros(len(values), rank + 1, rank + 1)
    for head, entries in model.parts():
        for rows in row_slices(len(values), (n_draws + (rank + 1) ** 2) * sum(head.widths)):
            observed = head.exposure(values[rows][:, head.columns]) > 0
            if not observed.any():
                continue
            if head.supports("untransformed"):
                covariance = covariances[model.unit[entries]]
                by_unit = gaussian_information(
                    scores[rows], model.loadings[entries], covariance, noise[entries]
                )
            else:
                by_unit = simulated_information(
                    head, scores[rows], loadings[:, entries], n_draws, generator
                )
            total[rows] += (by_unit * observed[..., None, None]).sum(1)
    return total[:, : model.n_components, : model.n_components]
