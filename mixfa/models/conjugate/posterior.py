"""The posterior of the factors z, given a row's observed cells.

The prior and the observed cells together contribute a Gaussian function of z. Each missing discrete
cell multiplies it by S(z) = Σ_levels exp(b + g·z). The posterior is therefore a mixture of
Gaussians that share one covariance, with a component for each state of the missing cells (the
paper's eqs. A21 and A22).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from mixfa.heads import ContinuousHead
from mixfa.heads.normal import LOG_2PI
from mixfa.models.conjugate.gaps import Gaps
from mixfa.models.conjugate.parameters import FactorParameters
from mixfa.models.conjugate.plans import Plan
from mixfa.models.conjugate.rows import Rows, indicators
from mixfa.models.conjugate.states import (
    level_marginals,
    log_state_sum,
    log_sum_with_error,
    sample_states,
)
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS, rows_per_chunk

# At this step the trapezoid rule is exact to rounding for a mixture of unit-variance Gaussians. The
# radius is wide enough for a head whose mean grows exponentially with its predictor.
_GRID_STEP = 0.5
_GRID_RADIUS = 12.0
# A standardised predictor counts as Gaussian if the missing cells add less than these to its
# cumulants. Its third and fourth cumulants then move a head's mean by about 1e-5 of its scale.
_MAX_EXCESS_VARIANCE, _MAX_THIRD_CUMULANT = 5e-3, 5e-5

_Problems = tuple[Tensor, Tensor, tuple[int, ...], Plan]  # logits, vectors, levels and plan


class _CovarianceRoot(torch.autograd.Function):
    """`covariance_root` with a fast backward pass.

    Results depend on R only through RRᵀ, so R need not stay triangular under a perturbation. The
    gradient can then use matrix products in place of slow triangular solves.
    """

    @staticmethod
    def forward(ctx: Any, gram: Tensor) -> tuple[Tensor, Tensor]:
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        factor, _ = torch.linalg.cholesky_ex(identity + gram)  # lets NaN through, and never raises
        root = torch.linalg.solve_triangular(factor, identity, upper=False).mT.contiguous()
        ctx.save_for_backward(root)
        return root, root.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    @staticmethod
    def backward(ctx: Any, root_gradient: Tensor, log_det_gradient: Tensor) -> Tensor:
        (root,) = ctx.saved_tensors
        inner = root.mT @ root_gradient
        inner = inner + torch.diag_embed(log_det_gradient[..., None].expand(root.shape[:-1]))
        return -0.5 * (root @ inner @ root.mT)


def covariance_root(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Return a matrix R such that RRᵀ = (I + gram)⁻¹, and log det R."""
    return _CovarianceRoot.apply(gram)


@dataclass(frozen=True)
class Posterior:
    """Each row's unnormalised posterior, exp(log_mass) · N(z | centre, root rootᵀ) · Π S(z).

    The product is over the row's missing discrete cells. ``log_evidence`` allows batch dimensions
    in the parameters, and the other methods need a single set of them.
    """

    parameters: FactorParameters
    gaps: list[Gaps]
    log_mass: Tensor  # (..., rows)
    centre: Tensor  # (..., rows, factors)
    roots: Tensor  # (..., patterns of missing continuous cells, factors, factors)
    pattern: Tensor  # (rows,): each row's index into the patterns

    @property
    def root(self) -> Tensor:
        return self.roots.index_select(-3, self.pattern)

    @classmethod
    def given(cls, parameters: FactorParameters, rows: Rows) -> "Posterior":
        """Condition on the observed cells.

        With r the standardised residuals and Λ the loadings of a row's observed continuous columns,
        and b and g the logits and vectors of its observed levels,

            Σ = (I + ΛᵀΛ)⁻¹,  h = Λᵀr + Σ_j g_j,  centre = Σh,
            log_mass = ½ (hᵀΣh + log|Σ| − ‖r‖² − log|2πΨ|) + Σ_j b_j.
        """
        loadings = parameters.continuous_loadings
        factors = loadings.shape[-1]
        outer = (loadings[..., :, None] * loadings[..., None, :]).flatten(-2)
        roots, log_det = covariance_root((rows.patterns @ outer).unflatten(-1, (factors, factors)))
        log_det = log_det - 0.5 * (parameters.log_noise_variance + LOG_2PI) @ rows.patterns.T

        # Squares are expanded, so that all work of size rows × columns is in matrix products.
        precision = (-0.5 * parameters.log_noise_variance).exp()
        offset = parameters.location * precision
        logits, vectors = parameters.slots()
        linear = [offset * precision, -0.5 * offset**2, -0.5 * precision**2]
        coefficients = [loadings * precision[..., None], loadings * -offset[..., None]]
        features = torch.cat([rows.standard, rows.observed, rows.standard**2], 1).T
        if (taken := rows.taken) is None:
            taken = indicators(rows.slots, logits.shape[-1], logits.dtype)
        per_level = torch.cat([vectors.mT, logits[..., None, :]], -2)
        from_levels = (per_level.flatten(0, -2) @ taken.T).view(*per_level.shape[:-1], len(taken))
        from_continuous = torch.cat(coefficients, -2).mT @ features[: 2 * offset.shape[-1]]
        information = from_continuous + from_levels[..., :-1, :]
        if roots.shape[-3] == 1:
            centre = (roots @ roots.mT)[..., 0, :, :] @ information
        else:
            root = roots.index_select(-3, rows.pattern)
            centre = (information.mT.contiguous()[..., None, :] @ root @ root.mT)[..., 0, :].mT
        log_mass = torch.cat(linear, -1) @ features + 0.5 * (information * centre).sum(-2)
        log_mass = log_mass + from_levels[..., -1, :] + log_det.index_select(-1, rows.pattern)
        return cls(parameters, rows.gaps, log_mass, centre.mT, roots, rows.pattern)

    @cached_property
    def _slots(self) -> tuple[Tensor, Tensor]:
        return self.parameters.slots()

    def _missing_levels(self, group: Gaps) -> tuple[Tensor, Tensor]:
        """Express the group's missing cells as a sum over states (see states.py).

        Substituting z = centre + root ε, for a standard normal ε, gives each level the logit
        b + g·centre and the vector rootᵀ g. Returns the logits for each row, and the vectors for
        each kind of row.
        """
        logits, vectors = self._slots
        slots, centre = group.kind_slots, self.centre.index_select(-2, group.rows)
        logits = logits.index_select(-1, slots.flatten()).unflatten(-1, slots.shape)
        vectors = vectors.index_select(-2, slots.flatten()).unflatten(-2, slots.shape)
        tilt = (vectors.index_select(-3, group.kind) * centre[..., None, :]).sum(-1)
        if self.roots.shape[-3] > 1:
            vectors = vectors @ self.roots.index_select(-3, group.kind_pattern)
        elif self.parameters.location.shape[-1]:
            vectors = (vectors.flatten(-3, -2) @ self.roots[..., 0, :, :]).view_as(vectors)
        return logits.index_select(-2, group.kind) + tilt, vectors

    def has_long_sum(self) -> Tensor:
        """Return a mask of the rows whose missing discrete cells have many states."""
        mask = torch.zeros_like(self.pattern, dtype=torch.bool)
        for group in self.gaps:
            mask[group.rows] = group.kind_is_long[group.kind]
        return mask

    def log_evidence(self) -> Tensor:
        """Return each row's log p(observed cells) + log Z, in standardised units."""
        total = self.log_mass
        for group in self.gaps:
            gaps = log_state_sum(*self._missing_levels(group), group.levels, group.plan, group.kind)
            total = total.index_add(-1, group.rows, gaps)
        return total

    def sampling_error(self) -> float:
        """Return the largest Monte Carlo standard error of any row's ``log_evidence``."""
        errors = [
            log_sum_with_error(*self._missing_levels(gaps), gaps.levels, gaps.plan, gaps.kind)[1]
            for gaps in self.gaps
            if gaps.plan.method == "sampling"
        ]
        return max((float(torch.as_tensor(error).max()) for error in errors), default=0.0)

    def level_probabilities(self) -> Tensor:
        """Return P(level | row), (rows, levels), for missing cells. Observed cells get zeros."""
        size = len(self.parameters.logits)
        probabilities = self.centre.new_zeros(len(self.centre), size + 2)
        for group in self.gaps:
            logits, vectors = self._missing_levels(group)
            marginals = level_marginals(logits, vectors, group.levels, group.plan, group.kind)
            probabilities = probabilities.index_put((group.rows[:, None], group.slots), marginals)
        return probabilities[:, :size]

    def shifted_centre(self, levels: Tensor) -> Tensor:
        """Return the mean of z, given (rows, levels) indicators of the missing cells' levels.

        The mean is linear in the indicators, so their probabilities give the posterior mean.
        """
        shift = (levels @ self.parameters.vectors)[..., None]
        root = self.root
        return self.centre + (root @ (root.mT @ shift))[..., 0]

    def mean(self) -> Tensor:
        """E[z | row], of shape (rows, factors)."""
        return self.shifted_centre(self.level_probabilities()) if self.gaps else self.centre

    def covariance(self) -> Tensor:
        """Return Cov(z | row), of shape (rows, factors, factors).

        The covariance is the derivative of the mean with respect to t when the density is
        multiplied by exp(t·z), which moves ``centre`` by root rootᵀ t. The parameters must not
        require gradients.
        """
        gaussian = self.root @ self.root.mT
        if not self.gaps:
            return gaussian
        with torch.enable_grad():
            centre = self.centre.detach().requires_grad_()
            totals = replace(self, centre=centre).mean().sum(0)
            rows = [torch.autograd.grad(total, centre, retain_graph=True)[0] for total in totals]
        return torch.stack(rows, 1) @ gaussian

    @torch.no_grad()
    def sample(self, source: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Draw the factors, and indicators of the missing cells' levels.

        Draw i is from the posterior of row ``source[i]``. The results are (draws, factors) and
        (draws, levels).
        """
        size = len(self.parameters.logits)
        drawn = self.centre.new_zeros(len(source), size + 2)
        for group in self.gaps:
            draws = torch.isin(source, group.rows).nonzero().flatten()
            problem = torch.searchsorted(group.rows, source[draws])
            logits, vectors = self._missing_levels(group)
            vectors = vectors[group.kind]
            states = sample_states(logits, vectors, group.levels, group.plan, problem, generator)
            counts = states.new_tensor(group.levels)
            slots = group.slots[problem[:, None], states + counts.cumsum(0) - counts]
            drawn[draws[:, None], slots] = 1.0
        drawn, root = drawn[:, :size], self.roots[self.pattern[source]]
        noise = torch.empty_like(root[..., :1]).normal_(generator=generator)
        shift = root.mT @ (drawn @ self.parameters.vectors)[..., None]
        return self.centre[source] + (root @ (shift + noise))[..., 0], drawn

    def expected_values(
        self, head: ContinuousHead, coefficients: Tensor, factors: Tensor, wanted: Tensor
    ) -> Tensor:
        """Return E[x | row] for the columns of a head whose predictor is ``coefficients @ z``.

        In a row without missing discrete cells the predictor is Gaussian, and the head gives the
        mean. Otherwise it is a mixture, which is considered only for the cells in the mask
        ``wanted``. A mixture of many states is replaced by its moments if it is all but Gaussian,
        as it is when many cells are observed. Any other is integrated numerically. ``factors`` is
        the `mean` of z.
        """
        location, along = self.centre @ coefficients.T, coefficients @ self.root
        deviation = along.norm(dim=-1).clamp_min(1e-30)
        mean, variance, is_rough = factors @ coefficients.T, deviation**2, wanted.clone()
        for cell, problem in self._by_cell(wanted & self.has_long_sum()[:, None], 3):
            excess, third = _cumulants(*problem, along[cell], mean[cell] - location[cell])
            variance[cell] += excess.clamp_min(0.0)
            is_rough[cell] = ~(
                (excess < _MAX_EXCESS_VARIANCE) & (third.abs() < _MAX_THIRD_CUMULANT)
            )
        means = head.mean(mean, variance)
        copies = int(8 * _GRID_RADIUS / _GRID_STEP)
        for cell, problem in self._by_cell(is_rough, copies):
            nodes, node_weights = _along_line(*problem, along[cell] / deviation[cell][:, None])
            predictor = location[cell] + deviation[cell] * nodes
            means[cell] = (node_weights * _cell_means(head, predictor, cell[1])).sum(0)
        return means

    def _by_cell(
        self, mask: Tensor, copies: int
    ) -> Iterator[tuple[tuple[Tensor, Tensor], _Problems]]:
        """Yield chunks of the masked cells in rows with missing discrete cells, with their sums.

        A chunk is the cells' (row, column) indices, and the logits, vectors, levels and plan of
        their rows' problems. There is room to evaluate each problem ``copies`` times.
        """
        for group in self.gaps:
            if not len(cells := mask[group.rows].nonzero()):
                continue
            logits, vectors = self._missing_levels(group)
            size = copies * (logits.shape[1] ** 2 + mask.shape[1])
            for part in cells.split(rows_per_chunk(size, LARGE_CHUNK_ELEMENTS)):
                row, column = part.T
                problem = logits[row], vectors[group.kind[row]], group.levels, group.plan
                yield (group.rows[row], column), problem


def _cumulants(
    logits: Tensor,
    vectors: Tensor,
    levels: tuple[int, ...],
    plan: Plan,
    along: Tensor,
    mean: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the variance and the third cumulant of ``along`` · Σ vectors, given its ``mean``.

    They are central differences of the cumulant generating function, which is a sum over states.
    The step is one standard deviation of the Gaussian part, and so is long beside a sum's error.
    """
    length = along.norm(dim=-1).clamp_min(1e-30)
    shift = (vectors * along[:, None]).sum(-1) / length[:, None]
    tilted = torch.stack([logits - shift, logits, logits + shift])
    below, middle, above = log_state_sum(tilted, vectors, levels, plan)
    return length**2 * (above + below - 2 * middle), 3 * length**2 * (
        length * (above - below) - 2 * mean
    )


def _along_line(
    logits: Tensor, vectors: Tensor, levels: tuple[int, ...], plan: Plan, direction: Tensor
) -> tuple[Tensor, Tensor]:
    """Return a quadrature rule for each problem's mixture, projected on a unit ``direction``.

    The nodes and their weights have shape (nodes, problems). The Gaussian integrates out in the
    orthogonal directions, which leaves one sum over states for each node.
    """
    shift = (vectors * direction[:, None]).sum(-1)
    columns = shift.split(list(levels), -1)
    low = torch.stack([column.amin(-1) for column in columns]).sum(0) - _GRID_RADIUS
    high = torch.stack([column.amax(-1) for column in columns]).sum(0) + _GRID_RADIUS
    count = math.ceil(float((high - low).max()) / _GRID_STEP) + 1
    nodes = low + _GRID_STEP * torch.arange(count, dtype=low.dtype, device=low.device)[:, None]
    across = vectors - shift[..., None] * direction[:, None]
    tilt = log_state_sum(logits + nodes[..., None] * shift, across, levels, plan)
    return nodes, (tilt - 0.5 * nodes**2).softmax(0)


def _cell_means(head: ContinuousHead, predictor: Tensor, column: Tensor) -> Tensor:
    """Evaluate ``head.mean`` at (nodes, cells) predictors, where cell i is in ``column[i]``.

    A head takes whole rows, so the cells are packed into as few rows as possible.
    """
    row = one_hot(column, len(head.columns)).cumsum(0).gather(1, column[:, None])[:, 0] - 1
    packed = predictor.new_zeros(len(predictor), int(row.max()) + 1, len(head.columns))
    packed[:, row, column] = predictor
    return head.mean(packed)[:, row, column]
