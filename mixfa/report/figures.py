"""Rendering plots without pyplot, whose state is global."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from PIL import Image

from mixfa.utils.warning_filters import ignoring

Plot = Callable[[Axes], Any]
# A dollar sign in a user's label must not start matplotlib's maths mode.
PLAIN_TEXT: dict[str, Any] = {"parse_math": False}
BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}  # a legend's place
MISSING_GLYPH = "Glyph .* missing from"  # matplotlib warns once for each such character
MAX_NAMED_ROWS = 300  # a plot with more labelled rows than this shows only the largest
_SIZE, _DPI = (7.3, 5.2), 130
_MARGIN = 1.0  # inches around a figure, for the labels and legends that stick out of it
_BORDER = 12  # pixels of white around an image, which is more than lies between two words


class _ResizableFigure(Figure):
    """Marks a figure that mixfa created, and so may resize."""


def new_axes() -> Axes:
    """Create axes on a new figure, which `make_room` may enlarge."""
    return _ResizableFigure(figsize=_SIZE, layout="constrained").add_subplot()


def render_png(plot: Plot) -> bytes:
    """Draw a plot on a new figure, and return it as a PNG image, cropped to its contents.

    A layout engine would measure every label twice before it is drawn, which is slow. Labels are
    measured here only if they reach the edge of the margin, so they must adjoin what they label.
    """
    figure = _ResizableFigure(figsize=_SIZE)
    figure.set_layout_engine("none")  # whatever the user's style says
    figure.subplots_adjust(left=0.1, bottom=0.1, right=0.98, top=0.94)
    with ignoring(message=MISSING_GLYPH):
        plot(figure.add_subplot())
        pixels = _cropped(_draw(figure, figure.bbox_inches.padded(_MARGIN)))
        if pixels is None:
            pixels = _draw(figure, figure.get_tightbbox().padded(_BORDER / _DPI))
    image = io.BytesIO()
    Image.fromarray(pixels).convert("RGB").save(image, "png", dpi=(_DPI, _DPI), compress_level=3)
    return image.getvalue()


def _draw(figure: Figure, inches: Bbox) -> np.ndarray:
    """Return the RGBA pixels of this part of the figure's plane: (height, width, 4)."""
    width, height = np.ceil(inches.size * _DPI).astype(int)
    # matplotlib truncates the size, so half a pixel more makes it certain.
    box = Bbox.from_bounds(inches.x0, inches.y0, (width + 0.5) / _DPI, (height + 0.5) / _DPI)
    raw = io.BytesIO()
    figure.savefig(raw, format="rgba", dpi=_DPI, bbox_inches=box)
    return np.frombuffer(raw.getbuffer(), np.uint8).reshape(height, width, 4)


def _cropped(pixels: np.ndarray) -> np.ndarray | None:
    """Trim the background to a border. None if the contents may go on beyond the edge."""
    colours = pixels.view(np.uint32)[..., 0]
    is_drawn = colours != colours[0, 0]
    if not is_drawn.any():
        return None
    rows, columns = (np.flatnonzero(is_drawn.any(axis)) for axis in (1, 0))
    top, left = rows[0] - _BORDER, columns[0] - _BORDER
    bottom, right = rows[-1] + 1 + _BORDER, columns[-1] + 1 + _BORDER
    fits = min(top, left, len(pixels) - bottom, pixels.shape[1] - right) >= 0
    return pixels[top:bottom, left:right] if fits else None


def finish(ax: Axes, **properties: Any) -> Axes:
    """Set the title, the labels or other properties, and hide the top and right of the frame."""
    ax.set(**properties)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def make_room(ax: Axes, width: float = 0.0, height: float = 0.0) -> None:
    """Enlarge a figure from `new_axes` to at least this size in inches. Leave others unchanged."""
    figure = ax.get_figure()
    if isinstance(figure, _ResizableFigure):
        current_width, current_height = figure.get_size_inches()
        figure.set_size_inches(max(current_width, width), max(current_height, height))


def make_rows(ax: Axes, count: int) -> None:
    """Make a figure from `new_axes` tall enough to label this many rows."""
    make_room(ax, height=2.2 + 0.14 * count)


def short(label: object, most: int = 28) -> str:
    """Shorten a label to ``most`` characters.

    The middle is cut, because both ends of ``column=level`` matter.
    """
    text = str(label)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-(most // 2 - 1) :]}"
