"""Summaries of the chains' draws: the stable features, and how much their predictions differ."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mixfa.heads.base import average
from mixfa.models.glfm.consensus import SharedFeature, shared_features
from mixfa.models.glfm.draw import FeatureDraw
from mixfa.models.glfm.model import GLFMModel, mean_summary, pick_particle
from mixfa.utils.progress import phase
from mixfa_kernels.threads import on_threads

_MAX_ROWS, _MAX_PREDICTED_ROWS = 600, 200
_N_RUNS = 6  # annealing runs for each row and draw
_HIDDEN_FRACTION = 0.25
_MAX_PATTERNS = 50
_MIN_SHARE = 0.005  # a rarer feature only describes a few outliers
_SEED = 0  # fixed, since the draws themselves are already random


@dataclass(frozen=True)
class Consensus:
    """What the draws agree on.

    Attributes
    ----------
    features : list of SharedFeature
        The features to report, the most frequent first. The first draw of ``order`` has them all.
    order : list of int
        The draws, starting with the ``n_complete`` that have all those features.
    patterns : dict
        The proportion of rows with each frequent combination of the features, written as "0100".
    """

    features: list[SharedFeature]
    order: list[int]
    n_complete: int
    patterns: dict[str, float]


@phase("matching the draws' features")
@torch.no_grad()
def find_consensus(
    draws: Sequence[FeatureDraw], values: Tensor, n_pinned: int, min_stability: float, orient: bool
) -> Consensus:
    """Match the draws' features, and keep those that more than ``min_stability`` of them have.

    If there are none, keep those of the most typical draw. ``values`` has the rows that are not
    pinned, in a canonical order. With ``orient``, each feature marks the minority of the rows.
    """
    rows, generator = _evenly_spaced(values, _MAX_ROWS), torch.Generator().manual_seed(_SEED)
    particles = on_threads(lambda i: _particles(i, draws[i], rows, _N_RUNS), range(len(draws)))
    by_draw = [average(z, logs.softmax(0)).T.numpy() for z, logs in particles]
    found = shared_features(by_draw)
    if orient:
        found = [feature.complement() if feature.share > 0.5 else feature for feature in found]
    stable = [f for f in found if f.stability > min_stability and f.share >= _MIN_SHARE]

    def typicality(draw: int) -> tuple[float, float]:
        """Rank a draw by the stable features it has, then by their closeness to the means."""
        if not stable:
            return 0.0, sum(f.stability * f.share for f in found if f.matches[draw])
        present = [feature for feature in stable if feature.matches[draw]]
        distance = sum(feature.distance_of(draw, by_draw[draw]) for feature in present)
        return sum(feature.stability for feature in present), -distance

    order = sorted(range(len(draws)), key=typicality, reverse=True)
    features = [feature for feature in stable or found if feature.matches[order[0]]]
    features.sort(key=lambda feature: -feature.share)
    matches = np.array([f.matches for f in features], int).reshape(-1, len(draws)).T
    complete = [draw for draw in order if matches[draw].all()]

    counts = Counter[str]()
    for draw in complete:
        bits = pick_particle(*particles[draw], generator).numpy()[:, np.abs(matches[draw]) - 1]
        counts.update("".join(map(str, row)) for row in (bits ^ (matches[draw] < 0)).tolist())
    free_fraction = len(values) / (len(values) + n_pinned)
    total = counts.total()
    shares = {key: free_fraction * count / total for key, count in counts.items()}
    if n_pinned:
        none = "0" * len(features)
        shares[none] = shares.get(none, 0.0) + 1 - free_fraction
    frequent = sorted(shares.items(), key=lambda item: -item[1])[:_MAX_PATTERNS]
    order = complete + [draw for draw in order if draw not in complete]
    return Consensus(features, order, len(complete), dict(frequent))


@phase("comparing the chains' predictions")
@torch.no_grad()
def prediction_error(model: GLFMModel, chain_of_draw: Sequence[int], values: Tensor) -> float:
    """Estimate how much a prediction would change with another seed, from its spread over chains.

    Some cells of some rows are hidden. Each chain predicts them: the mean of a number, and each
    level's probability otherwise. The result is the root mean square of the standard error over
    chains, in units of the column's standard deviation.
    """
    chains = torch.tensor(chain_of_draw)
    if len(chains.unique()) < 2:
        return math.nan
    rows = _evenly_spaced(values, _MAX_PREDICTED_ROWS)
    noise = torch.rand(rows.shape, generator=torch.Generator().manual_seed(_SEED))
    is_hidden = (noise < _HIDDEN_FRACTION) | rows.isnan()
    masked = rows.masked_fill(is_hidden, torch.nan)

    def predict(number: int) -> list[Tensor]:
        """Return one draw's predictions by head, each of shape (rows, columns or levels)."""
        draw = model.draws[number]
        features, log_weights = _particles(number, draw, masked, 2)
        return [
            mean_summary(head, predictor, log_weights.softmax(0), is_hidden[:, head.columns])
            for head, predictor in draw.predictors(features)
        ]

    variances = []
    by_head = zip(*on_threads(predict, range(len(chains))), strict=True)
    for head, predictions in zip(model.draws[0].head_list, by_head, strict=True):
        by_draw = torch.stack(predictions)
        by_chain = torch.stack([by_draw[chains == chain].mean(0) for chain in chains.unique()])
        squared_errors = by_chain.var(0) / len(by_chain)
        if head.cell_support == "numbers":
            cells = values[:, head.columns]
            squared_errors /= (cells - cells.nanmean(0)).square().nanmean(0)
        else:  # relative to the variance of the levels' indicators
            margins = [p / p.sum() for p in by_draw.sum((0, 1)).split(list(head.levels))]
            blocks = zip(squared_errors.split(list(head.levels), 1), margins, strict=True)
            squared_errors = torch.stack([e.sum(1) / (p * (1 - p)).sum() for e, p in blocks], 1)
        variances.append(squared_errors[is_hidden[:, head.columns]])
    # A column that is constant in the fine-tuning rows has no variance to divide by.
    return float(torch.cat(variances).nan_to_num(0, 0).mean().sqrt())


def _evenly_spaced(values: Tensor, most: int) -> Tensor:
    return values[torch.linspace(0, len(values) - 1, min(most, len(values))).round().long()]


def _particles(number: int, draw: FeatureDraw, rows: Tensor, n_runs: int) -> tuple[Tensor, Tensor]:
    """Features of shape (runs, rows, features), and their log-weights, (runs, rows)."""
    # Draws must not share their random numbers, or their errors would match too.
    return draw.anneal(rows, (number << 32) + np.arange(len(rows)), range(n_runs))
