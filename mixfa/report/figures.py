"""Rendering plots without pyplot, whose state is global."""

import io
import warnings
from collections.abc import Callable
from typing import Any, cast

from matplotlib.axes import Axes
from matplotlib.figure import Figure

Plot = Callable[[Axes], Any]
# A dollar sign in a user's label must not start matplotlib's maths mode.
PLAIN_TEXT: dict[str, Any] = {"parse_math": False}


class _ResizableFigure(Figure):
    """Marks a figure that mixfa created, and so may resize."""


def new_axes() -> Axes:
    """Create axes on a new figure, which `make_room` may enlarge."""
    return _ResizableFigure(figsize=(7.3, 5.2), layout="constrained").add_subplot()


def render_png(plot: Plot) -> bytes:
    """Draw a plot on a new figure, and return it as a PNG image."""
    ax, image = new_axes(), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        plot(ax)
        cast(Figure, ax.figure).savefig(image, format="png", dpi=130)
    return image.getvalue()


def make_room(ax: Axes, width: float = 0.0, height: float = 0.0) -> None:
    """Enlarge a figure from `new_axes` to at least this size in inches. Leave others unchanged."""
    figure = ax.get_figure()
    if isinstance(figure, _ResizableFigure):
        current_width, current_height = figure.get_size_inches()
        figure.set_size_inches(max(current_width, width), max(current_height, height))


def short(label: object, most: int = 28) -> str:
    """Shorten a label to ``most`` characters.

    The middle is cut, because both ends of ``column=level`` matter.
    """
    text = str(label)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-(most // 2 - 1) :]}"
