"""The Grassmann log-likelihood of a table's distinct rows."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mixfa.distributions import MixedGrassmann
from mixfa.distributions.completions import Completions, group_rows
from mixfa.models.grassmann.model import GrassmannModule, GrassmannParameters
from mixfa.models.objective import Batch, Objective
from mixfa.utils.chunks import CHUNK_ELEMENTS, rows_per_chunk
from mixfa.utils.distinct import merge_equal_rows
from mixfa_kernels import principal_minors

_WIDTH_STEP = 4  # submatrices are padded to a multiple of this, so that few batches cover them
_COUPLING_SCALE = 10.0  # gives the couplings about the curvature of the other parameters


class GrassmannObjective(Objective[Batch]):
    """The negative mean log-likelihood, plus a barrier that keeps the distribution valid.

    A point is the flattened parameters, except for the *couplings* of the dominant form, which are
    the off-diagonal entries of ``odds``. A coupling is v √(v² + 1/q), where v is a multiple of its
    coordinate. Strong correlations need a few couplings in the thousands and the rest near zero, so
    L-BFGS would be very slow without this transformation.

    Parameters
    ----------
    model : GrassmannModule
        Calibrated to the table.
    total_weight : float
        The sum of the row weights.
    frozen : mapping of str to Tensor, optional
        From a parameter's name to a boolean mask of its entries that must not change.
    """

    history, patience, scoring_cost = 100, 30.0, 0.05
    is_frozen: Tensor
    is_coupling: Tensor

    def __init__(
        self,
        model: GrassmannModule,
        total_weight: float,
        frozen: Mapping[str, Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.model, self.total_weight, self.frozen = model, total_weight, set(frozen or ())
        masks = [
            (frozen or {}).get(name, torch.zeros_like(tensor, dtype=torch.bool)).flatten()
            for name, tensor in model.weights()._asdict().items()
        ]
        self.register_buffer("is_frozen", torch.cat(masks), persistent=False)
        off_diagonal = ~torch.eye(model.n_binary, dtype=torch.bool).expand_as(model.odds)
        is_coupling = torch.zeros_like(self.is_frozen)
        is_coupling[: model.odds.numel()] = off_diagonal.flatten()
        self.register_buffer("is_coupling", is_coupling)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Also load checkpoints without ``is_coupling``, whose points are the plain parameters."""
        state.setdefault(f"{prefix}is_coupling", torch.zeros_like(self.is_coupling))
        super()._load_from_state_dict(state, prefix, *arguments)

    def unpack(self, points: Tensor) -> GrassmannParameters:
        """Convert (..., size) points to parameters, with frozen entries at their current values."""
        current, flat = self.model.weights(), points
        if self.model.dominant:
            scaled = _COUPLING_SCALE * points
            couplings = scaled * (scaled.square() + 1 / self.model.n_binary).sqrt()
            flat = torch.where(self.is_coupling, couplings, points)
        if self.frozen:
            flat = torch.where(self.is_frozen, _flattened(current).detach(), flat)
        parts = zip(current, flat.split([w.numel() for w in current], -1), strict=True)
        shaped = (new.reshape(*points.shape[:-1], *old.shape) for old, new in parts)
        return GrassmannParameters(*shaped)

    def pack(self, parameters: GrassmannParameters) -> Tensor:
        """Return the point, of shape (size,), that `unpack` maps to ``parameters``."""
        flat = _flattened(parameters).detach()
        if not self.model.dominant:
            return flat
        half = flat.new_tensor(0.5 / self.model.n_binary)
        scaled = flat / (torch.hypot(flat, half) + half).sqrt()
        return torch.where(self.is_coupling, scaled / _COUPLING_SCALE, flat)

    @abstractmethod
    def seconds(self, values: Tensor) -> float:
        """Estimate the time of one gradient on one core, from the distinct rows' sizes."""

    def current_point(self) -> Tensor:
        """Return the point of the model's current parameters."""
        return self.pack(self.model.weights())

    def warm_starts(self) -> Tensor:
        """The current point, and two copies with weaker couplings: (3, parameters).

        From the current point alone, a correlation that must change sign can stick at the boundary.
        """
        current, odds = self.model.weights(), self.model.odds.detach()
        diagonal = torch.diag_embed(odds.diagonal(dim1=-2, dim2=-1))
        couplings = odds - diagonal
        if self.model.dominant:  # a row of huge couplings would stay at the boundary
            couplings = couplings / (couplings.abs().sum(-1, keepdim=True) / 10).clamp_min(1.0)
        weaker = [current._replace(odds=diagonal + factor * couplings) for factor in (0.3, 0.03)]
        return torch.stack([self.pack(parameters) for parameters in (current, *weaker)])

    @torch.no_grad()
    def store(self, point: Tensor) -> None:
        for tensor, value in zip(self.model.weights(), self.unpack(point), strict=True):
            tensor.copy_(value)

    def barrier(self, points: Tensor) -> Iterator[Tensor]:
        """Yield the penalty that keeps an unconstrained Λ − I valid; the dominant form needs none.

        It is mean_A log(1 + 1 / m_A) / N, over all principal minors m_A of Λ − I with its rows
        divided by their scales, exp(odds_ii). N is the total weight, so the barrier counts as one
        row. Unless columns were appended, the scales are the diagonal and the barrier does not
        depend on them, so the fitted means still equal the sample means.
        """
        if not self.model.dominant:
            odds = self.unpack(points).odds
            scales = odds[..., 0, :, :].diagonal(dim1=-2, dim2=-1).exp()
            minors = principal_minors(self.model.odds_factors(odds)[0] / scales[..., None])
            yield (minors.log1p() - minors.log()).mean(-1) / self.total_weight

    def neighbours(self, point: Tensor) -> Tensor:
        """Restarts in which one pair's Σ_ij and Σ_ji are negated, exchanged, or both.

        These moves keep the covariance −Σ_ij Σ_ji and change the third moments, so they can lead to
        another local optimum. All off-diagonal entries are also shrunk, away from the boundary.
        The result is (3 × pairs, parameters).
        """
        size = self.model.n_binary
        if self.model.dominant or size < 3 or "odds" in self.frozen:
            return super().neighbours(point)
        odds = self.unpack(point).odds
        sigma = torch.linalg.inv(sum(self.model.odds_factors(odds)))
        identity = torch.eye(size, device=point.device).bool()
        first, second = identity[torch.triu_indices(size, size, 1, device=point.device)]
        pair = first[:, :, None] & second[:, None, :]
        moves = -sigma, sigma.T, -sigma.T
        candidates = torch.cat([torch.where(pair | pair.mT, moved, sigma) for moved in moves])
        candidates = torch.where(identity, candidates, 0.8 * candidates)
        matrices = torch.linalg.inv(candidates) - identity.to(candidates)
        flat = self.model.unconstrained_odds(matrices).flatten(1)
        return torch.cat([flat, point[odds.numel() :].expand(len(flat), -1)], 1)


def _flattened(parameters: GrassmannParameters) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in parameters])


class _Submatrices(NamedTuple):
    """A chunk of distinct rows whose principal submatrices are padded to one width."""

    columns: Tensor  # (rows, width): the variables that are 0 or missing, then q as padding
    diagonal: Tensor  # (rows, width): 1 for missing variables and for padding
    shares: Tensor  # (rows,): they sum to 1 over all chunks


class BinaryObjective(GrassmannObjective[list[_Submatrices]]):
    """The loss for binary columns, from p(x) = det (Λ − I + diag(missing))[x ≠ 1] / det Λ.

    This is the paper's eq. 2, summed over the missing cells. As the more frequent level is coded 1,
    the submatrix is much smaller than Σ, and a determinant's cost is cubic in its size.
    """

    def seconds(self, values: Tensor) -> float:
        widths = (self.model.to_internal(values) != 1).sum(1).double()
        return float(1e-8 * widths.square().sum() + 2e-10 * widths.pow(3).sum())

    def prepare(self, values: Tensor, sample_weight: Tensor) -> list[_Submatrices]:
        rows, totals = merge_equal_rows(self.model.to_internal(values), sample_weight)
        size, selected = rows.shape[1], rows != 1
        rounded_up = -(-selected.sum(1) // _WIDTH_STEP) * _WIDTH_STEP
        widths = rounded_up.clamp(min(_WIDTH_STEP, size), size)
        batch = []
        for width in widths.unique().tolist():
            for chunk in (widths == width).nonzero()[:, 0].split(rows_per_chunk(4 * width**2)):
                kept, columns = selected[chunk].sort(dim=1, descending=True, stable=True)
                kept, columns = kept[:, :width], columns[:, :width]
                # Padding reads a row and column of zeros with a unit diagonal: a factor of 1.
                diagonal = (~kept | rows[chunk].gather(1, columns).isnan()).to(rows)
                columns = columns.masked_fill(~kept, size)
                batch.append(_Submatrices(columns, diagonal, totals[chunk] / totals.sum()))
        return batch

    def forward(self, points: Tensor, batch: list[_Submatrices]) -> Iterator[Tensor]:
        b, c = self.model.odds_factors(self.unpack(points).odds)
        odds = torch.linalg.solve_ex(c, b, left=False)[0]
        identity = torch.eye(odds.shape[-1]).to(odds)
        yield from self.barrier(points)
        log_normaliser = torch.linalg.slogdet(odds + identity).logabsdet
        yield log_normaliser - _WeightedLogMinors.apply(odds, batch)


class _WeightedLogMinors(torch.autograd.Function):
    """Σ_n w_n log |det M_n|, (starts,), over the submatrices M_n of ``odds``, (starts, q, q).

    The gradient of a term is w_n M_n⁻ᵀ, scattered to the entries that M_n was read from. It is
    accumulated in the forward pass, so that memory holds only one chunk of submatrices.
    """

    @staticmethod
    def forward(ctx: Any, odds: Tensor, batch: list[_Submatrices]) -> Tensor:
        size = odds.shape[-1] + 1
        padded = torch.nn.functional.pad(odds, (0, 1, 0, 1)).flatten(1)
        total, gradient = odds.new_zeros(len(odds)), torch.zeros_like(padded)
        all_starts = torch.arange(len(odds), device=odds.device)
        for columns, diagonal, shares in batch:
            entries = (columns[:, :, None] * size + columns[:, None, :]).flatten()
            width = columns.shape[1]
            for starts in all_starts.split(rows_per_chunk(len(entries))):
                blocks = padded[starts].index_select(1, entries).view(len(starts), -1, width, width)
                blocks.diagonal(dim1=-2, dim2=-1).add_(diagonal)
                factors, pivots, _ = torch.linalg.lu_factor_ex(blocks)
                total[starts] += factors.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1) @ shares
                scaled = torch.diag_embed(shares[:, None].expand(-1, width)).expand_as(blocks)
                block_gradients = torch.linalg.lu_solve(factors, pivots, scaled).mT.flatten(1)
                gradient[starts] = gradient[starts].index_add_(1, entries, block_gradients)
        ctx.save_for_backward(gradient.view(-1, size, size)[:, :-1, :-1])
        return total

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return upstream[:, None, None] * ctx.saved_tensors[0], None


class _MixedBatch(NamedTuple):
    groups: list[Completions]
    shares: Tensor  # (distinct rows,): they sum to 1
    log_jacobian: Tensor  # the mean per row, which puts the likelihood in the table's units


class MixedObjective(GrassmannObjective[_MixedBatch]):
    """The loss for real and binary columns: −Σ_n w_n log Σ_y p(x_n, y), over y's completions."""

    def seconds(self, values: Tensor) -> float:
        model = self.model
        n_gaps = model.to_internal(values)[:, model.n_real :].isnan().sum(1).double()
        states = 5e-8 * 2**model.n_binary + 3e-8 * n_gaps.exp2().sum()
        return float(states + 1e-7 * values.numel())

    def prepare(self, values: Tensor, sample_weight: Tensor) -> _MixedBatch:
        model = self.model
        rows, totals = merge_equal_rows(model.to_internal(values), sample_weight)
        log_jacobian = model.log_jacobian(model.from_internal(rows)) @ totals / totals.sum()
        return _MixedBatch(group_rows(rows, model.n_real), totals / totals.sum(), log_jacobian)

    def forward(self, points: Tensor, batch: _MixedBatch) -> Iterator[Tensor]:
        groups, shares, log_jacobian = batch
        yield from self.barrier(points)
        # One start at a time, and for a long table a few groups at a time, to bound memory.
        step = len(groups) if len(shares) * points.shape[1] <= 8 * CHUNK_ELEMENTS else 2
        for start, is_start in enumerate(torch.eye(len(points), device=points.device).bool()):
            for first in range(0, len(groups), step):
                joint = self.model.internal_distribution(self.unpack(points[start]))
                assert isinstance(joint, MixedGrassmann)
                log_likelihoods = [
                    joint.log_marginal(group) @ shares[group.rows]
                    for group in groups[first : first + step]
                ]
                loss = -torch.stack(log_likelihoods).sum()
                if first == 0:
                    loss = loss - log_jacobian
                yield torch.where(is_start, loss, 0.0)
