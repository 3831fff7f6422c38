"""A path diagram shows every parameter on the right arrow, and nothing in it collides."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from mixfa.errors import DataError
from mixfa.estimators.structural.syntax import expand, parse
from mixfa.report.figures import new_axes, render_png
from mixfa.report.path_diagram import path_diagram
from reference.syntax import CASES

ITEMS = [f"a_long_name_of_item_{number}" for number in range(40)]
MODELS = {name: case for name, case in CASES.items() if "n_groups" not in case[1]} | {
    "forty items": (
        "".join(f"f{k} =~ {' + '.join(ITEMS[5 * k : 5 * k + 5])}\n" for k in range(8))
        + "f3 ~ f0 + f1; f4 ~ f0 + f3; f5 ~ f1 + f2; f6 ~ f3 + f4 + f5; f7 ~ f6 + f2",
        {},
    )
}
DRAWN = [
    *("three factors", "democracy", "mediation", "growth with covariates", "second order"),
    *("bifactor", "mimic", "cross-lagged", "feedback", "random intercepts", "latent change"),
    *("covariances only", "distal outcomes", "phantom", "single indicators", "forty items"),
]


def table(text, **options):
    """Return parameters whose standardised estimates are all different, and the factors."""
    model = expand(parse(text), **options)
    rows = pd.DataFrame(model.rows).astype({"value": float})
    numbers = 0.01 * np.arange(1, len(rows) + 1)
    return rows.assign(
        estimate=rows["value"].fillna(pd.Series(numbers + 5)),
        standardised=numbers,
        standard_error=0.1 * rows["value"].isna(),
    ), model.latent


def drawn(text, ax=None, standardised=True, **options):
    parameters, latent = table(text, **options)
    ax = path_diagram(parameters, latent, ax or new_axes(), standardised=standardised)
    ax.figure.draw_without_rendering()
    return parameters, ax, {text.get_text(): text for text in ax.texts}


def shape_of(ax, text):
    place = ax.transData.transform(text.get_position())
    (patch,) = [patch for patch in ax.patches if patch.contains_point(place)]
    return patch


@pytest.mark.parametrize("name", DRAWN)
def test_each_path_joins_its_variables_and_nothing_collides(name):
    parameters, ax, texts = drawn(MODELS[name][0], **MODELS[name][1])
    boxes = [text.get_window_extent().padded(-1) for text in ax.texts]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(ax.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(
        a.get_extents().overlaps(b.get_extents()) for a, b in combinations(ax.patches, 2)
    )
    assert min(text.get_size() for text in ax.texts) > 6
    lines = ax.collections[0].get_segments()
    tips = np.array([head.vertices[0] for head in ax.collections[1].get_paths()])
    # No line runs through a variable, or through a text that has no backing.
    pixels = ax.transData.transform(np.vstack(lines))
    for patch in ax.patches:  # Which sign of the radius shrinks a patch depends on its winding.
        assert not (patch.contains_points(pixels, 3) & patch.contains_points(pixels, -3)).any()
    for text, box in zip(ax.texts, boxes, strict=True):
        assert text.get_bbox_patch() or not box.count_contains(pixels)

    def is_at(point, variable):
        box = shape_of(ax, texts[variable]).get_extents().transformed(ax.transData.inverted())
        return (np.abs(point - box.get_points().mean(0)) < np.abs(box.size) / 2 + 7).all()

    for row in parameters[parameters["op"].isin(["=~", "~"])].itertuples():
        label = texts.get(f"{row.standardised:.2f}")
        assert (label is None) == (row.value == 0)
        if label:
            line = min(lines, key=lambda line: np.hypot(*(line - label.get_position()).T).min())
            cause, effect = (row.rhs, row.lhs) if row.op == "~" else (row.lhs, row.rhs)
            assert any(
                is_at(tail, cause) and is_at(head, effect) and np.hypot(*(tips - head).T).min() < 7
                for tail, head in (line[[0, -1]], line[[-1, 0]])
            )


def test_shapes_dashes_and_raw_estimates():
    _, ax, texts = drawn("f =~ a + -2*b + c; f ~ 1; a ~~ 0*b; b ~~ c", standardised=False)
    assert [isinstance(shape_of(ax, texts[name]), Ellipse) for name in "fabc"] == [1, 0, 0, 0]
    assert {"1.00", "\u22122.00", "5.03", "mean 5.04", "5.06", "5.10"} <= set(texts)
    assert "0.00" not in texts
    assert sum(dashes is not None for _, dashes in ax.collections[0].get_linestyles()) == 2


def test_the_order_of_a_column_avoids_crossings():
    _, _, texts = drawn("a ~ z; b ~ y; c ~ x; x ~ p; y ~ q; z ~ r; b ~ x; a ~ y")
    orders = {
        tuple(np.argsort([texts[name].get_position()[1] for name in names]))
        for names in ("cba", "xyz", "pqr")
    }
    assert orders in ({(0, 1, 2)}, {(2, 1, 0)})


def test_text_scales_with_axes_that_the_user_made():
    figure = Figure(figsize=(4, 2))
    _, ax, texts = drawn(MODELS["democracy"][0], figure.add_subplot())
    small = texts["dem60"].get_size()
    assert tuple(figure.get_size_inches()) == (4, 2)
    figure.set_size_inches(8, 4)
    figure.draw_without_rendering()
    assert texts["dem60"].get_size() == pytest.approx(2 * small)
    assert (
        shape_of(ax, texts["dem60"]).get_extents().width > texts["dem60"].get_window_extent().width
    )


def test_names_stay_text_and_missing_estimates_are_marked():
    parameters, latent = table(r"`$\bad{$` =~ `$x^$` + 年龄")
    parameters["standardised"] = np.nan
    axes = []
    assert render_png(lambda ax: axes.append(path_diagram(parameters, latent, ax)))
    assert {r"$\bad{$", "$x^$", "n/a"} <= {text.get_text() for text in axes[0].texts}


@pytest.mark.parametrize("count", [2, 5])
def test_the_covariances_of_covariates_are_drawn_or_said_not_to_be(count):
    names = [f"x{number}" for number in range(count)]
    parameters, _ = table(f"y ~ {' + '.join(names)}; {'+'.join(names)} ~~ 1*{'+ 1*'.join(names)}")
    ax = path_diagram(parameters, [], new_axes())
    assert len(ax.collections[0].get_segments()) == count + 1 + (count == 2)
    assert ("not drawn" in ax.texts[-1].get_text()) == (count == 5)


def test_what_cannot_be_drawn_is_refused():
    groups, _ = table("y ~ x", n_groups=2)
    wide, _ = table("y ~ " + " + ".join(f"x{number}" for number in range(400)))
    for parameters, message in ((groups, "one group"), (groups[:0], "no param"), (wide, "legible")):
        with pytest.raises(DataError, match=message):
            path_diagram(parameters, [], new_axes())
