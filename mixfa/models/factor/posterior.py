"""Conditioning on a row's observed cells.

Observed cells leave a Gaussian in the factors z, and each missing discrete cell multiplies it by
S(z) = Σ_levels exp(b + g·z). The posterior is therefore a mixture of Gaussians of one covariance,
with a component for each state of the missing cells (the paper's eqs. A21 and A22).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from mixfa.heads import ContinuousHead
from mixfa.heads.normal import LOG_2PI
from mixfa.models.factor.gaps import Gaps
from mixfa.models.factor.layout import FactorWeights
from mixfa.models.factor.rows import Rows, indicators
from mixfa.models.factor.states import CHUNK_ELEMENTS, level_marginals, log_state_sum, sample_states

# The trapezoid rule at this step is exact to rounding for a mixture of unit Gaussians, and the
# reach leaves room for a mean that grows exponentially.
_GRID_STEP = 0.5
_GRID_REACH = 12.0


def covariance_root(gram: Tensor) -> tuple[Tensor, Tensor]:
    """R with RRᵀ = (I + gram)⁻¹, and log det R. NaN goes through rather than raising."""
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    factor, _ = torch.linalg.cholesky_ex(identity + gram)
    root = torch.linalg.solve_triangular(factor, identity, upper=False).mT
    return root, -factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


@dataclass(frozen=True)
class Posterior:
    """exp(log_mass) · N(z | centre, root rootᵀ) · Π S(z), for each row.

    ``log_evidence`` allows leading dimensions; the other methods are for one set of weights.
    """

    weights: FactorWeights
    gaps: list[Gaps]
    log_mass: Tensor  # (..., rows)
    centre: Tensor  # (..., rows, factors)
    root: Tensor  # (..., rows, factors, factors)

    @classmethod
    def given(cls, weights: FactorWeights, rows: Rows) -> "Posterior":
        loadings = weights.continuous_loadings
        factors = loadings.shape[-1]
        outer = (loadings[..., :, None] * loadings[..., None, :]).flatten(-2)
        root, log_det = covariance_root((rows.patterns @ outer).unflatten(-1, (factors, factors)))
        log_det = log_det - 0.5 * (weights.log_noise_variance + LOG_2PI) @ rows.patterns.T
        root = root.index_select(-3, rows.pattern)

        residual = (rows.standard - weights.location[..., None, :]) * rows.observed
        residual = residual / weights.noise_scale[..., None, :]
        logits, vectors = weights.slots()
        taken = indicators(rows.slots, logits.shape[-1], logits.dtype)
        field = residual @ loadings + taken @ vectors
        whitened = (field[..., :, None] * root).sum(-2)
        log_mass = (
            log_det.index_select(-1, rows.pattern)
            + logits @ taken.T
            + 0.5 * (whitened.square().sum(-1) - residual.square().sum(-1))
        )
        return cls(weights, rows.gaps, log_mass, (root * whitened[..., None, :]).sum(-1), root)

    def _missing_levels(self, group: Gaps) -> tuple[Tensor, Tensor]:
        """A group's logits and vectors, in coordinates where its Gaussian is standard."""
        logits, vectors = self.weights.slots()
        slots = group.slots
        logits = logits.index_select(-1, slots.flatten()).unflatten(-1, slots.shape)
        vectors = vectors.index_select(-2, slots.flatten()).unflatten(-2, slots.shape)
        centre = self.centre.index_select(-2, group.rows)
        root = self.root.index_select(-3, group.rows)
        return logits + (vectors * centre[..., None, :]).sum(-1), vectors @ root

    def log_evidence(self) -> Tensor:
        """log p(observed cells) + log Z, in standardised units."""
        total = self.log_mass
        for group in self.gaps:
            gaps = log_state_sum(*self._missing_levels(group), group.levels)
            total = total.index_add(-1, group.rows, gaps)
        return total

    def level_probabilities(self) -> Tensor:
        """P(level | row) for the levels of missing cells, and zero for the rest."""
        size = len(self.weights.logits)
        probabilities = self.centre.new_zeros(len(self.centre), size + 2)
        for group in self.gaps:
            marginals = level_marginals(*self._missing_levels(group), group.levels)
            probabilities = probabilities.index_put((group.rows[:, None], group.slots), marginals)
        return probabilities[:, :size]

    def shifted_centre(self, levels: Tensor) -> Tensor:
        """The mean of z when the missing cells take these levels, or these probabilities."""
        pull = (levels @ self.weights.vectors)[..., None]
        return self.centre + (self.root @ (self.root.mT @ pull))[..., 0]

    def mean(self) -> Tensor:
        return self.shifted_centre(self.level_probabilities()) if self.gaps else self.centre

    @torch.no_grad()
    def sample(self, source: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Draw from row ``source[i]``: the factors, and indicators of the missing cells' levels."""
        size = len(self.weights.logits)
        drawn = self.centre.new_zeros(len(source), size + 2)
        for group in self.gaps:
            draws = torch.isin(source, group.rows).nonzero().flatten()
            problem = torch.searchsorted(group.rows, source[draws])
            states = sample_states(*self._missing_levels(group), group.levels, problem, generator)
            counts = states.new_tensor(group.levels)
            slots = group.slots[problem[:, None], states + counts.cumsum(0) - counts]
            drawn[draws[:, None], slots] = 1.0
        drawn, root = drawn[:, :size], self.root[source]
        noise = torch.empty_like(root[..., :1]).normal_(generator=generator)
        pull = root.mT @ (drawn @ self.weights.vectors)[..., None]
        return self.centre[source] + (root @ (pull + noise))[..., 0], drawn

    def expected_values(self, head: ContinuousHead, slopes: Tensor, wanted: Tensor) -> Tensor:
        """E[x | row] for the ``wanted`` cells of a head whose predictor is ``slopes @ z``."""
        location, along = self.centre @ slopes.T, slopes @ self.root
        spread = along.norm(dim=-1).clamp_min(1e-30)
        means = head.mean(location, spread**2)
        for group in self.gaps:
            logits, vectors = self._missing_levels(group)
            size = 8 * _GRID_REACH / _GRID_STEP * (logits.shape[1] ** 2 + len(slopes))
            for cells in wanted[group.rows].nonzero().split(int(CHUNK_ELEMENTS / size) + 1):
                if not len(cells):
                    continue
                row, column = cells.T
                cell = group.rows[row], column
                direction = along[cell] / spread[cell][:, None]
                nodes, shares = _along_line(logits[row], vectors[row], group.levels, direction)
                predictor = location[cell] + spread[cell] * nodes
                means[cell] = (shares * _cell_means(head, predictor, column)).sum(0)
        return means


def _along_line(
    logits: Tensor, vectors: Tensor, levels: tuple[int, ...], direction: Tensor
) -> tuple[Tensor, Tensor]:
    """Quadrature nodes and weights, (nodes, problems), for each mixture projected on a line.

    Across the line the Gaussian integrates out, which leaves one state sum for each node.
    """
    pull = (vectors * direction[:, None]).sum(-1)
    columns = pull.split(list(levels), -1)
    low = torch.stack([column.amin(-1) for column in columns]).sum(0) - _GRID_REACH
    high = torch.stack([column.amax(-1) for column in columns]).sum(0) + _GRID_REACH
    count = math.ceil(float((high - low).max()) / _GRID_STEP) + 1
    nodes = low + _GRID_STEP * torch.arange(count, dtype=low.dtype, device=low.device)[:, None]
    across = vectors - pull[..., None] * direction[:, None]
    tilt = log_state_sum(logits + nodes[..., None] * pull, across, levels)
    return nodes, (tilt - 0.5 * nodes**2).softmax(0)


def _cell_means(head: ContinuousHead, predictor: Tensor, column: Tensor) -> Tensor:
    """``head.mean`` for scattered cells, packed into as few rows as the head's columns allow."""
    row = one_hot(column, len(head.columns)).cumsum(0).gather(1, column[:, None])[:, 0] - 1
    packed = predictor.new_zeros(len(predictor), int(row.max()) + 1, len(head.columns))
    packed[:, row, column] = predictor
    return head.mean(packed)[:, row, column]
