"""IRT on tables with a missing or stray level or too few items, and its tests under a prior."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, softmax
from scipy.stats import norm

import mixfa
from mixfa import IRT, DataError, DataWarning, IdentifiabilityWarning

GRID = np.linspace(-8, 8, 161)


def scored(n_rows=600, n_items=5, n_levels=2, mean=0.0, seed=0):
    """Answers under the partial credit model."""
    rng = np.random.default_rng(seed)
    steps = np.linspace(-0.5, 0.5, n_items)[:, None] + np.linspace(-1, 1, n_levels + 1)[1:-1]
    logits = np.pad(rng.normal(mean, size=(n_rows, 1, 1)) - steps, [(0, 0), (0, 0), (1, 0)])
    noisy = logits.cumsum(2) + rng.gumbel(size=logits.shape)
    return pd.DataFrame(noisy.argmax(2)).add_prefix("q")


@cache
def bank(item_model):
    return IRT(item_model=item_model).fit(scored(n_levels=5)).item_parameters_


def difficulties(table):
    return table.filter(like="difficulty").loc["q0"].to_numpy()


@pytest.mark.parametrize("item_model", ["graded", "rasch"])
@pytest.mark.parametrize("step", [1, 2, 4])
def test_an_anchors_missing_step_is_estimated_and_the_others_stay(item_model, step):
    anchors = bank(item_model)[:1].assign(**{f"difficulty_{step}": np.nan})
    with pytest.warns(DataWarning, match=f"no difficulty for the step up to {step},"):
        model = IRT(item_model=item_model, anchors=anchors).fit(scored(n_levels=5))
    assert_allclose(model.item_parameters_, bank(item_model), atol=5e-3)


@pytest.mark.parametrize("types", [None, {"q0": range(5)}])
def test_an_anchors_steps_keep_their_numbers_when_each_table_lacks_another_level(types):
    rows = scored(n_levels=5)
    old = IRT().fit(rows.query("q0 > 0")).item_parameters_[:1]
    with pytest.warns(DataWarning, match="taken as those of 2, 3, 4"):
        new = IRT(anchors=old, types=types).fit(rows.query("q0 < 4")).item_parameters_
    assert_allclose(difficulties(new)[1:], old[[f"difficulty_{k}" for k in (2, 3, 4)]].iloc[0])
    assert difficulties(new)[0] < difficulties(new)[1]


def test_an_anchors_step_that_neither_table_determines_is_nan():
    anchors, rows = bank("graded")[:1].assign(difficulty_4=np.nan), scored(n_levels=5)
    with pytest.warns(DataWarning, match="step up to 4"):
        model = IRT(anchors=anchors, types={"q0": range(5)}).fit(rows.query("q0 < 4"))
    assert_allclose(difficulties(model.item_parameters_), difficulties(anchors))


@pytest.mark.parametrize(
    ("types", "advice"), [(None, "List all of its"), ({"q0": range(4)}, "Complete its")]
)
def test_a_step_beyond_the_scale_is_refused(types, advice):
    with pytest.raises(DataError, match=f"step 4, .* have only 3. {advice}"):
        IRT(anchors=bank("graded")[:1], types=types).fit(scored(n_levels=4))


@pytest.mark.parametrize("types", [None, {"*": [0, 1]}])
@pytest.mark.parametrize("guessing", [0.0, 0.2])
def test_an_anchor_that_everyone_solved_counts(types, guessing):
    rows, given = scored(200, 6).assign(q0=1), np.linspace(-0.5, 0.5, 6)
    items = {"discrimination": 1.0, "difficulty": given, "guessing": guessing}
    model = IRT(anchors=pd.DataFrame(items, list(rows)), types=types).fit(rows)

    def loss(point):
        right = guessing + (1 - guessing) * expit(point[0] + point[1] * GRID - given[:, None])
        logs = rows.to_numpy() @ np.log(right) + (1 - rows.to_numpy()) @ np.log1p(-right)
        return -np.log(np.exp(logs) @ softmax(norm.logpdf(GRID))).mean()

    mean, deviation = minimize(loss, [0.0, 1.0], method="Nelder-Mead").x
    found = model.results().tables["factor_moments"].iloc[0]
    assert_allclose(found[["mean", "variance"]], [mean, deviation**2], atol=5e-3)
    assert "q0" in model.item_fit(rows).index
    assert "'q0'" in model.summary()


def test_a_constant_anchor_of_unknown_levels_is_refused():
    with pytest.raises(DataError, match="Every answer to anchor 'q0' is 'right'"):
        IRT(item_model="rasch", anchors={"q0": {"difficulty": 0}}).fit(scored().assign(q0="right"))


def test_two_listed_levels_get_guessing():
    listed = IRT(item_model="3pl", types={"*": [0, 1]}).fit(scored())
    expected = IRT(item_model="3pl").fit(scored()).item_parameters_
    assert_allclose(listed.item_parameters_, expected, atol=1e-3)


def unbiased(n_rows, n_items, seed):
    """Items without guessing, which the prior therefore misstates, in groups of unequal means."""
    rng, group = np.random.default_rng(seed), np.arange(n_rows) % 2
    factor = rng.normal(0.8 * group)[:, None]
    logits = rng.uniform(1.5, 3, n_items) * (factor - np.linspace(-1, 1, n_items))
    return pd.DataFrame(rng.logistic(size=logits.shape) < logits).add_prefix("q").assign(g=group)


def test_under_the_prior_the_tests_of_groups_leave_guessing_equal():
    rows = unbiased(1000, 6, 0)
    model = IRT(item_model="3pl", groups="g").fit(rows)
    tests = model.differential_functioning(rows, anchors=["q0", "q3", "q5"])
    assert (tests["df"] == 2).all()
    assert (tests["chi2"] > 0).all()
    models = model.compare_invariance(rows)[1:]
    assert models["df_difference"].tolist() == [5, 5]
    assert (models["chi2_difference"] > 0).all()


@pytest.mark.long
def test_under_the_prior_the_test_of_items_holds_its_level():
    found = []
    for seed in range(10):
        rows = unbiased(1600, 12, seed)
        model = IRT(item_model="3pl", groups="g", invariance="scalar", compute_errors=False)
        found.append(model.fit(rows).differential_functioning(rows, ["q0", "q4", "q7", "q11"]))
    tests = pd.concat(found)
    assert tests["chi2"].mean() == pytest.approx(2, abs=0.8)
    assert (tests["p_value"] < 0.05).mean() < 0.13


def test_the_unit_of_the_scores_does_not_matter():
    rows = scored(n_levels=3)
    whole, halves = (IRT(item_model="rasch").fit(x).item_parameters_ for x in (rows, rows / 2))
    pd.testing.assert_frame_equal(whole, halves)


@pytest.mark.parametrize("n_rows", [25, 600])
@pytest.mark.filterwarnings("ignore::mixfa.HeywoodWarning")
def test_a_measurement_among_items_gets_a_warning(n_rows):
    rows = scored(n_rows).assign(time=np.random.default_rng(1).normal(size=n_rows))
    with pytest.warns(DataWarning, match="too many distinct values for an item: 'time'"):
        assert IRT().fit(rows).types_["time"] == "real"


@pytest.mark.parametrize(("n_levels", "typo"), [(2, 11), (2, 2), (2, 0.5), (4, 33)])
def test_a_stray_answer_gets_a_warning_unless_it_is_listed(n_levels, typo):
    rows = scored(n_levels=n_levels).astype(type(typo))
    rows.loc[3, "q2"] = typo
    with pytest.warns(DataWarning, match=f"1 × {typo} in 'q2'"):
        IRT().fit(rows)
    IRT(types={"q2": sorted(rows["q2"].unique())}).fit(rows)


@pytest.mark.parametrize("item_model", ["rasch", "partial_credit"])
def test_a_score_that_nobody_had_stays_on_the_scale(item_model):
    rows = scored(n_levels=3).query("q0 != 1")
    with pytest.warns(DataWarning, match="Nobody has the score 1 in 'q0'"):
        model = IRT(item_model=item_model).fit(rows)
    listed = IRT(item_model=item_model, types={"q0": [0, 1, 2]}).fit(rows)
    assert model.log_likelihood_ == pytest.approx(listed.log_likelihood_)
    assert np.isnan(difficulties(model.item_parameters_)).all()


def test_the_summary_names_an_item_whose_scores_were_closed_up():
    model = mixfa.MixedFactorAnalysis(1, prior="normal").fit(scored(n_levels=3).query("q0 != 1"))
    assert "The levels of 'q0' are not evenly spaced" in model.summary()


def test_compare_names_the_argument_that_removes_the_prior():
    rows = scored()
    with pytest.warns((DataWarning, mixfa.MisfitWarning)) as caught:
        mixfa.compare(IRT().fit(rows), IRT(item_model="3pl").fit(rows))
    assert any("as with guessing_prior=None." in str(x.message) for x in caught)


@pytest.mark.parametrize("arguments", [{}, {"item_model": "3pl"}, {"groups": "g"}])
def test_two_items_do_not_identify_their_slopes(arguments):
    rows = scored(n_items=2)
    with pytest.warns(IdentifiabilityWarning, match="free proportions"):
        model = IRT(**arguments).fit(
            rows.assign(g=rows.index % 2) if "groups" in arguments else rows
        )
    errors = model.parameters_.set_index("parameter")["standard_error"]
    assert errors[["discrimination", "difficulty"]].isna().all()
    assert "not identified" in model.summary()


def test_two_rasch_items_are_just_identified():
    assert (
        IRT(item_model="rasch").fit(scored(n_items=2)).parameters_["standard_error"].notna().all()
    )


def test_the_advice_on_missing_codes_names_every_column():
    rows = scored().mask(np.random.default_rng(0).random((600, 5)) < 0.04, 9)
    with pytest.warns(DataWarning, match="Add the other columns to that: 'q3', 'q4'"):
        mixfa.nn.TableEncoding.learn(rows)


@pytest.mark.filterwarnings("error")
def test_the_wright_map_has_a_dot_for_each_step_of_unequal_items():
    rows = scored(n_levels=3).assign(q0=lambda x: x["q0"].clip(0, 1))
    ax = IRT(item_model="rasch").fit(rows).plots(rows)["wright_map"](Figure().add_subplot())
    assert len(ax.collections[2].get_offsets()) == 9
