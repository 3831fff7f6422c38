"""The GLFM module: predictions averaged over the draws that the chains kept."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from mixfa.heads import ContinuousHead, Head
from mixfa.heads.base import average
from mixfa.heads.gaussian import GaussianHead
from mixfa.models.glfm.cells import read_cells
from mixfa.models.glfm.draw import FeatureDraw
from mixfa.utils.chunks import row_slices
from mixfa_kernels.threads import on_threads

_MOST_ENUMERATED_PATTERNS = 2048  # over all the draws
_FEWEST_RUNS = 48  # annealing runs for each row, over all the draws
_REFERENCE_RUNS = 16
_ROWS_PER_CHUNK = 8192

# A draw, features of shape (particles, rows or 1, features), and log-weights that sum to p(row).
Particles = tuple[FeatureDraw, Tensor, Tensor]


class GLFMModel(nn.Module):
    """The first draw is the reference, whose features are the ones with names.

    Few features are summed over exactly. Many are annealed, with each row's random numbers seeded
    from its own cells.
    """

    def __init__(self, heads: Mapping[str, Head], n_features: Sequence[int]) -> None:
        super().__init__()
        self.kept = nn.ModuleList(
            FeatureDraw(copy.deepcopy(heads), count, n_features[0]) for count in n_features
        )
        self.patterns = sum(2**count for count in n_features)

    @property
    def draws(self) -> list[FeatureDraw]:
        return cast(list[FeatureDraw], list(self.kept))

    @property
    def is_exact(self) -> bool:
        return self.patterns <= _MOST_ENUMERATED_PATTERNS

    def particles(
        self, values: Tensor, generator: torch.Generator | None = None, reference_runs: int = 0
    ) -> Iterator[tuple[slice, list[Particles]]]:
        """Each draw's particles, chunk by chunk. A generator replaces the rows' own seeds."""
        width = self.draws[0].weights.shape[1]
        if self.is_exact:
            for rows in row_slices(len(values), self.patterns * width // len(self.draws), 2**20):
                yield rows, [(draw, *draw.enumerate(values[rows])) for draw in self.draws]
            return
        from mixfa.models.glfm.anneal import content_seeds

        runs = math.ceil(_FEWEST_RUNS / len(self.draws))
        for rows in row_slices(len(values), runs * width + 2**21 // _ROWS_PER_CHUNK):
            part = values[rows].detach()
            if generator is None:
                seeds = content_seeds(read_cells(self.draws[0].parts, part))
            else:
                seeds = torch.randint(
                    2**62, part.shape[:1], generator=generator, device=part.device
                ).numpy(force=True)

            def anneal(index: int, part: Tensor = part, seeds: np.ndarray = seeds) -> Particles:
                draw, count = self.draws[index], max(runs, 0 if index else reference_runs)
                run = draw.annealer(part, seeds)
                features, logs = zip(
                    *(run(index << 20 | number) for number in range(count)), strict=True
                )
                return draw, torch.stack(features), torch.stack(logs) - math.log(count)

            yield rows, on_threads(anneal, range(len(self.draws)))

    def forward(self, values: Tensor) -> Tensor:
        return self.log_prob(values)

    def log_prob(self, values: Tensor) -> Tensor:
        results = []
        for rows, particles in self.particles(values):
            totals = []
            for draw, features, logs in particles:
                if torch.is_grad_enabled() and not self.is_exact:
                    # Fisher's identity: the gradient is that of the likelihood at the particles.
                    likelihood = draw.cell_log_prob(values[rows], features).sum(2)
                    logs = logs + (likelihood - likelihood.detach())
                totals.append(logs.logsumexp(0))
            results.append(torch.stack(totals).logsumexp(0) - math.log(len(totals)))
        return torch.cat(results)

    @torch.no_grad()
    def expectation(
        self, values: Tensor, function: Callable[[FeatureDraw, Tensor, slice], Tensor]
    ) -> Tensor:
        """The posterior mean of (draw, features, rows) → (particles, rows or 1, anything).

        The draws count alike: one row says too little about them to be worth the noise.
        """
        results = []
        for rows, particles in self.particles(values):
            means = [average(function(d, z, rows), logs.softmax(0)) for d, z, logs in particles]
            results.append(torch.stack(means).mean(0))
        return torch.cat(results)

    @torch.no_grad()
    def scores(self, values: Tensor) -> Tensor:
        """The probability of each of the reference's features, over the draws that have it too."""
        results = []
        for _, particles in self.particles(values, reference_runs=_REFERENCE_RUNS):
            total = count = values.new_zeros(())
            for draw, features, logs in particles:
                own = nn.functional.pad(average(features.to(logs.dtype), logs.softmax(0)), (1, 0))
                matched = own[:, draw.matches.abs()]
                weight = (draw.matches != 0) * (1 if self.is_exact else len(logs))
                total = total + weight * torch.where(draw.matches < 0, 1 - matched, matched)
                count = count + weight
            results.append(total / count)
        return torch.cat(results)

    @torch.no_grad()
    def refit_shares(self, values: Tensor, weights: Tensor) -> None:
        """One EM step for each draw's shares, with the old ones counting as one more row."""
        totals = [draw.shares.clone() for draw in self.draws]
        for rows, particles in self.particles(values):
            for total, (_, features, logs) in zip(totals, particles, strict=True):
                total += weights[rows] @ average(features.to(logs.dtype), logs.softmax(0))
        for draw, total in zip(self.draws, totals, strict=True):
            draw.shares = total / (weights.sum() + 1)

    def decode(self, scores: Tensor) -> Tensor:
        draw = self.draws[0]
        parts = [scores[rows] for rows in row_slices(len(scores), 64 * draw.weights.shape[1])]
        return torch.cat(
            [draw.join([h.predict(own) for h, own in draw.predictors(p)]) for p in parts]
        )

    @torch.no_grad()
    def impute(self, values: Tensor) -> Tensor:
        filled, holed, reference = (
            values.clone(),
            values.isnan().any(1).nonzero()[:, 0],
            self.draws[0],
        )
        for rows, particles in self.particles(values[holed]):
            part = values[holed[rows]]
            for index, head in enumerate(reference.parts):
                needed = part[:, head.columns].isnan().any(1)
                if not needed.any():
                    continue
                total = values.new_zeros(())
                for draw, features, logs in particles:
                    own = features if self.is_exact else features[:, needed]
                    summary = _summary(*list(draw.predictors(own))[index])
                    total = total + average(summary, logs[:, needed].softmax(0)) / len(particles)
                filled[holed[rows][needed, None], head.columns] = _decide(head, total)
        return torch.where(values.isnan(), filled, values)

    @torch.no_grad()
    def impute_draws(self, values: Tensor, n_draws: int, generator: torch.Generator) -> Tensor:
        """Each table comes from one kept draw, so the tables differ in the weights as well."""
        tables, holed = values.repeat(n_draws, 1, 1), values.isnan().any(1).nonzero()[:, 0]
        order = torch.randperm(len(self.draws), generator=generator, device=values.device).tolist()
        for start in range(0, n_draws, len(order)):
            for rows, particles in self.particles(values[holed], generator):
                for table, index in zip(tables[start:], order, strict=False):
                    draw, features, logs = particles[index]
                    chosen = pick_particle(features, logs, generator)
                    table[holed[rows]] = _complete(draw, table[holed[rows]], chosen, generator)
        return tables

    @torch.no_grad()
    def sample(self, n_rows: int, generator: torch.Generator) -> Tensor:
        weights = self.draws[0].weights
        table = weights.new_full(
            (n_rows, sum(len(h.columns) for h in self.draws[0].parts)), torch.nan
        )
        owners = torch.randint(len(self.draws), (n_rows,), generator=generator, device=table.device)
        for index, draw in enumerate(self.draws):
            own = (owners == index).nonzero()[:, 0]
            for rows in (own[part] for part in row_slices(len(own), weights.shape[1])):
                features = torch.bernoulli(draw.shares.expand(len(rows), -1), generator=generator)
                table[rows] = _complete(draw, table[rows], features, generator)
        return table


def pick_particle(features: Tensor, logs: Tensor, generator: torch.Generator) -> Tensor:
    """One for each row, in proportion to the weights."""
    picks = logs.softmax(0).T.multinomial(1, generator=generator)[:, 0]
    return features.expand(-1, len(picks), -1)[picks, torch.arange(len(picks), device=picks.device)]


def _complete(
    draw: FeatureDraw, values: Tensor, features: Tensor, generator: torch.Generator
) -> Tensor:
    parts = draw.predictors(features)
    return draw.join(
        [head.complete(values[:, head.columns], own, generator) for head, own in parts]
    )


def _summary(head: Head, predictor: Tensor) -> Tensor:
    """What must be averaged to make the best guess: the mean, or the levels' probabilities."""
    if isinstance(head, ContinuousHead):
        return head.mean(predictor)
    return head.probabilities(predictor)  # type: ignore[operator]


def _decide(head: Head, summary: Tensor) -> Tensor:
    if isinstance(head, ContinuousHead):
        return head.nearest_valid(summary)
    return head.decide(summary)  # type: ignore[operator]


def bin_probabilities(
    draw: FeatureDraw, features: Tensor, column: int, edges: Tensor | None
) -> Tensor:
    """A column's distribution: over its levels, or over the bins (−∞, e₀], (e₀, e₁], …, (eₙ, ∞)."""
    head, predictor = next(part for part in draw.predictors(features) if column in part[0].columns)
    place = head.columns.tolist().index(column)
    if edges is None:
        return _summary(head, predictor).split(list(head.levels), -1)[place]
    assert isinstance(head, GaussianHead)
    location, spread = head.warped_normal(predictor)
    limits = head.warped_at_most(edges[:, None].expand(-1, len(head.columns)))[:, place]
    below = torch.special.ndtr((limits - location[..., place, None]) / spread[place])
    return nn.functional.pad(below, (0, 1), value=1.0) - nn.functional.pad(below, (1, 0))
