"""Quadrature rules for a standard normal of any rank.

A *lattice* is shared by all rows. The other rules are adaptive: they are moved to each row's
posterior. Each comes in several *orders* of increasing precision. A fit starts at ``FIT_ORDER``,
and its results use the next order.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, ndtri, roots_genlaguerre
from torch import Tensor
from torch.quasirandom import SobolEngine

PILOT_ORDER, FIT_ORDER, FINEST_ORDER = 0, 1, 4

_HERMITE_POINTS = {
    1: (5, 15, 31, 61, 121),
    2: (3, 7, 13, 21, 31),
    3: (3, 5, 8, 12, 17),
}
_SAMPLED_COUNTS = (32, 128, 512, 2048, 8192)
_MAX_HERMITE_RADIUS = 7.5
N_ROTATIONS = 1021  # a prime

# A step of c posterior standard deviations has a relative error of about 2 exp(−2π² / c²).
_LATTICE_STEPS = (1.8, 1.25, 0.9, 0.65, 0.5)
_LATTICE_RADII = {1: 6.6, 2: 5.8, 3: 5.2}  # at order 0
_RADIUS_PER_ORDER = 0.4
_MAX_LATTICE_NODES = (4000, 12_000, 30_000, 30_000, 30_000)  # past this, adapting costs less
_MAX_TABLE_ELEMENTS = 2**22


class Specific(NamedTuple):
    """A factor that is independent of all others, on which only these places depend."""

    factor: int
    places: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Rule:
    """E f(u) ≈ Σ_k exp(log_weights[k]) f(nodes[k]) for u ~ N(0, I).

    If some factors are ``specific``, the likelihood uses `nested_rules` instead of the nodes, which
    then serve only to represent the posterior.
    """

    method: str
    nodes: np.ndarray  # (nodes, factors)
    log_weights: np.ndarray  # (nodes,)
    order: int = FIT_ORDER  # of an adaptive rule
    specific: tuple[Specific, ...] = ()

    def __len__(self) -> int:
        if not self.specific:
            return len(self.nodes)
        general, own = nested_rules(self.nodes.shape[1] - len(self.specific), self.order)
        return len(general) * len(own)

    @property
    def is_shared(self) -> bool:
        return self.method == "lattice"

    @property
    def is_exact(self) -> bool:
        return self.method == "closed form"

    @property
    def is_sampled(self) -> bool:
        return self.method == "adaptive spherical–radial" or bool(self.specific)

    def tensors(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the nodes and their log-weights, on the device of ``like``."""
        return like.new_tensor(self.nodes), like.new_tensor(self.log_weights)


def _product(points: np.ndarray, rank: int) -> np.ndarray:
    return np.stack(np.meshgrid(*[points] * rank, indexing="ij"), -1).reshape(-1, rank)


@lru_cache(32)
def lattice(rank: int, step: float, radius: float) -> Rule:
    """Make the trapezoid rule in a ball, with neighbours listed together for the kernel."""
    reach = int(radius / step)
    indices = _product(np.arange(-reach, reach + 1), rank)
    indices = indices[step * np.linalg.norm(indices, axis=1) <= radius]
    cells = indices // round(32 ** (1 / rank))
    nodes = step * indices[np.lexsort(cells.T)]
    log_weights = -0.5 * np.square(nodes).sum(1)
    return Rule("lattice", nodes, log_softmax(log_weights))


def shared_rule(rank: int, order: int, deviation: float, n_levels: int) -> Rule | None:
    """Make a lattice for posteriors as narrow as ``deviation``, unless it would be too large."""
    if rank not in _LATTICE_RADII or not deviation > 0:
        return None
    # Rounded, so that models which differ by rounding get the same nodes.
    step = 2 ** (math.floor(8 * math.log2(_LATTICE_STEPS[order] * deviation)) / 8)
    radius = _LATTICE_RADII[rank] + _RADIUS_PER_ORDER * order
    count = math.pi ** (rank / 2) / math.gamma(rank / 2 + 1) * (radius / step) ** rank
    if count > min(_MAX_LATTICE_NODES[order], _MAX_TABLE_ELEMENTS / n_levels):
        return None
    return lattice(rank, step, radius)


@lru_cache(32)
def gauss_hermite(rank: int, n_points: int) -> Rule:
    """Make the product rule of ``n_points`` on each axis, less its negligible far corners."""
    points, weights = np.polynomial.hermite_e.hermegauss(n_points)
    nodes, log_weights = _product(points, rank), _product(np.log(weights), rank).sum(1)
    kept = np.linalg.norm(nodes, axis=1) <= _MAX_HERMITE_RADIUS + n_points / 10
    log_weights = log_weights[kept]
    return Rule("adaptive Gauss–Hermite", nodes[kept], log_softmax(log_weights))


def _orthogonal_matrices(rank: int, count: int, seed: int) -> np.ndarray:
    """Draw them uniformly. NumPy never changes RandomState, so a saved model keeps its nodes."""
    q, r = np.linalg.qr(np.random.RandomState(seed).standard_normal((count, rank, rank)))
    return q * np.sign(r.diagonal(0, 1, 2))[:, None]


@lru_cache(32)
def spherical_radial(rank: int, count: int) -> Rule:
    """Put about ``count`` nodes on spheres whose radii form a Gauss rule (Genz and Monahan, 1999).

    On each sphere the nodes are several randomly rotated sets of coordinate axes, ±e_i. Such a set
    integrates any cubic exactly, so its error grows as the fourth power of the radius. The sets are
    divided among the spheres in proportion to that power times the sphere's weight.
    """
    n_frames = max(count // (2 * rank), 2)
    halves, weights = roots_genlaguerre(math.ceil(n_frames**0.4), rank / 2 - 1)
    shares = weights * halves**2
    counts = np.maximum(n_frames * shares / shares.sum(), 1).round().astype(int)
    frames = _orthogonal_matrices(rank, counts.sum(), seed=1)
    nodes = (np.sqrt(2 * halves).repeat(counts)[:, None, None] * frames).reshape(-1, rank)
    log_weights = np.tile(np.log(weights / counts).repeat(rank * counts), 2)
    return Rule("adaptive spherical–radial", np.vstack([nodes, -nodes]), log_softmax(log_weights))


@lru_cache(8)
def rotations(rank: int) -> np.ndarray:
    """Make the random orthogonal matrices from which each row takes a rotation of a sampled rule.

    If all rows had the same nodes, their errors would add up. An optimiser could then raise the
    likelihood by aiming steep slopes at one far node.
    """
    return _orthogonal_matrices(rank, N_ROTATIONS, seed=0)


@lru_cache(32)
def normal_points(rank: int, count: int) -> np.ndarray:
    """Make about ``count`` antithetic Sobol points, whitened to have the identity covariance."""
    half = max(count // 2, 1 << (2 * rank).bit_length())
    uniform = SobolEngine(rank, scramble=True, seed=0).draw(half).double().numpy()
    points = ndtri(uniform.clip(1e-6, 1 - 1e-6))
    variances, axes = np.linalg.eigh(points.T @ points / half)
    return np.vstack([points, -points]) @ (axes / np.sqrt(variances) @ axes.T)


def axis_rule(rank: int) -> Rule:
    """Put two nodes on each axis. That is exact for the mean and the covariance."""
    nodes = math.sqrt(rank) * np.vstack([np.eye(rank), -np.eye(rank)])
    return Rule("closed form", nodes, np.full(2 * rank, -math.log(2 * rank)))


def adaptive_rule(rank: int, order: int) -> Rule:
    """Choose the nodes that are moved to each row's posterior."""
    if rank in _HERMITE_POINTS:
        return replace(gauss_hermite(rank, _HERMITE_POINTS[rank][order]), order=order)
    return replace(spherical_radial(rank, _SAMPLED_COUNTS[order]), order=order)


def nested_rules(n_general: int, order: int) -> tuple[Rule, Rule]:
    """Choose the rule for the general factors, and that for each specific one given them."""
    return adaptive_rule(n_general, order), gauss_hermite(1, _HERMITE_POINTS[2][order])


def with_specific(rule: Rule, specific: tuple[Specific, ...]) -> Rule:
    """Nest a sampled rule, if the other factors are few enough for a product rule."""
    if not rule.is_sampled or rule.nodes.shape[1] - len(specific) not in _HERMITE_POINTS:
        return rule
    return replace(rule, method="nested adaptive Gauss–Hermite", specific=specific)


def prior_rule(rank: int) -> Rule:
    """Choose a rule for prior expectations of functions as steep as an item's curve."""
    if rank <= 2:
        return lattice(rank, 0.15 * rank, 7.0)
    if rank <= 4:
        return gauss_hermite(rank, 24 - 4 * rank)
    points = normal_points(rank, 8192)
    return Rule("Sobol", points, np.full(len(points), -math.log(len(points))))
