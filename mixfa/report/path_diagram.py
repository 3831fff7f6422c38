"""The path diagram of a structural equation model."""

import re
import textwrap
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mixfa.errors import DataError
from mixfa.report.figures import MAX_NAMED_ROWS, short
from mixfa.report.path_canvas import GREY, Canvas, Shape, curve, text_size
from mixfa.report.path_layout import assign_columns, place

_NAME_SIZE, _SMALL_SIZE = 9.0, 7.0
_STUB = 12.0  # the length of the arrow from a residual
_MAX_ARROWS = 1000
_MAX_LINKED_COVARIATES = 3


class _Link(NamedTuple):
    """A parameter as it is drawn, from one variable's number to another's."""

    op: str
    start: int
    end: int
    text: str
    is_fixed: bool


def path_diagram(
    parameters: pd.DataFrame,
    latent: Collection[str],
    ax: Axes,
    *,
    standardised: bool = True,
    fixed: Sequence[bool] | None = None,
) -> Axes:
    """Draw factors as ellipses, observed variables as boxes and parameters as arrows.

    Loadings and regressions run from cause to effect, and covariances are curves with two heads.
    A short arrow into a variable gives its residual variance, and a loop the variance of an
    exogenous one. A factor's mean or intercept is under its name. Fixed parameters are dashed,
    and those fixed at zero are left out, as are thresholds and the observed intercepts.

    Parameters
    ----------
    parameters : DataFrame
        One group's parameters, with the columns ``lhs``, ``op``, ``rhs``, ``estimate``,
        ``standard_error`` and ``standardised``.
    latent : collection of str
        The names of the factors.
    ax : Axes
        The axes to draw on. The text is scaled with them.
    standardised : bool, default=True
        Whether to show the standardised estimates.
    fixed : sequence of bool, optional
        Whether each row is fixed. By default, those with a standard error of zero are.

    Returns
    -------
    Axes
        ``ax``.
    """
    is_fixed = np.asarray(parameters["standard_error"] == 0 if fixed is None else fixed, bool)
    names, links = _read(parameters, is_fixed, standardised)
    if not is_legible(parameters, is_fixed.tolist()):
        raise DataError(
            f"A diagram of {len(names):,} variables and {_count_arrows(links):,} arrows would not "
            "be legible. Read the table of parameters instead."
        )
    is_latent = np.array([name in latent for name in names])
    paths = [link for link in links if link.op in ("=~", "~")]
    endogenous = {link.end for link in paths}
    variances = {link.end: link for link in links if link.op == "~~" and link.start == link.end}
    covariates = {node for node, link in variances.items() if link.is_fixed and not is_latent[node]}
    covariates -= endogenous
    covariances: list[_Link] = []
    observed_covariances: list[_Link] = []
    for link in links:
        if link.op == "~~" and link.start != link.end:
            is_observed = link.is_fixed and {link.start, link.end} <= covariates
            (observed_covariances if is_observed else covariances).append(link)
    pairs = [
        [link[1:3] for link in paths + covariances if link.op == op] for op in ("=~", "~", "~~")
    ]
    column, is_leaf = assign_columns(is_latent, *pairs)
    # An indicator in an outer column has its residual outside, and its covariances start there.
    outward = is_leaf * ((column == column.max()).astype(int) - (column == 0))

    # Grey text inside a shape: a factor's mean, or the residual variance of an indicator that has
    # paths on both sides and so no room for one more arrow.
    details = {
        node: variances.pop(node).text
        for node in list(variances)
        if is_leaf[node] and not outward[node]
    }
    notes = ["Standardised estimates." if standardised else "Unstandardised estimates."]
    notes += ["Grey numbers in boxes are residual variances."] * bool(details)
    for link in links:
        if link.op == "~1" and is_latent[link.end]:
            details[link.end] = f"{'intercept' if link.end in endogenous else 'mean'} {link.text}"
    if len(covariates) <= _MAX_LINKED_COVARIATES and len(set(column[list(covariates)])) == 1:
        covariances += observed_covariances
    elif observed_covariances:
        notes.append("The covariances of the covariates are not drawn.")
    notes[0] += " Dashed paths are fixed." * any(link.is_fixed for link in paths + covariances)

    titles = [_title(name, name in latent) for name in names]
    shapes, lanes = _shapes(titles, details, is_latent, is_leaf, column, paths, covariances)
    canvas = Canvas(ax, np.array([shape.centre for shape in shapes]))
    for node, shape in enumerate(shapes):
        _draw_variable(canvas, shape, titles[node], details.get(node, ""))
    labels = _draw_paths(canvas, shapes, paths, lanes, is_leaf)
    _draw_covariances(canvas, shapes, covariances, variances, outward)
    for node, link in variances.items():
        if node in endogenous or not (standardised or node in covariates):
            _draw_variance(canvas, shapes[node], link, node in endogenous, outward[node])
    for label in labels:
        canvas.label(*label)
    canvas.finish(notes)
    return ax


def is_legible(parameters: pd.DataFrame, fixed: Sequence[bool]) -> bool:
    """Say whether these arguments of `path_diagram` have few enough variables and arrows."""
    names, links = _read(parameters, np.asarray(fixed, bool), standardised=False)
    return len(names) <= MAX_NAMED_ROWS and _count_arrows(links) <= _MAX_ARROWS


def _count_arrows(links: list[_Link]) -> int:
    """Fixed covariances do not count, as those of many covariates are not drawn."""
    return sum(x.start != x.end and not (x.op == "~~" and x.is_fixed) for x in links)


def _read(
    parameters: pd.DataFrame, is_fixed: np.ndarray, standardised: bool
) -> tuple[list[str], list[_Link]]:
    """Return the variables in order of appearance, and the parameters that are not fixed at 0."""
    if "group" in parameters and parameters["group"].nunique() > 1:
        raise DataError("A path diagram shows one group. Pass only that group's parameters.")
    nodes: dict[str, int] = {}
    links = []
    for row, row_is_fixed in zip(parameters.itertuples(), is_fixed, strict=True):
        if row.op not in ("=~", "~", "~~", "~1"):
            continue
        lhs = nodes.setdefault(row.lhs, len(nodes))
        rhs = lhs if row.op == "~1" else nodes.setdefault(row.rhs, len(nodes))
        if not (row_is_fixed and row.estimate == 0):
            value = row.standardised if standardised else row.estimate
            ends = (rhs, lhs) if row.op == "~" else (lhs, rhs)
            links.append(_Link(row.op, *ends, _number(value), row_is_fixed))
    if not nodes:
        raise DataError("There are no parameters to draw. Check the name of the group.")
    return list(nodes), links


def _number(value: float) -> str:
    if not np.isfinite(value):
        return "n/a"
    style = "z.2f" if abs(value) < 100 else ".0f" if abs(value) < 1e6 else ".2g"
    return format(value, style).replace("-", "\N{MINUS SIGN}")


def _title(name: str, is_latent: bool) -> str:
    """Shorten a name. A factor's is also wrapped, since an ellipse holds one long line badly."""
    text = " ".join(short(name, 36 if is_latent else 32).split())
    if not is_latent:
        return text
    words = re.sub(r"([_.])", "\\1\t", text)
    lines = textwrap.wrap(
        words, 15, expand_tabs=False, replace_whitespace=False, break_long_words=False
    )
    return "\n".join(lines).replace("\t", "")


def _shapes(
    titles: list[str],
    details: dict[int, str],
    is_latent: np.ndarray,
    is_leaf: np.ndarray,
    column: np.ndarray,
    paths: list[_Link],
    covariances: list[_Link],
) -> tuple[list[Shape], np.ndarray]:
    """Size each variable to its text, and lay them out. Also return the paths' lanes."""
    radii = np.array([text_size(title, _NAME_SIZE) for title in titles]) / 2
    for node, text in details.items():
        width, height = radii[node]
        extra = text_size(text, _SMALL_SIZE)[0] / 2
        radii[node] = (
            (max(width, extra), height + 4) if is_latent[node] else (width + extra + 2, height)
        )
    entering = np.bincount([link.end for link in paths], minlength=len(titles))
    # The covariates of single indicators are as small as those, so that they line up.
    is_beyond = column > max(column[is_leaf & (column > 0)], default=column.max())
    is_small = is_leaf | (is_beyond & ~is_latent & (entering == 0))
    boxes = np.maximum(radii + np.array([6, 0]), np.where(is_small[:, None], [14, 8], [20, 13]))
    radii = np.where(is_latent[:, None], np.maximum(radii * [1.2, 1.4] + 6, [28, 18]), boxes)
    for members in [is_latent, *((column == index) & ~is_latent for index in set(column))]:
        radii[members] = radii[members].max(0, initial=0)
    # Several paths into one side of an indicator need room for their labels.
    sides = Counter((link.end, column[link.start] < column[link.end]) for link in paths)
    crowd = np.array([max(sides[node, True], sides[node, False], 1) for node in range(len(titles))])
    space = np.where(is_small, 5 + 16 * (crowd.clip(max=3) - 1), 50)
    pairs, arcs = ([link[1:3] for link in links] for links in (paths, covariances))
    centres, lanes = place(column, pairs, arcs, 2 * radii[:, 0], 2 * radii[:, 1] + space)
    return [Shape(*fields) for fields in zip(centres, radii, is_latent, strict=True)], lanes


def _draw_variable(canvas: Canvas, shape: Shape, title: str, detail: str) -> None:
    canvas.shape(shape)
    shift = np.zeros(2)
    if detail:
        # The detail goes under a factor's name, and to the right of an indicator's.
        width, height = text_size(detail, _SMALL_SIZE)
        if shape.is_round:
            shift[1], offset = height / 2, [0, text_size(title, _NAME_SIZE)[1] / 2 + 1]
        else:
            shift[0], offset = width / 2 + 2, [shape.radii[0] - width / 2 - 3, 0]
        canvas.text(shape.centre + offset, detail, _SMALL_SIZE, color=GREY)
    canvas.text(shape.centre - shift, title, _NAME_SIZE, va="center")


def _length(shapes: list[Shape], link: _Link) -> float:
    return float(np.hypot(*(shapes[link.end].centre - shapes[link.start].centre)))


def _draw_paths(
    canvas: Canvas, shapes: list[Shape], paths: list[_Link], lanes: np.ndarray, is_leaf: np.ndarray
) -> list[tuple[np.ndarray, str, float]]:
    """Draw the loadings and the regressions, and return the arguments of their labels."""
    # Paths meet a box on the side that faces them, spread out in the order in which they arrive.
    sides: dict[tuple[int, float], list[tuple[float, int]]] = {}
    for index, link in enumerate(paths):
        for near in (link.start, link.end):
            across, down = lanes[index] - shapes[near].centre
            if across and not shapes[near].is_round:
                sides.setdefault((near, np.sign(across)), []).append((down / abs(across), index))
    ports = {}
    for (node, side), arrivals in sides.items():
        for rank, (_, index) in enumerate(sorted(arrivals)):
            offset = [side, (2 * rank + 1) / len(arrivals) - 1]
            ports[index, node] = shapes[node].centre + offset * shapes[node].radii
    pairs = {link[1:3] for link in paths}
    labels = []
    for index, link in sorted(enumerate(paths), key=lambda item: _length(shapes, item[1])):
        start, end = shapes[link.start], shapes[link.end]
        first = ports.get((index, link.start), start.centre)
        last = ports.get((index, link.end), end.centre)
        if (link.end, link.start) in pairs:  # The two paths of a feedback loop run side by side.
            shift = np.array([11 * np.sign(first[1] - last[1]), 0])
            first, last = first + shift, last + shift
        # A path stays straight unless it would run into something, and then tries its lane first.
        (across, down), lane = last - first, lanes[index] - first
        side = np.sign(lane @ [down, -across])
        bends = _bends(_length(shapes, link), 10, (0.06, 0.12, 0.18, 0.26, 0.36))
        bends = [0, *sorted(bends, key=lambda bend: bend * side < 0)]
        points = canvas.route(
            ((curve(first, last, bend), abs(bend)) for bend in bends), (start, end), tolerance=300
        )
        canvas.arrow(points, dashed=link.is_fixed)
        # A factor's loadings are furthest apart next to its indicators.
        length = max(np.hypot(*(points[-1] - points[0])), 60)
        labels.append((points, link.text, 1 - 28 / length if is_leaf[link.end] else 0.5))
    return labels


def _bends(length: float, least: float, shares: Sequence[float]) -> list[float]:
    return [side * (least + share * length) for share in shares for side in (-1, 1)]


def _draw_covariances(
    canvas: Canvas,
    shapes: list[Shape],
    covariances: list[_Link],
    variances: dict[int, _Link],
    outward: np.ndarray,
) -> None:
    """Draw and label the shortest curves first, so that the longer ones go round them."""
    reach = np.array([[shape.radii[0], 0] for shape in shapes])
    for node, link in variances.items():
        reach[node, 0] += _STUB + 4 + text_size(link.text, _SMALL_SIZE)[0]
    for link in sorted(covariances, key=lambda link: _length(shapes, link)):
        start, end, length = shapes[link.start], shapes[link.end], _length(shapes, link)
        if (side := outward[link.start]) and side == outward[link.end]:
            ends = [shapes[node].centre + side * reach[node] for node in link[1:3]]
            side *= np.sign(ends[1][1] - ends[0][1])
            bends = side * (min(10 + 0.4 * length, 90) + np.arange(0, 80, 16))
            inset = 0.05
        else:
            ends, inset = [start.centre, end.centre], 0.25
            least = 10 + 0.35 * max(start.radii[0], end.radii[0])
            bends = _bends(length, least, (0.14, 0.22, 0.3, 0.4, 0.55))
        options = ((curve(ends[0], ends[1], bend, inset), abs(bend)) for bend in bends)
        points = canvas.route(options, (start, end), text_size(link.text))
        canvas.arrow(points, both=True, dashed=link.is_fixed, head=5)
        canvas.label(points, link.text, 0.5)


def _draw_variance(
    canvas: Canvas, shape: Shape, link: _Link, is_residual: bool, outward: int
) -> None:
    """Draw a short arrow or a loop with its number, on the side of the shape with most room."""
    size = text_size(link.text, _SMALL_SIZE)
    options: list[tuple[float, np.ndarray, np.ndarray, np.ndarray]] = []
    for degrees in (
        [90 - 90 * outward]
        if outward
        else (-90, 90, -60, -120, 60, 120, 0, 180, -30, -150, 30, 150)
    ):
        direction = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
        foot = shape.towards(direction * shape.radii)
        centre = Shape(foot + _STUB * direction, size / 2 + [2, 0], False).towards(direction)
        cost = canvas.text_cost(centre, size + np.array([12, 2])) + canvas.text_cost(
            foot + _STUB * direction, np.full(2, 5.0)
        )
        options.append((cost + len(options) / 2, direction, foot, centre))
    _, direction, foot, centre = min(options, key=lambda option: option[0])
    if is_residual:
        points = curve(foot + _STUB * direction, foot)
    else:
        across = 4.5 * np.array([-direction[1], direction[0]])
        ends = [shape.towards(foot + side * across - shape.centre) for side in (-1, 1)]
        points = curve(ends[0], ends[1], 11, inset=-0.7)
    canvas.arrow(points, both=not is_residual, head=4.5 if is_residual else 3.5)
    canvas.text(centre, link.text, _SMALL_SIZE, color=GREY)
