"""The GLFM module: predictions averaged over the draws that the chains kept."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from mixfa.heads import ArgmaxHead, Head, ProbitHead
from mixfa.heads.argmax import top_probabilities
from mixfa.heads.base import average
from mixfa.heads.gaussian import GaussianHead
from mixfa.models.glfm.cells import read_cells
from mixfa.models.glfm.draw import FeatureDraw
from mixfa.utils.chunks import map_rows, row_slices
from mixfa.utils.progress import tracked
from mixfa_kernels.threads import on_threads

_MAX_ENUMERATED_PATTERNS = 2048  # over all the draws
_MIN_RUNS = 48  # annealing runs per row, over all the draws
_REFERENCE_RUNS = 16  # runs per row in ``scores``, over the draws with all reported features
_N_AVERAGED_SWEEPS = 12  # Gibbs sweeps that ``scores`` averages after each run
_ROWS_PER_CHUNK = 8192
_LEVELS_PER_CHUNK = 4096  # in a quadrature, so that its nodes stay in the processor's cache
_N_PRIOR_POINTS, _MIN_PRIOR_POINTS = 256, 8  # Sobol points over all draws, and at least per draw

# A draw, features of shape (particles, rows or 1, features), and log-weights of shape
# (particles, rows). The weights sum to p(row | draw), or to an unbiased estimate of it.
Particles = tuple[FeatureDraw, Tensor, Tensor]


class GLFMModel(nn.Module):
    """The posterior predictive distribution: the mean over draws s of Σ_z p(z | s) p(x | z, s).

    With few features the sum over z is exact. Otherwise it is estimated by annealed importance
    sampling, with each row's random numbers seeded from its cells. The reported features are those
    on which the draws agree. The first draw, the reference, has them all, and may have more.

    Parameters
    ----------
    heads : mapping of str to Head
        The observation models, of which each draw gets a copy.
    n_features : sequence of int
        The number of features in each draw.
    n_reported : int, optional
        The number of reported features. By default they are all those of the reference.
    n_complete : int, default=1
        The number of leading draws that have all the reported features. The features' shares and
        effects are summarised over these draws.
    by_inversion : bool, default=False
        Whether annealing draws truncated normals by inverting their CDF. A model from a file of
        format 1 or 2 uses the slower rejection sampling, so that its results do not change.
    """

    def __init__(
        self,
        heads: Mapping[str, Head],
        n_features: Sequence[int],
        n_reported: int | None = None,
        n_complete: int = 1,
        by_inversion: bool = False,
    ) -> None:
        super().__init__()
        self.n_reported = n_features[0] if n_reported is None else n_reported
        self.n_complete, self.by_inversion = n_complete, by_inversion
        # "kept" is a key in model files.
        self.kept = nn.ModuleList(
            FeatureDraw(copy.deepcopy(heads), count, self.n_reported) for count in n_features
        )

    @classmethod
    def from_draws(cls, draws: Sequence[FeatureDraw], n_complete: int) -> Self:
        """Hold these draws, whose ``matches`` are set."""
        model = cls({}, [], len(draws[0].matches), n_complete, by_inversion=True)
        model.kept.extend(draws)
        return model

    @property
    def n_patterns(self) -> int:
        """The number of combinations of features, summed over the draws."""
        return sum(2**draw.n_features for draw in self.draws)

    @property
    def draws(self) -> list[FeatureDraw]:
        """The kept posterior draws, with the reference first."""
        return cast(list[FeatureDraw], list(self.kept))

    @property
    def is_exact(self) -> bool:
        """Whether the features are enumerated, and not sampled."""
        return self.n_patterns <= _MAX_ENUMERATED_PATTERNS

    def particles(
        self, values: Tensor, generator: torch.Generator | None = None, for_scores: bool = False
    ) -> Iterator[tuple[slice, list[Particles]]]:
        """Yield each chunk of rows, with every draw's weighted particles for those rows.

        If a generator is given, it seeds the annealing in place of the rows' cells. With
        ``for_scores``, a particle may hold the features' probabilities in place of their values.
        """
        width = self.draws[0].weights.shape[1]
        if self.is_exact:
            per_row = self.n_patterns * width // len(self.draws)
            for rows in tracked(row_slices(len(values), per_row, 2**20)):
                yield rows, [(draw, *draw.enumerate(values[rows])) for draw in self.draws]
            return
        from mixfa.models.glfm.anneal import content_seeds

        runs = math.ceil(_MIN_RUNS / len(self.draws))
        complete_runs = max(runs, for_scores * math.ceil(_REFERENCE_RUNS / self.n_complete))
        # A model saved in file format 1 has one complete draw, and its scores must not change.
        n_averaged = _N_AVERAGED_SWEEPS if for_scores and self.n_complete > 1 else 0
        for rows in tracked(row_slices(len(values), runs * width + 2**21 // _ROWS_PER_CHUNK)):
            chunk = values[rows].detach()
            if generator is None:
                seeds = content_seeds(read_cells(self.draws[0].head_list, chunk))
            else:
                seeds = torch.randint(
                    2**62, chunk.shape[:1], generator=generator, device=chunk.device
                ).numpy(force=True)

            def anneal(index: int, chunk: Tensor = chunk, seeds: np.ndarray = seeds) -> Particles:
                draw, count = self.draws[index], complete_runs if index < self.n_complete else runs
                numbers = [index << 20 | number for number in range(count)]
                features, log_weights = draw.anneal(
                    chunk, seeds, numbers, n_averaged, self.by_inversion
                )
                return draw, features, log_weights - math.log(count)

            yield rows, on_threads(anneal, range(len(self.draws)))

    def forward(self, values: Tensor) -> Tensor:
        return self.log_prob(values)

    def log_prob(self, values: Tensor) -> Tensor:
        """log p(each row's observed cells), of shape (rows,)."""
        results = []
        for rows, particles in self.particles(values):
            totals = []
            for draw, features, log_weights in particles:
                if torch.is_grad_enabled() and not self.is_exact:
                    # Fisher's identity: ∇ log p(x) is the posterior mean of ∇ log p(x | z).
                    likelihood = draw.cell_log_prob(values[rows], features).sum(2)
                    log_weights = log_weights + (likelihood - likelihood.detach())
                totals.append(log_weights.logsumexp(0))
            results.append(torch.stack(totals).logsumexp(0) - math.log(len(totals)))
        return torch.cat(results)

    @torch.no_grad()
    def expectation(
        self, values: Tensor, function: Callable[[FeatureDraw, Tensor, slice], Tensor]
    ) -> Tensor:
        """The posterior mean of a function of the features, of shape (rows, outputs).

        ``function`` maps (draw, features, rows) to (particles, rows or 1, outputs). The draws are
        weighted equally: reweighting them by one row's likelihood would add mostly noise.
        """
        results = []
        for rows, particles in self.particles(values):
            means = [
                average(function(draw, features, rows), log_weights.softmax(0))
                for draw, features, log_weights in particles
            ]
            results.append(torch.stack(means).mean(0))
        return torch.cat(results)

    @torch.no_grad()
    def scores(self, values: Tensor) -> Tensor:
        """P(feature | row) for the reported features, of shape (rows, features).

        Each is averaged over the draws that have a matching feature, in proportion to their
        annealing runs.
        """
        results = []
        for _, particles in self.particles(values, for_scores=True):
            total = count = values.new_zeros(())
            for draw, features, log_weights in particles:
                means = average(features.to(log_weights.dtype), log_weights.softmax(0))
                matched = nn.functional.pad(means, (1, 0))[:, draw.matches.abs()]
                weight = (draw.matches != 0) * (1 if self.is_exact else len(log_weights))
                total = total + weight * torch.where(draw.matches < 0, 1 - matched, matched)
                count = count + weight
            results.append(total / count)
        return torch.cat(results)

    @torch.no_grad()
    def refit_probabilities(self, values: Tensor, sample_weight: Tensor) -> None:
        """Take one EM step for each draw's feature probabilities π.

        The old probabilities count as one more row: π ← (π + Σₙ wₙ E[zₙ | xₙ]) / (1 + Σₙ wₙ).
        """
        totals = [draw.feature_probabilities.clone() for draw in self.draws]
        for rows, particles in self.particles(values):
            for total, (_, features, log_weights) in zip(totals, particles, strict=True):
                total += sample_weight[rows] @ average(features, log_weights.softmax(0))
        for draw, total in zip(self.draws, totals, strict=True):
            # If every row has a feature, rounding can take its probability past 1.
            probabilities = (total / (sample_weight.sum() + 1)).clamp_max(1 - 1e-12)
            draw.feature_probabilities.copy_(probabilities)

    @property
    def stability(self) -> Tensor:
        """The proportion of the draws that have each reported feature, of shape (features,)."""
        return torch.stack([draw.matches != 0 for draw in self.draws]).double().mean(0)

    @property
    def shares(self) -> Tensor:
        """Each reported feature's prior probability, of shape (features,).

        It is the median over the draws, which is robust to one chain stuck in a poor mode.
        """
        by_draw = []
        for draw in self.draws[: self.n_complete]:
            matched = draw.feature_probabilities[draw.matches.abs() - 1]
            by_draw.append(torch.where(draw.matches < 0, 1 - matched, matched))
        return torch.stack(by_draw).median(0).values

    @torch.no_grad()
    def effects(self) -> Tensor:
        """The reported features' median weights in noise standard deviations, (features, D)."""
        by_draw = [
            draw.matches.sign()[:, None] * draw.effects()[draw.matches.abs() - 1]
            for draw in self.draws[: self.n_complete]
        ]
        return self.draws[0].centred(torch.stack(by_draw).median(0).values)

    @torch.no_grad()
    def pattern_probabilities(self, patterns: Tensor, column: int, edges: Tensor | None) -> Tensor:
        """A column's distribution under each pattern of the reported features.

        ``patterns`` is (patterns, features), and the result (patterns, levels or bins). A draw's
        other features are integrated out under their prior, by quasi-Monte Carlo.
        """
        by_draw = []
        for number, draw in enumerate(self.draws[: self.n_complete]):
            others = draw.feature_probabilities[None]
            if draw.n_features > self.n_reported:
                engine = torch.quasirandom.SobolEngine(draw.n_features, scramble=True, seed=number)
                points = engine.draw(max(_MIN_PRIOR_POINTS, _N_PRIOR_POINTS // self.n_complete))
                others = (points.to(others) < others).to(others.dtype)
            features = draw.from_reported(patterns[:, None], others)
            by_draw.append(bin_probabilities(draw, features, column, edges).mean(1))
        return torch.stack(by_draw).mean(0)

    def decode(self, scores: Tensor) -> Tensor:
        """The reference draw's prediction, (rows, columns), for the reported features."""
        draw = self.draws[0]

        def predict(reported: Tensor) -> Tensor:
            features = draw.from_reported(reported, draw.feature_probabilities)
            return draw.map_heads(lambda head, predictor: head.predict(predictor), features)

        return map_rows(predict, scores, 64 * draw.weights.shape[1])

    @torch.no_grad()
    def impute(self, values: Tensor) -> Tensor:
        """Fill each missing cell with its posterior predictive mean, median or mode."""
        filled, reference = values.clone(), self.draws[0]
        incomplete = values.isnan().any(1).nonzero()[:, 0]
        for rows, particles in self.particles(values[incomplete]):
            chunk = values[incomplete[rows]]
            for index, head in enumerate(reference.head_list):
                gaps = chunk[:, head.columns].isnan()
                if not (needed := gaps.any(1)).any():
                    continue
                total = values.new_zeros(())
                for draw, features, log_weights in particles:
                    needed_features = features if self.is_exact else features[:, needed]
                    draw_head, predictor = list(draw.predictors(needed_features))[index]
                    weights = log_weights[:, needed].softmax(0)
                    mean = mean_summary(draw_head, predictor, weights, gaps[needed])
                    total = total + mean / len(particles)
                filled[incomplete[rows][needed, None], head.columns] = _decide(head, total)
        return torch.where(values.isnan(), filled, values)

    @torch.no_grad()
    def impute_draws(
        self, values: Tensor, n_draws: int, generator: torch.Generator | None
    ) -> Tensor:
        """Draw the missing cells, giving (n_draws, rows, columns).

        Each table comes from one kept draw, so the tables reflect the weights' uncertainty too.
        """
        tables, incomplete = values.repeat(n_draws, 1, 1), values.isnan().any(1).nonzero()[:, 0]
        order = torch.randperm(len(self.draws), generator=generator, device=values.device).tolist()
        for start in range(0, n_draws, len(order)):
            for chunk, particles in self.particles(values[incomplete], generator):
                rows = incomplete[chunk]
                for table, index in zip(tables[start:], order, strict=False):
                    draw, features, log_weights = particles[index]
                    chosen = pick_particle(features, log_weights, generator)
                    table[rows] = _complete(draw, table[rows], chosen, generator)
        return tables

    @torch.no_grad()
    def sample(self, n_rows: int, generator: torch.Generator | None) -> Tensor:
        """Draw synthetic rows, each from a random kept draw, giving (n_rows, columns)."""
        weights, heads = self.draws[0].weights, self.draws[0].head_list
        table = weights.new_full((n_rows, sum(len(head.columns) for head in heads)), torch.nan)
        draw_of_row = torch.randint(
            len(self.draws), (n_rows,), generator=generator, device=table.device
        )
        for index, draw in enumerate(self.draws):
            assigned = (draw_of_row == index).nonzero()[:, 0]
            for rows in (assigned[chunk] for chunk in row_slices(len(assigned), weights.shape[1])):
                probabilities = draw.feature_probabilities.expand(len(rows), -1)
                features = torch.bernoulli(probabilities, generator=generator)
                table[rows] = _complete(draw, table[rows], features, generator)
        return table


def pick_particle(
    features: Tensor, log_weights: Tensor, generator: torch.Generator | None
) -> Tensor:
    """Draw one particle per row in proportion to the weights, giving (rows, features)."""
    indices = log_weights.softmax(0).T.multinomial(1, generator=generator)[:, 0]
    rows = torch.arange(len(indices), device=indices.device)
    return features.expand(-1, len(indices), -1)[indices, rows]


def _complete(
    draw: FeatureDraw, values: Tensor, features: Tensor, generator: torch.Generator | None
) -> Tensor:
    """Draw the missing cells of ``values`` given the features."""
    return draw.map_heads(
        lambda head, part: head.complete(values[:, head.columns], part, generator), features
    )


def cell_summary(head: Head, predictor: Tensor) -> Tensor:
    """What is averaged over the posterior to predict a cell: its mean, or level probabilities."""
    if head.cell_support == "numbers":
        return cast(GaussianHead, head).mean(predictor)
    return cast(ProbitHead | ArgmaxHead, head).probabilities(predictor)


def mean_summary(head: Head, predictor: Tensor, weights: Tensor, needed: Tensor) -> Tensor:
    """Average ``cell_summary`` over particles, whose ``weights`` are (particles, rows).

    ``predictor`` is (particles, rows or 1, entries). A categorical cell takes a quadrature for each
    level, so it gets zeros unless the (rows, columns) mask ``needed`` marks it.
    """
    if head.cell_support != "unordered levels" or predictor.shape[1] == 1:
        return average(cell_summary(head, predictor), weights)
    means = cast(ArgmaxHead, head).intercept + predictor
    result = means.new_zeros(means.shape[1:])
    blocks = means.split(head.widths, 2), result.split(head.widths, 1), needed.T
    for column_means, column_result, is_needed in zip(*blocks, strict=True):
        rows = is_needed.nonzero()[:, 0]
        for part in row_slices(len(rows), column_means[:, 0].numel(), _LEVELS_PER_CHUNK):
            probabilities = top_probabilities(column_means[:, rows[part]])
            column_result[rows[part]] = average(probabilities, weights[:, rows[part]])
    return result


def _decide(head: Head, summary: Tensor) -> Tensor:
    """The prediction from an averaged ``cell_summary``."""
    if head.cell_support == "numbers":
        return cast(GaussianHead, head).nearest_valid(summary)
    return cast(ProbitHead | ArgmaxHead, head).decide(summary)


def bin_probabilities(
    draw: FeatureDraw, features: Tensor, column: int, edges: Tensor | None
) -> Tensor:
    """A column's distribution given features of shape (..., K), as (..., levels or bins).

    The bins of a numeric column are (−∞, e₀], (e₀, e₁], …, (eₙ, ∞). Their probabilities are the
    differences of Φ((warp(e) − mean) / std).
    """
    head, predictor = next(pair for pair in draw.predictors(features) if column in pair[0].columns)
    position = head.columns.tolist().index(column)
    if edges is None:
        return cell_summary(head, predictor).split(list(head.levels), -1)[position]
    head = cast(GaussianHead, head)
    mean, std = head.warped_normal(predictor)
    limits = head.warped_at_most(edges[:, None].expand(-1, len(head.columns)))[:, position]
    cdf = torch.special.ndtr((limits - mean[..., position, None]) / std[position])
    return nn.functional.pad(cdf, (0, 1), value=1.0) - nn.functional.pad(cdf, (1, 0))
