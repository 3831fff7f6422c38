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


class _OwnFigure(Figure):
    pass


def new_axes() -> Axes:
    """On a figure that ``make_room`` may enlarge."""
    return _OwnFigure(figsize=(7.3, 5.2), layout="constrained").add_subplot()


def render_png(plot: Plot) -> bytes:
    ax, image = new_axes(), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        plot(ax)
        cast(Figure, ax.figure).savefig(image, format="png", dpi=130)
    return image.getvalue()


def make_room(ax: Axes, width: float = 0.0, height: float = 0.0) -> None:
    """Enlarge a figure that ``new_axes`` made to these inches. A user's own is left alone."""
    figure = ax.get_figure()
    if isinstance(figure, _OwnFigure):
        wide, high = figure.get_size_inches()
        figure.set_size_inches(max(wide, width), max(high, height))


def short(label: object, most: int = 28) -> str:
    """Cut the middle, as both the column's name and the level matter."""
    text = str(label)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-(most // 2 - 1) :]}"
