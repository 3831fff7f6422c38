"""Fitted draws for more columns or levels, and refitting them while some weights are held."""

from collections.abc import Collection

import torch
from torch import Tensor

from mixfa.heads.gaussian import GaussianHead
from mixfa.heads.warm_start import entry_keys, entry_places, others, warm_start_heads
from mixfa.models.glfm.chain import Prior
from mixfa.models.glfm.draw import FeatureDraw
from mixfa.models.glfm.model import GLFMModel, pick_particle
from mixfa.utils.column_mapping import ColumnMapping

_ROUNDS = 3
_SHARE_STEPS = 3
_EVALUATIONS = 15


@torch.no_grad()
def warm_start_draws(model: GLFMModel, fitted: GLFMModel, mapping: ColumnMapping) -> Tensor:
    """Give the calibrated ``model`` the fitted weights, and return a mask of those entries."""
    keys = (entry_keys(own.draws[0].parts) for own in (fitted, model))
    places = entry_places(next(keys), next(keys), mapping)
    for new, old in zip(model.draws, fitted.draws, strict=True):
        warm_start_heads(new.heads, old.heads, mapping)
        new.weights[:, places] = old.weights
        new.shares, new.matches = old.shares, old.matches
    return ~others(places, model.draws[0].weights.shape[1])


def refit_in_place(
    model: GLFMModel,
    values: Tensor,
    weights: Tensor,
    frozen_columns: Collection[int],
    is_old: Tensor,
    generator: torch.Generator,
) -> None:
    """Stochastic EM for each draw's free weights and its features' shares.

    The sampler integrates all the weights out together, so it cannot hold some of them still.
    """
    keys = entry_keys(model.draws[0].parts)
    free = ~(is_old & torch.tensor([column in frozen_columns for column, _ in keys]))
    for _ in range(_ROUNDS):
        if free.any():
            drawn = _draw_features(model, values, generator)
            for draw, features in zip(model.draws, drawn, strict=True):
                _regress(draw, values, weights, features, free)
        for _ in range(_SHARE_STEPS):
            model.refit_shares(values, weights)


@torch.no_grad()
def _draw_features(model: GLFMModel, values: Tensor, generator: torch.Generator) -> list[Tensor]:
    chunks = [
        [pick_particle(features, logs, generator) for _, features, logs in particles]
        for _, particles in model.particles(values, generator)
    ]
    return [torch.cat(own) for own in zip(*chunks, strict=True)]


@torch.enable_grad()
def _regress(
    draw: FeatureDraw, values: Tensor, weights: Tensor, features: Tensor, free: Tensor
) -> None:
    """To the posterior mode of the free entries and their noise, given the features."""
    masks = list(zip(draw.parts, free.split(draw.widths), strict=True))
    noises = [(h.log_noise_variance, own) for h, own in masks if isinstance(h, GaussianHead)]
    moving = [(draw.weights, free), *((logs, own) for logs, own in noises if own.any())]
    optimizer = torch.optim.LBFGS(
        [weight for weight, _ in moving], max_eval=_EVALUATIONS, line_search_fn="strong_wolfe"
    )

    def loss() -> Tensor:
        total = 0.5 * draw.weights[:, free].square().sum()
        for logs, own in noises:
            total = (
                total + (Prior.noise_shape * logs + Prior.noise_scale * (-logs).exp())[own].sum()
            )
        for (head, predictor), (_, own) in zip(draw.predictors(features), masks, strict=True):
            if own.any():
                total = total - weights @ head.log_prob(values[:, head.columns], predictor).sum(1)
        total = total / weights.sum()
        slopes = torch.autograd.grad(total, [weight for weight, _ in moving])
        for (weight, own), slope in zip(moving, slopes, strict=True):
            weight.grad = slope * own  # L-BFGS moves only along the gradients that it has seen
        return total.detach()

    optimizer.step(loss)
    optimizer.zero_grad()
