"""The first two derivatives of each cell's log-probability ℓ, at each node of its row.

They are taken in the predictor η and in the parameters φ of the cell's head. The derivatives in
every other parameter follow from those by the chain rule. Gaussian cells and the softmax have
closed forms. Binary and ordinal columns are tabulated in η. Any other head is differentiated
through its ``log_prob``.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, one_hot

from mixfa.heads import Head
from mixfa.heads.normal import LOG_2PI, log_interval_mass
from mixfa.models.classical.cells import Cells
from mixfa.models.classical.coordinates import Coordinates
from mixfa.models.classical.differences import DIFFERENCE, Differences
from mixfa.models.classical.table import Kind
from mixfa.utils.progress import tracked

_KNOT_SPACING, _MAX_KNOTS, _N_PROBES = 0.1, 2048, 64
_MIN_WIDTH = 1e-4  # a narrower interval, in units of its noise, has the derivatives of a point
_MAX_DERIVATIVE = 1e12  # a greater one is at a node that has no weight


class CellDerivatives(NamedTuple):
    """The derivatives for each entry of a head that has w parameters for each entry.

    Attributes
    ----------
    values : Tensor of shape (rows, nodes, entries, 2 (1 + w))
        ∂ℓ/∂η and ∂ℓ/∂φ, followed by the derivatives of those in the entry's η.
    couplings : sequence of pairs of Tensor of shape (rows, nodes, entries, 1 + w)
        The rest of the Hessian of a column that has several entries. It is the sum of the pairs'
        outer products, each taken within the column.
    """

    values: Tensor
    couplings: Sequence[tuple[Tensor, Tensor]] = ()


class HeadDerivatives(Protocol):
    """Differentiates one head's cells, for some rows of one group.

    Attributes
    ----------
    head : Head
    positions : Tensor of shape (entries, w)
        Where each entry's φ are in the table of parameters, padded with the table's size.
    """

    head: Any
    positions: Tensor

    def __call__(self, rows: slice, predictor: Tensor, masses: Tensor) -> CellDerivatives:
        """Differentiate at a predictor of (rows, nodes, entries), in the dtype of ``masses``."""

    def curvature(self) -> tuple[Tensor, Tensor]:
        """Return positions in the table, and there Σ masses · ∇²ℓ over the calls so far.

        It leaves out what the ``couplings`` have.
        """


class GroupPoint:
    """Moves one group's parameters from the point 0 of some coordinates.

    The prior's parameters move in working units. All others move in the units of the standardised
    columns, which are those that the heads store, except for any steps.

    Parameters
    ----------
    coordinates : Coordinates
    number : int
        The group's.
    is_wanted : Tensor of shape (parameters,)
        Marks the parameters whose derivatives are needed.
    """

    def __init__(self, coordinates: Coordinates, number: int, is_wanted: Tensor) -> None:
        self.coordinates, self.number, self.is_wanted = coordinates, number, is_wanted
        self.table, self.group = coordinates.model.table, coordinates.model.groups[number]
        self.is_of_prior = self.in_module("prior")
        self.units = coordinates.units.ratio[number].masked_fill(self.is_of_prior, 1.0)

    def in_module(self, path: str) -> Tensor:
        """Mark the parameters of one of the group's submodules."""
        marks = torch.zeros_like(self.is_wanted)
        for name, block in self.table.unflatten(marks).items():
            block.fill_(name.startswith(f"{path}."))
        return marks

    def of_head(self, head: Head) -> Tensor:
        """Mark a head's parameters."""
        return self.in_module(next(f"heads.{k}" for k, x in self.group.heads.items() if x is head))

    def differences(self, head: Head) -> Differences:
        """Make the steps for a head's wanted parameters, with a line for each of its columns."""
        is_moved = self.is_wanted & self.of_head(head)
        found = Differences.among(is_moved, self.table.column, self.coordinates.model.n_columns)
        return found.of_columns(head.columns)

    def __call__(self, function: Callable[[], Any], move: Tensor | float = 0.0) -> Any:
        """Call ``function`` while the group's parameters are moved."""
        parameters = self.coordinates.origin[self.number] + move / self.units
        return self.coordinates.call(self.number, parameters, lambda _: function())


def head_derivatives(
    point: GroupPoint, cells: Cells, lowest: Tensor, highest: Tensor
) -> list[HeadDerivatives]:
    """Choose for each head, given the range of each entry's predictor."""
    group, found = point.group, list[HeadDerivatives]()
    for head, entries in zip(group.ordered, group.entries, strict=True):
        if head in group.gaussian:
            found.append(_Gaussian(point, head, cells, entries))
        elif head in group.tabulated:
            found.append(_Tabulated(point, head, cells, lowest[entries], highest[entries]))
        else:
            found.append((_Softmax if is_plain_softmax(head) else _General)(point, head, cells))
    return found


def is_plain_softmax(head: Any) -> bool:
    """Say whether each level's logit is its own entry of the predictor, plus an intercept."""
    if not head.supports("softmax"):
        return False
    return torch.equal(head.entry, torch.arange(len(head.entry))) and bool((head.slope == 1).all())


def _truncated_moments(lower: Tensor, upper: Tensor) -> list[Tensor]:
    """Compute m_1 to m_4, the moments of a standard normal within an interval of mass Z.

    m_k = (k − 1) m_(k−2) + (lower^(k−1) φ(lower) − upper^(k−1) φ(upper)) / Z.
    """
    log_scale = -log_interval_mass(lower, upper) - 0.5 * LOG_2PI
    # The clamp keeps exp off its slow path for results that underflow.
    below, above = ((log_scale - 0.5 * x * x).clamp_min_(-600.0).exp_() for x in (lower, upper))
    moments = [lower.new_zeros(()), lower.new_ones(())]
    for power in range(4):
        moments.append((below - above).add_(moments[-2], alpha=power))
        below, above = below.mul_(lower), above.mul_(upper)
    return moments[2:]


class _Gaussian:
    """φ are the intercept and v = log σ². A point with the standardised residual a has

    ∂ℓ/∂η = a / σ,  ∂ℓ/∂v = (a² − 1) / 2,
    ∂²ℓ/∂η² = −1 / σ²,  ∂²ℓ/∂η∂v = −a / σ,  ∂²ℓ/∂v² = −a² / 2.

    An interval has the means of those over a, and by Louis's identity again the second derivatives
    gain the covariances of the first.
    """

    def __init__(self, point: GroupPoint, head: Any, cells: Cells, entries: slice) -> None:
        table, self.head = point.table, head
        found = [table.find(x, head.columns) for x in (Kind.INTERCEPT, Kind.RESIDUAL_VARIANCE)]
        self.positions = torch.stack(found, 1) % (len(table.kind) + 1)
        intercept, self._inverse = point(
            lambda: (head.intercept.clone(), (-0.5 * head.log_noise_variance).exp())
        )
        limits, is_seen = cells.points.expand(2, -1, -1).clone(), cells.is_point.clone()
        at = cells.intervals.row, cells.intervals.entry
        limits[0][at], limits[1][at], is_seen[at] = cells.intervals.lower, cells.intervals.upper, 1
        lower, upper = limits[:, :, entries] - intercept
        self._middle, self._half_width = (lower + upper) / 2, (upper - lower) / 2 * self._inverse
        self._is_seen = is_seen[:, entries]
        self._total = intercept.new_zeros(3, len(intercept))

    def __call__(self, rows: slice, predictor: Tensor, masses: Tensor) -> CellDerivatives:
        # With the nodes last, the intervals can be selected as whole lines.
        inverse, half_width = self._inverse[:, None], self._half_width[rows]
        first = (self._middle[rows, :, None] - predictor.mT) * inverse
        second = first.square()
        curvatures = [torch.full_like(first, -1.0), -first, -0.5 * second]
        if len((at := (half_width > _MIN_WIDTH / 2).nonzero(as_tuple=True))[0]):
            middle, half = first[at], half_width[at][:, None]
            m1, m2, m3, m4 = _truncated_moments(middle - half, middle + half)
            first[at], second[at] = m1, m2
            curvatures[0][at] = m2 - m1 * m1 - 1
            curvatures[1][at] = (m3 - m1 * m2) / 2 - m1
            curvatures[2][at] = (m4 - m2 * m2) / 4 - m2 / 2
        is_seen = self._is_seen[rows, :, None]
        score, of_noise = first.mul_(inverse * is_seen), second.sub_(1.0).mul_(is_seen / 2)
        for power, curvature in zip((2, 1, 0), curvatures, strict=True):
            curvature.mul_(inverse**power * is_seen)
        weights = masses.to(first)[:, :, None]
        self._total += torch.stack([(x @ weights).sum((0, 2)) for x in curvatures])
        channels = score, score, of_noise, curvatures[0], *curvatures[:2]
        return CellDerivatives(_interleaved([x.mT for x in channels], masses))

    def curvature(self) -> tuple[Tensor, Tensor]:
        blocks = self._total[[0, 1, 1, 2]].T.reshape(-1, 2, 2)
        return self.positions.flatten(), torch.block_diag(*blocks)


def _interleaved(channels: Sequence[Tensor], like: Tensor) -> Tensor:
    """Stack along a new last axis, and convert to the dtype of ``like`` in the same pass."""
    found = like.new_empty(*channels[0].shape, len(channels))
    for target, channel in zip(found.unbind(-1), channels, strict=True):
        target.copy_(channel)
    return found


class _Softmax:
    """φ is the entry's intercept. With the levels' probabilities p, the Hessian is ppᵀ − diag p."""

    def __init__(self, point: GroupPoint, head: Any, cells: Cells) -> None:
        self.head, self._intercept = head, point(lambda: head.intercept.clone())
        (found,) = (point.of_head(head) & (point.table.kind == Kind.INTERCEPT)).nonzero().T
        if not len(found):  # the intercepts are not fitted
            found = torch.full_like(head.entry, len(point.table.kind))
        self.positions, values = found[:, None], cells.values[:, head.columns]
        self._is_seen = ~values.isnan()[:, head.owner]
        self._is_chosen = (values + head.first)[:, head.owner] == head.entry
        self._total = torch.zeros_like(self._intercept)

    def __call__(self, rows: slice, predictor: Tensor, masses: Tensor) -> CellDerivatives:
        logits = (predictor + self._intercept).to(masses).split(self.head.levels, 2)
        # Smaller probabilities would make subnormal products, which are slow.
        negated = torch.cat([x.log_softmax(2) for x in logits], 2).clamp_min_(-25.0).exp_()
        negated *= -self._is_seen[rows, None].to(masses)
        self._total += masses.flatten() @ negated.flatten(0, 1)
        score = negated + self._is_chosen[rows, None]
        values = _interleaved([score, score, negated, negated], masses)
        coupling = negated[..., None].expand(-1, -1, -1, 2)
        return CellDerivatives(values, [(coupling, coupling)])

    def curvature(self) -> tuple[Tensor, Tensor]:
        return self.positions.flatten(), self._total.diag()


def _positions_by_column(differences: Differences) -> Tensor:
    """List each column's parameters, and then those that the head's columns have in common."""
    common = differences.common.expand(len(differences.owned), -1)
    return torch.cat([differences.owned, common], 1)


def _sharpened(values: Tensor, amount: float) -> Tensor:
    """Subtract a multiple of the second differences along axis 1, which loses its two ends."""
    return values[:, 1:-1] - amount * values.diff(2, 1)


def _knot_spacing(head: Head, lowest: Tensor, span: Tensor) -> Tensor:
    """Make it finer for a column that has more information than 1 about η anywhere in its span."""
    probes = lowest + torch.linspace(0, 1, _N_PROBES).to(span)[:, None] * span
    logs, moved = (head.level_log_probabilities(probes + x) for x in (0.0, DIFFERENCE))
    terms = (logs.exp() * ((moved - logs) / DIFFERENCE).square()).nan_to_num(0.0, 0.0, 0.0)
    owner = torch.repeat_interleave(torch.tensor(head.levels))
    information = torch.zeros_like(probes).index_add_(1, owner, terms)
    return _KNOT_SPACING * information.amax(0).clamp_min(1.0).rsqrt()


class _Tabulated:
    """Each level's derivatives are interpolated linearly between evenly spaced values of η.

    The derivatives in η are differences between those knots. For a spacing h, they and the
    interpolation have a mean error of some multiple of h² f″, which the table subtracts.
    """

    def __init__(
        self, point: GroupPoint, head: Any, cells: Cells, lowest: Tensor, highest: Tensor
    ) -> None:
        self.head, self._differences = head, point.differences(head)
        self.positions = _positions_by_column(self._differences)
        levels, span = torch.tensor(head.levels), highest - lowest
        spacing = point(partial(_knot_spacing, head, lowest, span)).maximum(span / _MAX_KNOTS)
        self._count = math.ceil((span / spacing).nan_to_num().max()) + 2
        self._lowest, self._spacing = lowest, spacing
        knots = lowest + torch.arange(-2, self._count + 2)[:, None] * spacing
        self._logs_at = partial(point, lambda: head.level_log_probabilities(knots).T.contiguous())

        moves, step = self._differences.moves(), spacing.repeat_interleave(levels)[:, None]
        table = torch.zeros(2, len(moves), 1 + len(step), self._count, dtype=torch.float32)

        def slope(values: Tensor) -> Tensor:
            return _sharpened((values[:, 2:] - values[:, :-2]) / (2 * step), 1 / 4)

        logs = self._logs_at(moves[0])
        table[0, 0, 1:], table[1, 0, 1:] = slope(logs), _sharpened(logs.diff(2) / step**2, 1 / 6)
        for number, move in enumerate(tracked(moves[1:]), 1):
            scores = (self._logs_at(move) - logs) / DIFFERENCE
            table[0, number, 1:] = _sharpened(scores[:, 1:-1], 1 / 12)
            table[1, number, 1:] = slope(scores)
        self._table = table.nan_to_num_(0.0, 0.0, 0.0).view(2 * len(moves), -1).T.contiguous()
        slots = cells.values[:, head.columns] + (levels.cumsum(0) - levels + 1)
        self._lines = slots.nan_to_num().int() * self._count  # a gap reads the first, of zeros
        self._counts = torch.zeros_like(self._table[:, 0], dtype=torch.float64)

    def __call__(self, rows: slice, predictor: Tensor, masses: Tensor) -> CellDerivatives:
        along = ((predictor - self._lowest) / self._spacing).float().nan_to_num_()
        knot = along.clamp_(0, self._count - 1.5).int()
        fraction = along.sub_(knot)
        knot += self._lines[rows, None]
        knots = _interleaved([knot, knot + 1], knot)
        shares = _interleaved([1 - fraction, fraction], fraction)
        values = embedding_bag(
            knots.view(-1, 2), self._table, mode="sum", per_sample_weights=shares.view(-1, 2)
        )
        shares *= masses[:, :, None, None]
        self._counts += knots.flatten().bincount(shares.flatten(), len(self._counts))
        return CellDerivatives(values.view(*predictor.shape, -1))

    def curvature(self) -> tuple[Tensor, Tensor]:
        counts = self._counts.view(-1, self._count)[1:]
        return self._differences.order, self._differences.hessian_of(
            lambda move: (counts * _sharpened(self._logs_at(move)[:, 1:-1], 1 / 12)).sum()
        )


class _General:
    """The derivatives are differences of ``log_prob`` and of its gradient.

    A step moves the same entry, or the same parameter, of every column at once.
    """

    def __init__(self, point: GroupPoint, head: Any, cells: Cells) -> None:
        self.head, self._point, self._differences = head, point, point.differences(head)
        self._values, widths = cells.values[:, head.columns], torch.tensor(head.widths)
        self._owner = torch.repeat_interleave(widths)
        within = torch.arange(len(self._owner)) - (widths.cumsum(0) - widths)[self._owner]
        self._is_moved = one_hot(within).T.double()  # (steps, entries)
        self.positions = _positions_by_column(self._differences)[self._owner]
        self._gradients = torch.zeros_like(self._differences.moves())

    @torch.enable_grad()
    def _evaluate(
        self, values: Tensor, predictor: Tensor, masses: Tensor, move: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return ℓ and ∂ℓ/∂η, of shape (nodes, rows, ...), and the gradient of Σ masses · ℓ."""
        predictor, move = predictor.detach().requires_grad_(), move.clone().requires_grad_()
        logs = self._point(lambda: self.head.log_prob(values, predictor), move)
        weights = masses.T.double().clamp_min(1e-100)[:, :, None]
        score, gradient = torch.autograd.grad(
            logs, (predictor, move), weights.expand_as(logs), materialize_grads=True
        )
        return logs.detach(), score / weights, gradient

    def __call__(self, rows: slice, predictor: Tensor, masses: Tensor) -> CellDerivatives:
        values, predictor = self._values[rows], predictor.transpose(0, 1)
        moves = self._differences.moves()
        logs, scores, gradients = zip(
            *(self._evaluate(values, predictor, masses, move) for move in moves), strict=True
        )
        self._gradients += torch.stack(gradients)
        shifted = (predictor + DIFFERENCE * is_moved for is_moved in self._is_moved)
        in_predictor = [self._evaluate(values, x, masses, moves[0])[1] for x in shifted]

        def changes(moved: Sequence[Tensor], base: Tensor) -> list[Tensor]:
            return [(x - base) / DIFFERENCE for x in moved]

        def joined(channels: list[Tensor]) -> Tensor:
            found = _interleaved([x.transpose(0, 1) for x in channels], masses)
            return found.nan_to_num_().clamp_(-_MAX_DERIVATIVE, _MAX_DERIVATIVE)

        # A column's first entry carries the scores of its parameters.
        first = [x[..., self._owner] * self._is_moved[0] for x in changes(logs[1:], logs[0])]
        second, bends = changes(scores[1:], scores[0]), changes(in_predictor, scores[0])
        if len(bends) == 1:
            return CellDerivatives(joined([scores[0], *first, *bends, *second]))
        zeros = [torch.zeros_like(scores[0])] * len(moves)
        couplings = [
            (joined([is_moved.expand_as(bend), *zeros[1:]]), joined([bend, *zeros[1:]]))
            for is_moved, bend in zip(self._is_moved, bends, strict=True)
        ]
        return CellDerivatives(joined([scores[0], *first, zeros[0], *second]), couplings)

    def curvature(self) -> tuple[Tensor, Tensor]:
        return self._differences.order, self._differences.hessian(self._gradients)
