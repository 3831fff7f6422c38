"""The binary ICA model as an nn.Module."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from mixfa.heads.blocks import draw_level
from mixfa.heads.link import ProbitLinkHead
from mixfa.models.ica.orthant import Particles, PatternTree, SourceFilter, sobol_uniforms
from mixfa.models.ica.sources import Sources
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS, map_rows, rows_per_chunk
from mixfa.utils.distinct import distinct_rows

N_PARTICLES = 512
MIN_SEGMENT_PROPORTION = 1e-12  # keeps the logarithm finite for a segment with no rows


class BinaryICAModel(nn.Module):
    """Independent Gaussian sources, mixed linearly and observed through a probit link.

    In segment u, z ~ N(μ_u, Σ_u) with Σ_u diagonal, and P(x_j = 1 | z) = Φ(√(π/8) (b + Az)_j).

    Methods take ``values`` of shape (rows, columns + 1): the binary cells, then the segment's
    position, with NaN for what is missing. Probabilities are conditional on the segment, and a row
    whose segment is missing has a mixture over all of them.

    Parameters
    ----------
    n_columns : int
        The number of binary columns.
    n_components : int
        The number of sources.
    n_segments : int
        The number of segments.

    Attributes
    ----------
    head : ProbitLinkHead
        The observation model, whose predictor is b + Az.
    mixing : Parameter of shape (columns, sources)
        The mixing matrix A.
    intercept : Parameter of shape (columns,)
        The intercepts b.
    source_means, log_source_variances : Parameter of shape (segments, sources)
        μ_u, and the logarithm of the diagonal of Σ_u.
    segment_shares : Tensor of shape (segments,)
        The proportion of rows in each segment.

    Examples
    --------
    >>> model = BinaryICAModel(n_columns=3, n_components=2, n_segments=4)
    >>> round(model.log_prob(model.sample(1)).exp().item(), 3)
    0.125
    """

    segment_shares: Tensor  # the name is a key in model files

    def __init__(self, n_columns: int, n_components: int, n_segments: int) -> None:
        super().__init__()
        self.n_components = n_components
        self.head = ProbitLinkHead(range(n_columns))
        self.mixing = nn.Parameter(torch.zeros(n_columns, n_components, dtype=torch.float64))
        self.intercept = nn.Parameter(self.mixing.new_zeros(n_columns))
        self.source_means = nn.Parameter(self.mixing.new_zeros(n_segments, n_components))
        self.log_source_variances = nn.Parameter(torch.zeros_like(self.source_means))
        self.register_buffer("segment_shares", self.mixing.new_full((n_segments,), 1 / n_segments))

    @property
    def n_segments(self) -> int:
        """The number of segments."""
        return len(self.segment_shares)

    def weights(self) -> Sources:
        """Collect the parameters.

        Returns
        -------
        Sources
            The parameters themselves, not copies.
        """
        return Sources(self.mixing, self.intercept, self.source_means, self.log_source_variances)

    @torch.no_grad()
    def assign(self, parameters: Sources) -> None:
        """Copy values into the parameters.

        Parameters
        ----------
        parameters : Sources
            The new values, without leading dimensions.
        """
        for parameter, value in zip(self.weights(), parameters, strict=True):
            parameter.copy_(value)

    @torch.no_grad()
    def warm_start(
        self,
        fitted: "BinaryICAModel",
        columns: list[int],
        proportions: Tensor,
        generator: torch.Generator,
    ) -> None:
        """Copy the parameters of a fitted model that may have fewer columns and segments.

        Added columns start with random mixing weights, and added segments with standard normal
        sources.

        Parameters
        ----------
        fitted : BinaryICAModel
            Its segments are the first of this model's.
        columns : list of int
            The position here of each of its columns.
        proportions : Tensor of shape (segments,)
            The proportion of the new rows in each segment. Only the added segments' are used.
        generator : torch.Generator
            For the added columns' weights.
        """
        count = fitted.n_segments
        self.mixing.normal_(0, 0.3, generator=generator)  # the prior is singular at a row of zeros
        self.mixing[columns], self.intercept[columns] = fitted.mixing, fitted.intercept
        self.source_means[:count] = fitted.source_means
        self.log_source_variances[:count] = fitted.log_source_variances
        added = proportions[count:]
        kept = fitted.segment_shares * (1 - added.sum())
        self.segment_shares = torch.cat([kept, added]).clamp_min(MIN_SEGMENT_PROPORTION)

    @torch.no_grad()
    def canonicalise(self) -> None:
        """Fix the location, scale, sign and order of the sources, which the data leave free.

        Averaged over the segments, each source gets mean 0 and variance 1. Sources are sorted by
        the norm of their mixing weights, largest first. Each is signed so that its segment means
        have positive skewness, a rule that does not depend on how any column is coded.
        """
        proportions = self.segment_shares
        centre = proportions @ self.source_means
        scale = (proportions @ self.log_source_variances.exp()).sqrt()
        skew = proportions @ ((self.source_means - centre) / scale) ** 3
        # Two segments of equal size have no skewness, so the first segment's mean breaks the tie.
        skew = skew + 1e-9 * (self.source_means[0] - centre) / scale
        order = (self.mixing.norm(dim=0) * scale).argsort(descending=True)
        self.reparameterise(centre, torch.where(skew < 0, -scale, scale), order)

    @torch.no_grad()
    def reparameterise(self, centre: Tensor, scale: Tensor, order: Tensor) -> None:
        """Make ((z − centre) / scale)[order] the sources, keeping the distribution of the cells.

        Parameters
        ----------
        centre, scale : Tensor of shape (sources,)
            A negative scale flips a source's sign.
        order : Tensor of shape (sources,)
            A permutation.
        """
        self.intercept.add_(self.mixing @ centre)
        self.mixing.copy_((self.mixing * scale)[:, order])
        self.source_means.copy_(((self.source_means - centre) / scale)[:, order])
        log_variances = self.log_source_variances - scale.square().log()
        self.log_source_variances.copy_(log_variances[:, order])

    def forward(self, values: Tensor) -> Tensor:
        """The same as ``log_prob``."""
        return self.log_prob(values)

    def log_prob(self, values: Tensor) -> Tensor:
        """Estimate log P(observed cells | segment), the orthant probability of eq. 6.

        Parameters
        ----------
        values : Tensor of shape (rows, columns + 1)
            The encoded rows.

        Returns
        -------
        Tensor of shape (rows,)
            The log-probabilities.
        """
        return self._posterior(values, lambda particles, _: particles.weights[:, :0])[0]

    def scores(self, values: Tensor) -> Tensor:
        """Estimate E[z | observed cells, segment].

        Parameters
        ----------
        values : Tensor of shape (rows, columns + 1)
            The encoded rows.

        Returns
        -------
        Tensor of shape (rows, sources)
            The posterior means of the sources.
        """

        def posterior_mean(particles: Particles, _: Tensor) -> Tensor:
            return (particles.weights[:, None] @ particles.means)[:, 0]

        return self._posterior(values, posterior_mean)[1]

    @torch.no_grad()
    def impute(self, values: Tensor) -> Tensor:
        """Fill each missing cell or segment with its marginal posterior mode.

        Parameters
        ----------
        values : Tensor of shape (rows, columns + 1)
            The encoded rows.

        Returns
        -------
        Tensor of shape (rows, columns + 1)
            A copy with no NaN.
        """
        source_filter = SourceFilter(self.head, self.weights())
        loadings = source_filter.loadings
        # The (segments, columns) standard deviation of a new latent response, given one particle.
        std = (1 + (loadings @ source_filter.covariance * loadings).sum(-1)).sqrt()

        def probability_of_one(particles: Particles, segment: Tensor) -> Tensor:
            means = source_filter.offset + particles.means @ loadings.T
            by_particle = self.head.marginal_probability(means, std[segment, None])
            return (particles.weights[:, None] @ by_particle)[:, 0]

        incomplete = values.isnan().any(1)
        rows = values[incomplete]
        _, probabilities, segment = self._posterior(rows, probability_of_one)
        modes = torch.cat([self.head.decide(probabilities), segment[:, None].to(values)], 1)
        return values.index_put((incomplete,), torch.where(rows.isnan(), modes, rows))

    @torch.no_grad()
    def impute_draws(
        self, values: Tensor, count: int, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw each row's missing cells and segment jointly from their posterior.

        Parameters
        ----------
        values : Tensor of shape (rows, columns + 1)
            The encoded rows.
        count : int
            The number of draws.
        generator : torch.Generator, optional
            The source of randomness.

        Returns
        -------
        Tensor of shape (count, rows, columns + 1)
            Completed copies of the rows.
        """
        draws = values.repeat(count, 1, 1)
        self._draw_missing_segments(values, draws, generator)
        self._draw_missing_cells(draws.view(-1, values.shape[1]), generator)
        return draws

    @torch.no_grad()
    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Draw a segment, then its sources, then the cells, for each new row.

        Parameters
        ----------
        count : int
            The number of rows.
        generator : torch.Generator, optional
            The source of randomness.

        Returns
        -------
        Tensor of shape (count, columns + 1)
            The encoded rows.
        """
        segment = torch.multinomial(self.segment_shares, count, True, generator=generator)
        std = (0.5 * self.log_source_variances).exp()
        sources = torch.normal(self.source_means[segment], std[segment], generator=generator)
        cells = self.head.sample(self._predictor(sources), generator)
        return torch.cat([cells, segment[:, None].to(sources)], 1)

    def decode(self, sources: Tensor) -> Tensor:
        """Find the most likely cells, and the segment that maximises P(u) N(z; μ_u, Σ_u).

        Parameters
        ----------
        sources : Tensor of shape (rows, sources)
            The points z.

        Returns
        -------
        Tensor of shape (rows, columns + 1)
            The encoded rows.
        """
        precision = (-self.log_source_variances).exp()
        normaliser = (self.source_means.square() * precision + self.log_source_variances).sum(1)
        constant = self.segment_shares.log() - 0.5 * normaliser

        def most_likely_segment(z: Tensor) -> Tensor:
            linear = z @ (self.source_means * precision).T
            return (constant + linear - 0.5 * z.square() @ precision.T).argmax(1)

        segment = map_rows(most_likely_segment, sources, self.n_segments, LARGE_CHUNK_ELEMENTS)
        cells = self.head.predict(self._predictor(sources))
        return torch.cat([cells, segment[:, None].to(sources)], 1)

    def _predictor(self, sources: Tensor) -> Tensor:
        """b + Az, of shape (rows, columns)."""
        return self.intercept + sources @ self.mixing.T

    def _draw_missing_segments(
        self, values: Tensor, draws: Tensor, generator: torch.Generator | None
    ) -> None:
        """Fill the segments in ``draws`` (count, rows, columns + 1) from P(u) P(cells | u)."""
        count, unknown = len(draws), values[:, -1].isnan().nonzero().flatten()
        for rows in unknown.split(rows_per_chunk(count * self.n_segments, LARGE_CHUNK_ELEMENTS)):
            log_likelihood = self.log_prob(self._in_every_segment(values[rows]))
            log_joint = log_likelihood.view(-1, self.n_segments) + self.segment_shares.log()
            segment = draw_level(log_joint.softmax(1).expand(count, -1, -1), generator)
            draws[:, rows, -1] = segment.to(draws)

    def _draw_missing_cells(self, values: Tensor, generator: torch.Generator | None) -> None:
        """Fill rows with known segments in place: draw a particle, the sources, then the cells."""
        incomplete = values.isnan().any(1).nonzero().flatten()
        source_filter = SourceFilter(self.head, self.weights())
        cholesky = torch.linalg.cholesky(source_filter.covariance)
        size = rows_per_chunk(N_PARTICLES + self.n_components**2, LARGE_CHUNK_ELEMENTS)
        for chunk, leaf, particles, _ in self._particles(values[incomplete], source_filter):
            for rows, leaves in zip(incomplete[chunk].split(size), leaf.split(size), strict=True):
                mean = particles.means[leaves, draw_level(particles.weights[leaves], generator)]
                noise = torch.empty_like(mean[..., None]).normal_(generator=generator)
                sources = mean + (cholesky[values[rows, -1].long()] @ noise)[..., 0]
                predictor = self._predictor(sources)
                values[rows, :-1] = self.head.complete(values[rows, :-1], predictor, generator)

    def _particles(
        self, values: Tensor, source_filter: SourceFilter
    ) -> Iterator[tuple[Tensor, Tensor, Particles, Tensor]]:
        """Run the particle filter on rows with known segments, in chunks of distinct rows.

        Each distinct row is a leaf of its chunk's `PatternTree`. For each chunk, this yields the
        positions of its rows in ``values``, each row's leaf, the particles at the leaves, and the
        leaves' segments.
        """
        codes = torch.cat([values[:, -1:], values[:, :-1].nan_to_num(2.0)], 1).long()
        examples, pattern = distinct_rows(codes)  # sorted, so that a chunk's rows share prefixes
        pattern, order = pattern.sort()
        uniforms = sobol_uniforms(N_PARTICLES, len(self.mixing), values)
        size = rows_per_chunk(N_PARTICLES * (len(self.mixing) + 8), LARGE_CHUNK_ELEMENTS)
        firsts = torch.arange(0, len(examples) + size, size, device=values.device)
        edges = torch.searchsorted(pattern, firsts).tolist()
        for first, start, stop in zip(firsts.tolist(), edges, edges[1:], strict=False):
            rows = values[examples[first : first + size]]
            tree = PatternTree.build(rows[:, :-1], rows[:, -1].long())
            leaf = tree.leaf[pattern[start:stop] - first]
            particles = source_filter.run(tree, uniforms)
            yield order[start:stop], leaf, particles, tree.layers[-1].segment

    def _posterior(
        self, values: Tensor, statistic: Callable[[Particles, Tensor], Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return each row's log-probability, posterior mean of a statistic, and likeliest segment.

        ``statistic`` maps the leaves' particles and segments to a tensor of shape (leaves, width).
        The results have the shapes (rows,), (rows, width) and (rows,). A missing segment is
        marginalised, with the weights P(u | cells) ∝ P(u) P(cells | u).
        """
        source_filter = SourceFilter(self.head, self.weights())

        def given_segments(rows: Tensor) -> Tensor:
            """Return the three results for rows with known segments, as (rows, width + 2)."""
            if not len(rows):  # one dummy row gives the statistic's width
                return given_segments(values.new_zeros(1, values.shape[1]))[:0]
            positions, parts = [], []
            for chunk, leaf, particles, segment in self._particles(rows, source_filter):
                positions.append(chunk)
                expectation = statistic(particles, segment)
                by_leaf = torch.cat([particles.log_prob[:, None], expectation, segment[:, None]], 1)
                parts.append(by_leaf[leaf])
            return torch.cat(parts)[torch.cat(positions).argsort()]

        def over_segments(rows: Tensor) -> Tensor:
            """Return the same for rows with missing segments, by trying every segment."""
            each = given_segments(self._in_every_segment(rows)).unflatten(0, (-1, self.n_segments))
            log_joint = each[..., 0] + self.segment_shares.log()
            mean = (log_joint.softmax(1)[:, None] @ each[..., 1:-1])[:, 0]
            return torch.cat([log_joint.logsumexp(1, True), mean, log_joint.argmax(1, True)], 1)

        unknown = values[:, -1].isnan()
        known = given_segments(values[~unknown])
        result = known.new_zeros(len(values), known.shape[1]).index_put((~unknown,), known)
        if unknown.any():
            elements_per_row = self.n_segments * values.shape[1]
            mixed = map_rows(over_segments, values[unknown], elements_per_row, LARGE_CHUNK_ELEMENTS)
            result = result.index_put((unknown,), mixed)
        return result[:, 0], result[:, 1:-1], result[:, -1].long()

    def _in_every_segment(self, values: Tensor) -> Tensor:
        """Repeat each row once per segment: (rows × segments, columns + 1)."""
        segments = torch.arange(self.n_segments, device=values.device).repeat(len(values))
        cells = values[:, :-1].repeat_interleave(self.n_segments, 0)
        return torch.cat([cells, segments[:, None].to(cells)], 1)


def identifiability_margin(n_columns: int, n_components: int, n_segments: int) -> int:
    """The number of statistics minus the number of unknowns (Table 1, for any number of sources).

    With n columns and k sources, each segment gives n(n − 1)/2 + 2n statistics: the covariances,
    variances and means of q. Its unknowns are 2k source means and variances and n column scales.
    The mixing matrix adds nk unknowns in all.
    """
    statistics = n_segments * (n_columns * (n_columns - 1) // 2 + 2 * n_columns)
    return statistics - n_columns * n_components - n_segments * (2 * n_components + n_columns)
