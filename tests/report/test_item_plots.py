"""A plot of items or factors names every one, legibly."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from mixfa.report.biplot import biplot
from mixfa.report.figures import new_axes
from mixfa.report.items import information_plot, item_curves_plot
from mixfa.report.plots import correlation_plot, loadings_plot

FACTOR = np.linspace(-4, 4, 41)


def names(count):
    return [f"reading_item_number_{number}" for number in range(count)]


def curves(count):
    return pd.DataFrame(expit(FACTOR[:, None] - np.linspace(-2, 2, count)), FACTOR, names(count))


@pytest.mark.parametrize("count", [1, 6, 32, 100, 250])
def test_each_item_has_a_titled_panel_of_its_own(count):
    ax = item_curves_plot(curves(count), new_axes())
    ax.figure.draw_without_rendering()
    assert [text.get_text().replace("\n", "") for text in ax.texts] == names(count)
    assert min(text.get_size() for text in ax.texts) >= 8
    paths = ax.collections[-1].get_paths()
    boxes = [path.get_extents(ax.transData) for path in paths]
    boxes += [text.get_window_extent() for text in ax.texts]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    for path, (_, curve) in zip(paths, curves(count).items(), strict=True):
        assert np.corrcoef(path.vertices[:, 1], curve)[0, 1] == pytest.approx(1)


@pytest.mark.parametrize("count", [32, 120, 250])
def test_the_plots_of_loadings_name_every_item(count):
    loadings = pd.DataFrame({"factor_1": np.linspace(0.2, 0.8, count)}, names(count))
    axes = [
        loadings_plot(loadings, new_axes()),
        biplot(loadings, None, pd.Series({"factor_1": 1.0}), new_axes(), None, [True] * count),
    ]
    if count <= 120:
        axes.append(correlation_plot(loadings @ loadings.T, None, new_axes()))
    for ax in axes:
        assert [label.get_text() for label in ax.get_yticklabels()] == names(count)


def test_the_information_plot_names_every_curve():
    legend = information_plot(curves(35), new_axes()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == names(35)
