import io
from functools import partial

import numpy as np
import pytest
from PIL import Image

from mixfa.report.cell_text import print_cells
from mixfa.report.figures import render_png


def ink(plot):
    """From 0 for white to 1 for black."""
    return 1 - np.asarray(Image.open(io.BytesIO(render_png(plot))).convert("L")) / 255


@pytest.mark.parametrize("x", [0.5, -0.1, -0.2, -0.3])
def test_a_label_is_whole_however_far_it_sticks_out(x):
    def label(x, ax):
        ax.set_axis_off()
        ax.text(x, 0.5, "a long label, with spaces in it", ha="right")

    inside, found = ink(partial(label, 0.6)), ink(partial(label, x))
    assert found.sum() == pytest.approx(inside.sum(), rel=0.03)
    assert not found[:, [0, -1]].any()
    assert not found[[0, -1]].any()


def test_a_blank_plot_is_white():
    assert not ink(lambda ax: ax.set_axis_off()).any()


def test_cells_are_printed_as_matplotlib_prints_text():
    values = np.array([[-0.25, np.nan, 13.0], [0.5, -0.001, 6.789]])
    texts = {(0, 0): "-0.25", (2, 0): "13.00", (0, 1): "0.50", (1, 1): "0.00"}

    def plot(as_text, ax):
        ax.set(xlim=(-0.5, 2.5), ylim=(1.5, -0.5), xticks=[], yticks=[])
        if not as_text:
            return print_cells(ax, values, is_dark=values == 6.789, size=40)
        for (x, y), text in texts.items():
            ax.text(x, y + 0.093, text, ha="center", va="baseline", size=40)

    found, expected = ink(partial(plot, False)), ink(partial(plot, True))
    assert found.sum() == pytest.approx(expected.sum(), rel=0.03)
    for axis in (0, 1):
        assert np.corrcoef(found.sum(axis), expected.sum(axis))[0, 1] > 0.9
