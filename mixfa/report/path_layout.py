"""Where the variables of a path diagram go: in columns, with paths running from left to right.

This is the layered drawing of Sugiyama, Tagawa and Toda (1981), with the indicators kept in outer
columns of their own. Lengths are in points, and y runs downwards.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

Pairs = Sequence[tuple[int, int]]
_MIN_GAP, _MAX_GAP = 92.0, 300.0  # between columns
_LANE = 36.0  # the most height kept for a path that passes through a column
_BREAK = 9.0  # between the indicators of different factors


def assign_columns(
    is_latent: np.ndarray, loadings: Pairs, regressions: Pairs, covariances: Pairs
) -> tuple[np.ndarray, np.ndarray]:
    """Return each variable's column, and whether it is an indicator that predicts nothing."""
    count, paths = len(is_latent), [*loadings, *regressions]
    is_leaf = np.zeros(count, bool)
    is_leaf[[child for _, child in loadings]] = True
    is_leaf[[parent for parent, _ in paths]] = False
    is_leaf &= ~is_latent
    inner = [pair for pair in paths if not is_leaf[pair[1]]]
    column = _layers(count, inner)

    # A part that only adds to indicators which a larger part has, such as the specific factors
    # of a bifactor model, faces them from the other side.
    part = _components(count, [*inner, *(p for p in covariances if not is_leaf[list(p)].any())])
    leaves: dict[int, set[int]] = {}
    parents: dict[int, set[int]] = {}
    for parent, child in paths:
        if is_leaf[child]:
            leaves.setdefault(part[parent], set()).add(child)
            parents.setdefault(child, set()).add(parent)
    claimed: set[int] = set()
    is_facing = np.zeros(count, bool)
    for key in sorted(leaves, key=lambda key: (-len(leaves[key]), -np.sum(part == key))):
        is_facing[part == key] = leaves[key] <= claimed
        claimed |= leaves[key]
    is_main = ~is_leaf & ~is_facing
    last = column[is_main].max()
    column[is_facing] = last + 2 + column[is_facing].max(initial=0) - column[is_facing]
    column[is_leaf] = last + 1

    # The indicators of an exogenous factor go on the left, unless they share anything with others.
    left = {leaf for leaf, found in parents.items() if last and not column[list(found)].any()}
    measured = _components(
        count,
        [*(p for p in paths if is_leaf[p[1]]), *(p for p in covariances if is_leaf[list(p)].all())],
    )
    stays = [measured[leaf] for leaf in parents if leaf not in left]
    column[[leaf for leaf in left if measured[leaf] not in stays]] = -1
    return np.unique(column, return_inverse=True)[1], is_leaf


def place(
    column: np.ndarray, paths: Pairs, arcs: Pairs, widths: np.ndarray, heights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres (variables, 2), and the middle of the lane kept for each path (paths, 2).

    `heights` includes the space between rows. `arcs` are the covariances, which count only as
    something that the paths should not cross.
    """
    count, columns = len(column), list(column)
    links: list[tuple[int, int]] = []
    lanes = []
    room, parents = list(heights), [set[int]() for _ in range(count)]
    for pair in paths:
        parents[pair[1]].add(pair[0])
        first, last = sorted(pair, key=lambda node: columns[node])
        between = range(columns[first] + 1, columns[last])
        chain = [first, *range(len(columns), len(columns) + len(between)), last]
        lanes.append(chain[1:-1] or chain)
        if columns[first] < columns[last]:
            links += pairwise(chain)
            columns += between
            room += [min(room[first], room[last], _LANE)] * len(between)
    ends = np.array(links, int).reshape(-1, 2)
    layers = [np.flatnonzero(np.equal(columns, index)) for index in range(max(columns) + 1)]
    upright = [pair for pair in (*paths, *arcs) if column[pair[0]] == column[pair[1]]]
    layers = _order(layers, ends, upright, count)
    packed = np.zeros(len(columns))
    for layer in layers:
        for above, below in pairwise(layer):
            is_break = max(above, below) < count and parents[above] != parents[below]
            packed[below] = packed[above] + (room[above] + room[below]) / 2 + _BREAK * is_break
        packed[layer] -= packed[layer].mean()
    y = _align(layers, ends, packed)

    # Steep paths need a wider gap, or their labels would have no room between them.
    gaps = np.full(len(layers), _MIN_GAP)
    rise = np.abs(y[ends[:, 0]] - y[ends[:, 1]])
    np.maximum.at(gaps, np.take(columns, ends[:, 1]), np.minimum(40 + 0.6 * rise, _MAX_GAP))
    width = np.array([widths[column == index].max() for index in range(len(layers))])
    x = np.cumsum(gaps + width) - width / 2
    points = np.column_stack([x[columns], y])
    return points[:count], np.array([points[lane].mean(0) for lane in lanes])


def _components(count: int, pairs: Pairs, connection: str = "weak") -> np.ndarray:
    ends = np.array(pairs, np.int32).reshape(-1, 2).T
    graph = coo_array((np.ones(len(pairs)), tuple(ends)), shape=(count, count))
    return connected_components(graph, connection=connection)[1]


def _layers(count: int, paths: Pairs) -> np.ndarray:
    """Return the length of the longest path to each variable. A feedback loop shares a layer."""
    loop = _components(count, paths, "strong")
    ends = loop[np.array(paths, int).reshape(-1, 2)]
    parents, children = ends[ends[:, 0] != ends[:, 1]].T
    depth = np.zeros(count, int)
    while (depth[children] <= depth[parents]).any():
        np.maximum.at(depth, children, depth[parents] + 1)
    return depth[loop]


def _order(
    layers: list[np.ndarray], ends: np.ndarray, upright: Pairs, count: int
) -> list[np.ndarray]:
    """Reduce crossings by the barycentre method. Of equally good orders, prefer the model's own.

    `ends` links neighbouring layers, and `upright` links members of one layer. The members from
    `count` on are not variables, but places where a path passes through.
    """
    size = sum(map(len, layers))
    rank, rng = np.zeros(size), np.random.default_rng(0)
    entering = [ends[np.isin(ends[:, 1], layer)] for layer in layers]
    forwards = [(index, entering[index]) for index in range(1, len(layers))]
    backwards = [(index - 1, links[:, ::-1]) for index, links in reversed(forwards)]
    best, lowest = layers, (np.inf, np.inf)
    for attempt in range(20):
        current = [rng.permutation(layer) if attempt else layer for layer in layers]
        for layer in current:
            rank[layer] = np.linspace(0, 1, len(layer) + 2)[1:-1]
        for sweep in [forwards, backwards] * 3:
            for index, links in sweep:
                layer = current[index]
                degree = np.bincount(links[:, 1], minlength=size)[layer]
                total = np.bincount(links[:, 1], rank[links[:, 0]], size)[layer]
                centre = np.where(degree > 0, total / np.maximum(degree, 1), rank[layer])
                current[index] = layer[np.lexsort([layer, centre.round(9)])]
                rank[current[index]] = np.linspace(0, 1, len(layer) + 2)[1:-1]
            crossings = sum(_inversions(*rank[links.T]) for links in entering)
            passed = np.zeros(size)
            for layer in current:
                passed[layer] = np.cumsum(layer >= count)
            crossings += sum(abs(passed[one] - passed[other]) for one, other in upright)
            cost = crossings, sum(_inversions(layer, rank[layer]) for layer in current)
            if cost < lowest:
                best, lowest = list(current), cost
    return best


def _inversions(one: np.ndarray, other: np.ndarray) -> int:
    return int(((one[:, None] < one) & (other[:, None] > other)).sum())


def _align(layers: list[np.ndarray], ends: np.ndarray, packed: np.ndarray) -> np.ndarray:
    """Minimise the squared rises of the paths, keeping at least the distances in `packed`.

    Given the other columns, the solution for one is an isotonic regression.
    """
    size = len(packed)
    near, far = np.concatenate([ends, ends[:, ::-1]]).T
    weight = np.bincount(near, minlength=size) + 1e-3  # holds a variable that has no paths
    y = packed.copy()
    for layer in layers * 200:
        target = np.bincount(near, y[far], size)[layer] / weight[layer] - packed[layer]
        y[layer] = packed[layer] + isotonic_regression(target, weights=weight[layer]).x
    return y
