"""A plot of items or factors names every one, legibly."""

from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import mixfa
from items import two_groups
from mixfa.report.biplot import biplot
from mixfa.report.figures import new_axes
from mixfa.report.items import category_curves_plot, information_plot, item_curves_plot
from mixfa.report.plots import correlation_plot, loadings_plot
from mixfa.report.wright_map import wright_map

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


def level_curves(levels):
    logits = FACTOR[:, None] * np.arange(len(levels)) - np.arange(len(levels)) ** 2 / 4
    return pd.DataFrame(softmax(logits, 1), FACTOR, levels)


def test_category_curves_name_the_usual_levels_in_a_legend_and_others_apart():
    odd = ["$x$", "never", "seldom", "often", "always"]
    tables = dict.fromkeys(names(20), level_curves([*"123"])) | {"odd": level_curves(odd)}
    ax = category_curves_plot(tables, new_axes())
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [*"123"]
    assert sorted(text.get_text() for text in ax.texts[21:]) == sorted(odd)
    assert len(ax.collections[-1].get_paths()) == 20 * 3 + 5


@pytest.mark.parametrize("count", [1, 30, 100])
def test_the_wright_map_names_every_item_from_the_hardest_down(count):
    places = np.random.default_rng(0).permutation(np.linspace(-2, 2, count))
    thresholds = pd.DataFrame({"2": places - 0.5, "3": places + 0.5}, names(count))
    ax = wright_map(pd.Series(FACTOR, name="$ability$"), np.ones(41), thresholds, new_axes())
    ax.figure.draw_without_rendering()
    labels = ax.get_yticklabels()[1:]
    assert [x.get_text() for x in labels] == list(thresholds["2"].sort_values().index[::-1])
    boxes = [label.get_window_extent() for label in labels]
    assert not any(above.overlaps(below) for above, below in pairwise(boxes))


def test_the_wright_map_of_a_model_has_its_difficulties_and_its_scores():
    table = two_groups(np.random.default_rng(0), 500).drop(columns="site")
    table["q0"] = 1 - table["q0"]
    table["flat"] = (np.arange(1000) % 10 == 0) * 1
    model = mixfa.IRT(compute_errors=False).fit(table)
    ax = model.plots(table)["wright_map"](new_axes())
    dots, *arrows = (np.asarray(part.get_offsets())[:, 0] for part in ax.collections[-3:])
    expected = model.item_parameters_["difficulty"].drop("flat").sort_values(ascending=False)
    np.testing.assert_allclose(dots, expected, atol=1e-3)
    assert sum(map(len, arrows)) == 1
    assert ax.patches[0].get_x() == pytest.approx(model.transform(table).min().item())


def test_a_biased_item_is_drawn_with_each_groups_own_curve(tmp_path):
    table = two_groups(np.random.default_rng(0), 800, bias=1.5)
    model = mixfa.IRT(groups="site", invariance="scalar", compute_errors=False).fit(table)
    model.differential_functioning(table)
    model.save(tmp_path / "model.safetensors")
    ax = mixfa.load(tmp_path / "model.safetensors").plots()["differential_functioning"](new_axes())
    assert [text.get_text() for text in ax.texts] == ["q2"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b"]
    # The item is free in a model that has a column of it for each group.
    split = {f"q2{site}": table["q2"].where(table["site"] == site) for site in "ab"}
    free = model.fit(table.drop(columns="q2").assign(**split)).item_curves(at=FACTOR[::5])
    for lines, name in zip(ax.collections[-2:], split, strict=True):
        curve = lines.get_paths()[0].vertices[::4, 1] / ax.get_yticks()[1]
        np.testing.assert_allclose(curve, free[name].iloc[:, 1], atol=1e-3)
