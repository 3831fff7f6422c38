"""Printing a heatmap's values as one collection of outlines, which is far faster than Texts."""

from functools import cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import TextPath, text_to_path
from matplotlib.transforms import Affine2D, IdentityTransform

_HALF_DIGIT_HEIGHT = 0.365  # as a fraction of the font's size


def print_cells(ax: Axes, values: np.ndarray, is_dark: np.ndarray, size: float) -> None:
    """Print each finite value at the centre of its cell, in white where the cell is dark."""
    rows, columns = np.nonzero(np.isfinite(values))
    numbers = PathCollection(
        [_outline(f"{value:z.2f}") for value in values[rows, columns]],
        sizes=[size**2],
        offsets=np.column_stack([columns, rows]),
        offset_transform=ax.transData,
        facecolors=["white" if dark else "black" for dark in is_dark[rows, columns]],
        linewidths=0,
        snap=False,
        clip_on=False,
    )
    numbers.set_transform(IdentityTransform())
    ax.add_collection(numbers, autolim=False)


def _outline(text: str) -> Path:
    """Return the outline of the text at font size 1, centred on the origin."""
    glyphs, advances = zip(*map(_glyph, text), strict=True)
    edges = np.cumsum([0.0, *advances])
    shifts = (Affine2D().translate(x, -_HALF_DIGIT_HEIGHT) for x in edges - edges[-1] / 2)
    return Path.make_compound_path(*map(Path.transformed, glyphs, shifts))


@cache
def _glyph(character: str) -> tuple[Path, float]:
    """A character's outline at size 1, and the distance from its origin to the next one's."""
    font = FontProperties(family="DejaVu Sans", size=1)  # which comes with matplotlib
    once, twice = (
        text_to_path.get_text_width_height_descent(character * count, font, ismath=False)[0]
        for count in (1, 2)
    )
    return TextPath((0, 0), character, prop=font), twice - once
