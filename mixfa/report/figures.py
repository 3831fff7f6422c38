"""Rendering plots without pyplot, whose state is global."""

import io
import warnings
from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

Plot = Callable[[Axes], Any]
# A dollar sign in a user's label must not start matplotlib's maths mode.
PLAIN_TEXT: dict[str, Any] = {"parse_math": False}


def render_png(plot: Plot) -> bytes:
    figure = Figure(figsize=(7.5, 6.5), layout="constrained")
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        plot(figure.add_subplot())
        figure.savefig(image, format="png", dpi=130)
    return image.getvalue()


def short(label: object, most: int = 28) -> str:
    """Cut the middle, as both the column's name and the level matter."""
    text = str(label)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-(most // 2 - 1) :]}"
