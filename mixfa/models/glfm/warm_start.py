"""Extending fitted draws to more columns or levels, and refitting them with frozen weights."""

import math
from collections.abc import Collection
from typing import cast

import torch
from torch import Tensor

from mixfa.heads.gaussian import GaussianHead
from mixfa.heads.warm_start import entry_keys, entry_places, others, warm_start_heads
from mixfa.models.glfm.chain import Prior
from mixfa.models.glfm.draw import FeatureDraw
from mixfa.models.glfm.model import GLFMModel, pick_particle
from mixfa.utils.column_mapping import ColumnMapping

_EM_ROUNDS = 3
_PROBABILITY_STEPS = 3
_MAX_EVALUATIONS = 15


@torch.no_grad()
def warm_start_draws(model: GLFMModel, fitted: GLFMModel, mapping: ColumnMapping) -> Tensor:
    """Copy the fitted weights into the calibrated ``model``.

    Returns a mask over the predictor's entries, which is true for those that were copied.
    """
    old_keys, new_keys = (entry_keys(module.draws[0].head_list) for module in (fitted, model))
    positions = entry_places(old_keys, new_keys, mapping)
    for new, old in zip(model.draws, fitted.draws, strict=True):
        warm_start_heads(new.heads, old.heads, mapping)
        new.weights[:, positions] = old.weights
        new.feature_probabilities.copy_(old.feature_probabilities)
        new.matches = old.matches
    return ~others(positions, model.draws[0].weights.shape[1])


def refit_in_place(
    model: GLFMModel,
    values: Tensor,
    sample_weight: Tensor,
    frozen_columns: Collection[int],
    is_old: Tensor,
    noise_variance: float | None,
    generator: torch.Generator,
) -> None:
    """Refit each draw's unfrozen weights and its feature probabilities, by stochastic EM.

    The Gibbs sampler integrates all the weights out together, so it cannot freeze some of them.
    ``is_old`` is the mask from ``warm_start_draws``. A ``noise_variance`` replaces the estimate for
    the columns that are not frozen.
    """
    keys = entry_keys(model.draws[0].head_list)
    free = ~(is_old & torch.tensor([column in frozen_columns for column, _ in keys]))
    for _ in range(_EM_ROUNDS):
        if free.any():
            drawn = _draw_features(model, values, generator)
            for draw, features in zip(model.draws, drawn, strict=True):
                _regress(draw, values, sample_weight, features, free, noise_variance)
        for _ in range(_PROBABILITY_STEPS):
            model.refit_probabilities(values, sample_weight)


@torch.no_grad()
def _draw_features(model: GLFMModel, values: Tensor, generator: torch.Generator) -> list[Tensor]:
    """For each draw, one posterior sample of the rows' features, of shape (rows, features)."""
    chunks = [
        [pick_particle(features, log_weights, generator) for _, features, log_weights in particles]
        for _, particles in model.particles(values, generator)
    ]
    return [torch.cat(draw_chunks) for draw_chunks in zip(*chunks, strict=True)]


@torch.enable_grad()
def _regress(
    draw: FeatureDraw,
    values: Tensor,
    sample_weight: Tensor,
    features: Tensor,
    free: Tensor,
    noise_variance: float | None,
) -> None:
    """Move the ``free`` entries' weights and noise towards their posterior mode, given features.

    For noise variances v, and the noise prior's shape a and scale b, L-BFGS minimises

        (‖B‖² / 2 + Σ (a log v + b / v) − Σₙ wₙ log p(xₙ | zₙ)) / Σₙ wₙ.
    """
    masks = list(zip(draw.head_list, free.split(draw.widths), strict=True))
    noises = [(cast(GaussianHead, h).log_noise_variance, mask) for h, mask in masks if h.has_noise]
    if noise_variance is not None:
        for log_variance, mask in noises:
            log_variance.data[mask] = math.log(noise_variance)
        noises = []
    trainable = [(draw.weights, free), *((noise, mask) for noise, mask in noises if mask.any())]
    tensors = [parameter for parameter, _ in trainable]
    optimizer = torch.optim.LBFGS(tensors, max_eval=_MAX_EVALUATIONS, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        total = 0.5 * draw.weights[:, free].square().sum()
        for log_variance, mask in noises:
            penalty = Prior.noise_shape * log_variance + Prior.noise_scale * (-log_variance).exp()
            total = total + penalty[mask].sum()
        for (head, predictor), (_, mask) in zip(draw.predictors(features), masks, strict=True):
            if mask.any():
                log_prob = head.log_prob(values[:, head.columns], predictor).sum(1)
                total = total - sample_weight @ log_prob
        total = total / sample_weight.sum()
        gradients = torch.autograd.grad(total, tensors)
        for (parameter, mask), gradient in zip(trainable, gradients, strict=True):
            parameter.grad = gradient * mask  # L-BFGS then leaves the other entries alone
        return total.detach()

    optimizer.step(loss)
    optimizer.zero_grad()
