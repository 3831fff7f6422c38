"""The linear iVAE: the same sources and mixing, fitted through an amortised posterior (§5.3)."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from mixfa.errors import DataError
from mixfa.heads.link import LogisticLinkHead, to_signs
from mixfa.models.ica.model import BinaryICAModel
from mixfa.models.ica.objective import Cost, SourceObjective
from mixfa.models.ica.sources import Sources
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS, row_slices
from mixfa.utils.distinct import merge_equal_rows

# For each chunk of distinct rows: the cells' signs, the segments, and the normalised weights.
ElboBatch = list[tuple[Tensor, Tensor, Tensor]]


class LinearIVAEModel(BinaryICAModel):
    """Binary ICA with a Gaussian encoder, affine in the cells and the one-hot segment.

    The evidence lower bound uses the logistic ``decoder_head``. The inherited methods use the
    probit ``head``, whose probabilities are within 0.018 of it, and under which the sources can be
    integrated out.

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
    decoder_head : LogisticLinkHead
        The observation model that is trained.
    encoder : Parameter of shape (columns + segments, 2, sources)
        The coefficients that give the posterior mean and log-variance: first those of the cells'
        signs, then one offset for each segment.

    Examples
    --------
    >>> model = LinearIVAEModel(n_columns=3, n_components=2, n_segments=4)
    >>> round(model.elbo(model.sample(1)).exp().item(), 3)
    0.125
    """

    def __init__(self, n_columns: int, n_components: int, n_segments: int) -> None:
        super().__init__(n_columns, n_components, n_segments)
        self.decoder_head = LogisticLinkHead(range(n_columns))
        self.encoder = nn.Parameter(self.mixing.new_zeros(n_columns + n_segments, 2, n_components))

    def encode(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the encoder's approximate posterior of the sources.

        Parameters
        ----------
        values : Tensor of shape (rows, columns + 1)
            The encoded rows, each with a known segment.

        Returns
        -------
        mean, log_variance : Tensor of shape (rows, sources)
            The parameters of a diagonal Gaussian.
        """
        return _encode(self.encoder, to_signs(values[:, :-1]), _segment(values))

    def elbo(self, values: Tensor) -> Tensor:
        """Compute each row's evidence lower bound, in closed form.

        Parameters
        ----------
        values : Tensor of shape (rows, columns + 1)
            The encoded rows, each with a known segment.

        Returns
        -------
        Tensor of shape (rows,)
            Lower bounds on log P(observed cells | segment) under the logistic link.
        """
        signs, segment = to_signs(values[:, :-1]), _segment(values)
        return _elbo(self.decoder_head, self.weights(), self.encoder, signs, segment)

    def forward(self, values: Tensor) -> Tensor:
        """The same as ``elbo``."""
        return self.elbo(values)

    @torch.no_grad()
    def warm_start(
        self,
        fitted: BinaryICAModel,
        columns: list[int],
        proportions: Tensor,
        generator: torch.Generator,
    ) -> None:
        super().warm_start(fitted, columns, proportions, generator)
        assert isinstance(fitted, LinearIVAEModel)
        by_cell, by_segment = fitted.encoder[: len(columns)], fitted.encoder[len(columns) :]
        self.encoder[columns], self.encoder[len(self.mixing) :] = by_cell, by_segment.mean(0)
        self.encoder[len(self.mixing) :][: len(by_segment)] = by_segment

    @torch.no_grad()
    def reparameterise(self, centre: Tensor, scale: Tensor, order: Tensor) -> None:
        super().reparameterise(centre, scale, order)
        self.encoder[len(self.mixing) :] -= torch.stack([centre, scale.square().log()])
        self.encoder[:, 0] /= scale
        self.encoder.copy_(self.encoder[..., order])


def _segment(values: Tensor) -> Tensor:
    if values[:, -1].isnan().any():
        raise DataError("The encoder needs every row's segment. Use log_prob or scores without it.")
    return values[:, -1].long()


def _encode(encoder: Tensor, signs: Tensor, segment: Tensor) -> tuple[Tensor, Tensor]:
    """[mean, log-variance] = signs · W + W_u, each of shape (..., rows, sources).

    ``encoder`` is (..., columns + segments, 2, sources), and ``signs`` is (rows, columns).
    """
    flat, columns = encoder.flatten(-2), signs.shape[1]
    both = signs @ flat[..., :columns, :] + flat[..., columns:, :].index_select(-2, segment)
    mean, log_variance = both.chunk(2, -1)
    return mean, log_variance


def _elbo(
    head: LogisticLinkHead, parameters: Sources, encoder: Tensor, signs: Tensor, segment: Tensor
) -> Tensor:
    """Σ_j E[log P(x_j | z)] − KL(N(m, diag v) ‖ N(μ_u, Σ_u)), of shape (..., rows).

    Under the encoder's N(m, diag v), predictor j is Gaussian with mean (b + Am)_j and variance
    Σ_l A_jl² v_l. The divergence is ½ Σ_l [v/σ² + (m − μ)²/σ² − 1 − log(v/σ²)].
    """
    mean, log_variance = _encode(encoder, signs, segment)
    prior = parameters.of_segments(segment)
    distance = (mean - prior.means).square() * (-prior.log_variances).exp()
    log_ratio = log_variance - prior.log_variances
    divergence = 0.5 * (log_ratio.exp() + distance - 1 - log_ratio).sum(-1)
    predictor_mean = parameters.intercept[..., None, :] + mean @ parameters.mixing.mT
    predictor_variance = log_variance.exp() @ parameters.mixing.square().mT
    return head.expected_log_prob(signs, predictor_mean, predictor_variance).sum(-1) - divergence


class ElboObjective(SourceObjective[ElboBatch]):
    """The negative evidence lower bound per row, plus the prior.

    The extra coordinates are the encoder's coefficients.
    """

    model: LinearIVAEModel

    def cost(self, n_rows: int) -> Cost:
        columns = len(self.model.mixing)
        n_cells = columns * min(n_rows, len(self.proportions) * 2**columns)
        fix = "Set solver='adam' or n_init=1, or use BinaryICA."
        return Cost(1e-7 * n_cells, f"integrates over each of {n_cells:,} cells", fix)

    def prepare(self, values: Tensor, sample_weight: Tensor) -> ElboBatch:
        rows, totals = merge_equal_rows(values, sample_weight / sample_weight.sum())
        return [
            (to_signs(rows[chunk, :-1]), rows[chunk, -1].long(), totals[chunk])
            for chunk in row_slices(len(rows), 32 * values.shape[1], LARGE_CHUNK_ELEMENTS)
        ]

    def forward(self, points: Tensor, batch: ElboBatch) -> Iterator[Tensor]:
        head = self.model.decoder_head
        for number, (signs, segment, totals) in enumerate(batch):
            parameters, extra = self.unpack(points)  # again, as terms must not share a graph
            loss = -_elbo(head, parameters, self._encoder(extra), signs, segment) @ totals
            yield loss if number else loss + self.penalty(parameters)

    def point_at(self, parameters: Sources) -> Tensor:
        """Return the point with these parameters, and an encoder from a Gaussian approximation.

        Let L = cA be the loadings, and V the sources' variances averaged over the segments. The
        coefficients of the regression of z on the latent responses q are (I + LVLᵀ)⁻¹ LV. A cell
        with sign s is treated as the value q = 0.8 s sd(q), since E|ε| ≈ 0.8 for a standard normal
        ε. The posterior variances start at 1 / (1/V + ½ diag LᵀL).
        """
        loadings = self.model.head.to_latent(parameters.mixing)
        variance = parameters.log_variances.exp().mean(0)
        covariance = torch.eye(len(loadings)).to(loadings) + loadings * variance @ loadings.T
        gain = 0.8 * torch.linalg.solve(covariance, loadings * variance)
        gain = gain * covariance.diagonal().sqrt()[:, None]
        log_variance = -(1 / variance + 0.5 * loadings.square().sum(0)).log()
        by_cell = torch.stack([gain, torch.zeros_like(gain)], 1)
        by_segment = torch.stack([parameters.means, log_variance.expand_as(parameters.means)], 1)
        return self.pack(parameters, torch.cat([by_cell, by_segment]) / self._encoder_scale())

    def current_point(self) -> Tensor:
        return self.pack(self.model.weights(), self.model.encoder / self._encoder_scale())

    def store(self, point: Tensor) -> None:
        parameters, extra = self.unpack(point)
        self.model.assign(parameters)
        self.model.encoder.data.copy_(self._encoder(extra))
        self.canonicalise()

    def _encoder(self, extra: Tensor) -> Tensor:
        return extra.unflatten(-1, self.model.encoder.shape) * self._encoder_scale()

    def _encoder_scale(self) -> Tensor:
        """Return the preconditioner of the encoder, of shape (columns + segments, 1, 1)."""
        by_cell = self.segment_scale.new_ones(len(self.model.mixing), 1)
        return torch.cat([by_cell, self.segment_scale])[..., None]
