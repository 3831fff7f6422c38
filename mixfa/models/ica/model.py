"""The binary ICA model as an nn.Module."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.special import ndtr

from mixfa.heads.discrete import draw_level
from mixfa.models.ica.orthant import Particles, PatternTree, SourceFilter, fixed_shares
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS
from mixfa.utils.distinct import distinct_rows

PROBIT_SCALE = math.sqrt(math.pi / 8)  # with which Φ is close to the logistic function
PARTICLES = 512


class Sources(NamedTuple):
    """The model's numbers. All may share leading dimensions, one entry for each start."""

    mixing: Tensor  # (columns, sources), A
    intercept: Tensor  # (columns,)
    means: Tensor  # (segments, sources)
    log_variances: Tensor  # (segments, sources)

    def of_segments(self, segments: Tensor) -> "Sources":
        own = (part.index_select(-2, segments) for part in (self.means, self.log_variances))
        return Sources(self.mixing, self.intercept, *own)

    def latent_mean(self) -> Tensor:
        """The mean in each segment of q, whose signs are the cells (eq. 3, negated)."""
        return PROBIT_SCALE * (self.intercept[..., None, :] + self.means @ self.mixing.mT)

    def latent_covariance(self) -> Tensor:
        """The covariance of q in each segment (eq. 4)."""
        loadings = PROBIT_SCALE * self.mixing
        scaled = loadings[..., None, :, :] * self.log_variances.exp()[..., None, :]
        products = (scaled.flatten(-3, -2) @ loadings.mT).unflatten(-2, scaled.shape[-3:-1])
        return products + torch.eye(
            loadings.shape[-2], dtype=loadings.dtype, device=loadings.device
        )


class BinaryICAModel(nn.Module):
    """z ~ N(μ_u, diag Σ_u) in segment u, and P(x_j = 1 | z) = Φ(√(π/8) (b + Az)_j).

    Methods take ``values`` of shape (rows, columns + 1): the binary cells, then the segment's
    position. Probabilities are conditional on the segment, and a row whose segment is missing is
    a mixture over all of them.
    """

    segment_shares: Tensor

    def __init__(self, n_columns: int, n_components: int, n_segments: int) -> None:
        super().__init__()
        self.n_components = n_components
        self.mixing = nn.Parameter(torch.zeros(n_columns, n_components, dtype=torch.float64))
        self.intercept = nn.Parameter(self.mixing.new_zeros(n_columns))
        self.source_means = nn.Parameter(self.mixing.new_zeros(n_segments, n_components))
        self.log_source_variances = nn.Parameter(torch.zeros_like(self.source_means))
        self.register_buffer("segment_shares", self.mixing.new_full((n_segments,), 1 / n_segments))

    def weights(self) -> Sources:
        return Sources(self.mixing, self.intercept, self.source_means, self.log_source_variances)

    @torch.no_grad()
    def assign(self, weights: Sources) -> None:
        for parameter, value in zip(self.weights(), weights, strict=True):
            parameter.copy_(value)

    @torch.no_grad()
    def warm_start(
        self,
        fitted: "BinaryICAModel",
        columns: list[int],
        shares: Tensor,
        generator: torch.Generator,
    ) -> None:
        """Take the weights of a model whose columns stand at ``columns``, with its segments first.

        Added segments take their ``shares`` of the rows, and start with the average sources.
        """
        count = len(fitted.segment_shares)
        self.mixing.normal_(0, 0.3, generator=generator)  # at zero the prior's slope is infinite
        self.mixing[columns], self.intercept[columns] = fitted.mixing, fitted.intercept
        self.source_means[:count] = fitted.source_means
        self.log_source_variances[:count] = fitted.log_source_variances
        kept = fitted.segment_shares * (1 - shares[count:].sum())
        self.segment_shares = torch.cat([kept, shares[count:]]).clamp_min(1e-12)

    @torch.no_grad()
    def canonicalise(self) -> None:
        """Give each source mean 0 and mean variance 1, and put the strongest first.

        Its sign makes its means skew to the right, which no recoding of a column can change.
        """
        shares = self.segment_shares
        centre = shares @ self.source_means
        scale = (shares @ self.log_source_variances.exp()).sqrt()
        skew = shares @ ((self.source_means - centre) / scale) ** 3
        # Two equal segments have no skew, and then the first one decides.
        skew = skew + 1e-9 * (self.source_means[0] - centre) / scale
        order = (self.mixing.norm(dim=0) * scale).argsort(descending=True)
        self.change_units(centre, torch.where(skew < 0, -scale, scale), order)

    @torch.no_grad()
    def change_units(self, centre: Tensor, scale: Tensor, order: Tensor) -> None:
        """Make ((z − centre) / scale)[order] the sources, with the same distribution of cells."""
        self.assign(
            Sources(
                (self.mixing * scale)[:, order],
                self.intercept + self.mixing @ centre,
                ((self.source_means - centre) / scale)[:, order],
                (self.log_source_variances - scale.square().log())[:, order],
            )
        )

    def forward(self, values: Tensor) -> Tensor:
        return self.log_prob(values)

    def log_prob(self, values: Tensor) -> Tensor:
        """log P(each row's observed cells | its segment)."""
        return self._summarise(values, lambda particles, _: particles.weights[:, :0])[0]

    def scores(self, values: Tensor) -> Tensor:
        """E[z | each row's observed cells and segment]."""
        return self._summarise(values, lambda p, _: (p.weights[:, None] @ p.means)[:, 0])[1]

    @torch.no_grad()
    def impute(self, values: Tensor) -> Tensor:
        """Fill each gap with its posterior mode."""
        source_filter = self._filter()
        loadings = source_filter.loadings
        spread = (1 + (loadings @ source_filter.covariance * loadings).sum(-1)).sqrt()

        def chance_of_one(particles: Particles, segment: Tensor) -> Tensor:
            centres = source_filter.offset + particles.means @ loadings.T
            return (particles.weights[:, None] @ ndtr(centres / spread[segment, None]))[:, 0]

        gappy = values.isnan().any(1)
        _, chances, segment = self._summarise(values[gappy], chance_of_one)
        guesses = torch.cat([(chances > 0.5).to(values), segment[:, None].to(values)], 1)
        return values.index_put(
            (gappy,), torch.where(values[gappy].isnan(), guesses, values[gappy])
        )

    @torch.no_grad()
    def impute_draws(
        self, values: Tensor, count: int, generator: torch.Generator | None = None
    ) -> Tensor:
        """Joint draws of each row's gaps, of shape (count, rows, columns + 1)."""
        draws = values.repeat(count, 1, 1)
        unknown = values[:, -1].isnan().nonzero().flatten()
        for rows in unknown.split(
            max(1, LARGE_CHUNK_ELEMENTS // (count * len(self.segment_shares)))
        ):
            choices = self._in_every_segment(values[rows])
            odds = (
                self.log_prob(choices).view(-1, len(self.segment_shares))
                + self.segment_shares.log()
            )
            draws[:, rows, -1] = draw_level(odds.softmax(1).expand(count, -1, -1), generator).to(
                draws
            )

        flat = draws.view(-1, values.shape[1])
        gappy = flat.isnan().any(1).nonzero().flatten()
        source_filter = self._filter()
        roots = torch.linalg.cholesky(source_filter.covariance)
        for rows, leaf, particles, _ in self._particles(flat[gappy], source_filter):
            step = LARGE_CHUNK_ELEMENTS // (PARTICLES + self.n_components**2)
            for places, leaves in zip(gappy[rows].split(step), leaf.split(step), strict=True):
                centre = particles.means[leaves, draw_level(particles.weights[leaves], generator)]
                noise = torch.empty_like(centre[..., None]).normal_(generator=generator)
                sources = centre + (roots[flat[places, -1].long()] @ noise)[..., 0]
                known = flat[places, :-1]
                flat[places, :-1] = torch.where(
                    known.isnan(), self._draw_cells(sources, generator), known
                )
        return draws

    @torch.no_grad()
    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        segment = torch.multinomial(self.segment_shares, count, True, generator=generator)
        spread = (0.5 * self.log_source_variances).exp()
        sources = torch.normal(self.source_means[segment], spread[segment], generator=generator)
        return torch.cat([self._draw_cells(sources, generator), segment[:, None].to(sources)], 1)

    def decode(self, sources: Tensor) -> Tensor:
        """The most likely cells and segment at these sources."""
        precision = (-self.log_source_variances).exp()
        offsets = (self.source_means.square() * precision + self.log_source_variances).sum(1)
        base = self.segment_shares.log() - 0.5 * offsets
        segments = [
            (base + z @ (self.source_means * precision).T - 0.5 * z.square() @ precision.T).argmax(
                1
            )
            for z in sources.split(LARGE_CHUNK_ELEMENTS // len(base))
        ]
        cells = self.intercept + sources @ self.mixing.T > 0
        return torch.cat([cells, torch.cat(segments)[:, None]], 1).to(sources)

    def _draw_cells(self, sources: Tensor, generator: torch.Generator | None) -> Tensor:
        centre = PROBIT_SCALE * (self.intercept + sources @ self.mixing.T)
        return (centre > torch.empty_like(centre).normal_(generator=generator)).to(centre)

    def _filter(self) -> SourceFilter:
        offset, loadings = PROBIT_SCALE * self.intercept, PROBIT_SCALE * self.mixing
        return SourceFilter.build(
            offset, loadings, self.source_means, self.log_source_variances.exp()
        )

    def _particles(
        self, values: Tensor, source_filter: SourceFilter
    ) -> Iterator[tuple[Tensor, Tensor, Particles, Tensor]]:
        """For chunks of rows with known segments: their numbers and leaves, and each leaf's
        particles and segment."""
        codes = torch.cat([values[:, -1:], values[:, :-1].nan_to_num(2.0)], 1).long()
        examples, which = distinct_rows(codes)  # sorted, so that a chunk's rows share prefixes
        which, order = which.sort()
        shares = fixed_shares(PARTICLES, len(self.mixing), values)
        step = max(1, LARGE_CHUNK_ELEMENTS // (PARTICLES * (len(self.mixing) + 8)))
        firsts = torch.arange(0, len(examples) + step, step, device=values.device)
        edges = torch.searchsorted(which, firsts).tolist()
        for first, start, stop in zip(firsts.tolist(), edges, edges[1:], strict=False):
            rows = values[examples[first : first + step]]
            tree = PatternTree.grow(rows[:, :-1], rows[:, -1].long())
            leaf = tree.leaf[which[start:stop] - first]
            yield order[start:stop], leaf, source_filter.run(tree, shares), tree.levels[-1].segment

    def _summarise(
        self, values: Tensor, statistic: Callable[[Particles, Tensor], Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's log-probability, posterior mean of a statistic, and likeliest segment."""
        source_filter = self._filter()

        def given_segments(rows: Tensor) -> Tensor:
            if not len(rows):  # run one empty row, for the statistic's width
                return given_segments(values.new_zeros(1, values.shape[1]))[:0]
            numbers, parts = [], []
            for chunk, leaf, particles, segment in self._particles(rows, source_filter):
                numbers.append(chunk)
                found = particles.log_prob[:, None], statistic(particles, segment), segment[:, None]
                parts.append(torch.cat(found, 1)[leaf])
            return torch.cat(parts)[torch.cat(numbers).argsort()]

        unknown, segments = values[:, -1].isnan(), len(self.segment_shares)
        known = given_segments(values[~unknown])
        result = known.new_zeros(len(values), known.shape[1]).index_put((~unknown,), known)
        step = max(1, LARGE_CHUNK_ELEMENTS // (segments * values.shape[1]))
        for rows in unknown.nonzero().flatten().split(step) if unknown.any() else []:
            each = given_segments(self._in_every_segment(values[rows])).unflatten(0, (-1, segments))
            odds = each[..., 0] + self.segment_shares.log()
            mean = (odds.softmax(1)[:, None] @ each[..., 1:-1])[:, 0]
            mixed = torch.cat([odds.logsumexp(1, keepdim=True), mean, odds.argmax(1, True)], 1)
            result = result.index_put((rows,), mixed)
        return result[:, 0], result[:, 1:-1], result[:, -1].long()

    def _in_every_segment(self, values: Tensor) -> Tensor:
        segments = torch.arange(len(self.segment_shares), device=values.device).repeat(len(values))
        cells = values[:, :-1].repeat_interleave(len(self.segment_shares), 0)
        return torch.cat([cells, segments[:, None].to(cells)], 1)


def identifiability_margin(n_columns: int, n_components: int, n_segments: int) -> int:
    """Statistics minus unknowns, as in the paper's Table 1, for any number of sources.

    Each segment gives the means, variances and covariances of q. It costs the sources' means and
    variances and a scale for each column, and the mixing matrix is paid for once.
    """
    statistics = n_segments * (n_columns * (n_columns - 1) // 2 + 2 * n_columns)
    return statistics - n_columns * n_components - n_segments * (2 * n_components + n_columns)
