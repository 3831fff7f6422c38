"""What the rows do not determine is NaN or named, and what they do determine stays right."""

import numpy as np
import pandas as pd
import pytest

import mixfa
from items import graded_items
from mixfa import DataError, DataWarning, IdentifiabilityWarning, MisfitWarning, MixedFactorAnalysis

DIFFICULTIES = np.tile(np.linspace(-1, 1, 4), 4)


def normal(*rank, **arguments):
    return MixedFactorAnalysis(*rank, prior="normal", random_state=0, **arguments)


def answers(rng, rows, difficulties, mean=0.0, deviation=1.0):
    factor, slopes = rng.normal(mean, deviation, (rows, 1)), np.full((len(difficulties), 1), 1.3)
    return graded_items(rng, factor, slopes, -1.3 * difficulties[:, None]).astype(float)


def booklets(bias=0.0, rows=800):
    """Three forms of eight items, of which neighbours share four. q9 is harder in the last."""
    rng, forms = np.random.default_rng(0), []
    for form in range(3):
        own = DIFFICULTIES + bias * (form == 2) * (np.arange(16) == 9)
        forms.append(
            answers(rng, rows, own, 0.4 * form).iloc[:, 4 * form : 4 * form + 8].assign(form=form)
        )
    return pd.concat(forms, ignore_index=True)


def two_waves():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        rng.normal(0.7 * rng.normal(size=(1200, 1)), 0.7, (1200, 6)), columns=[*"abcdef"]
    )
    return table.assign(wave=np.repeat([1, 2], 600))


def test_a_chain_of_booklets_is_linked_and_counted_by_its_shared_items():
    table = booklets()
    model = normal(1, groups="form", invariance="scalar").fit(table)
    means, errors = model.group_factors_[["mean", "mean_standard_error"]].to_numpy().T
    assert (abs(means - [0, 0.4, 0.8]) <= 3 * errors).all()
    assert errors.max() < 0.15
    found = model.compare_invariance(table)
    # Each form has 16 parameters. Eight shared items lose one each, and two forms gain a moment.
    assert found["n_parameters"].tolist() == [48, 42, 36]
    assert found["p_value"].min() > 0.01
    assert not model.implied_correlation().isna().any(axis=None)


def test_an_anchor_is_tested_between_the_booklets_that_have_it():
    table = booklets(bias=1.0)
    with pytest.warns(DataWarning, match="no test of 'q0'"):
        found = (
            normal(1, groups="form", invariance="scalar").fit(table).differential_functioning(table)
        )
    assert found["flagged"].to_dict() == {f"q{n}": n == 9 for n in range(4, 12)}
    assert found.loc["q9", ["df", "group"]].tolist() == [2, 2]
    assert found.loc["q9", "signed_effect"] < -0.3


def test_booklets_that_share_nothing_have_no_common_scale():
    table = booklets().query("form != 1")
    with pytest.raises(DataError, match="No shared columns link 2 to the reference group, 0"):
        normal(1, groups="form", invariance="scalar").fit(table)


@pytest.mark.parametrize("lacking", [1, 2], ids=["the reference", "the other"])
@pytest.mark.parametrize(
    ("invariance", "unknown", "df"),
    [
        ("configural", "intercept residual_variance slope standardised_loading", 14),
        ("metric", "intercept residual_variance standardised_loading", 18),
        ("scalar", "residual_variance standardised_loading", 22),
    ],
)
def test_a_column_that_a_group_lacks_is_borrowed(invariance, unknown, df, lacking, tmp_path):
    table = two_waves()
    table["f"] = table["f"].mask(table["wave"] == lacking)
    with pytest.warns(DataWarning, match=f"no answers: 'f' in {lacking}"):
        model = normal(pattern={"trait": [*"abcdef"]}, groups="wave", invariance=invariance).fit(
            table
        )
    model.save(tmp_path / "model.safetensors")
    model = mixfa.load(tmp_path / "model.safetensors")
    missing = model.parameters_[model.parameters_["standard_error"].isna()]
    assert " ".join(sorted(missing["parameter"])) == unknown
    assert missing["estimate"].isna().all()
    assert set(zip(missing["group"], missing["column"], strict=True)) == {(lacking, "f")}
    np.testing.assert_allclose(model.standardised_loadings_, 0.7, atol=0.07)
    indices = model.fit_indices(table)
    assert (indices["df"], indices.attrs["method"]) == (df, "likelihood ratio")
    drawn = model.impute_draws(table, 1)[0].query(f"wave == {lacking}")
    assert (drawn["f"].std(), drawn["f"].corr(drawn["a"])) == pytest.approx((1, 0.5), abs=0.1)


def test_a_number_that_is_constant_in_a_group_is_refused():
    table = two_waves()
    with pytest.raises(DataError, match="'f' has one value only in group 2"):
        normal(1, groups="wave").fit(table.assign(f=table["f"].mask(table["wave"] == 2, 0.0)))


def test_an_item_that_is_constant_in_a_group_has_no_slope_there():
    rng = np.random.default_rng(0)
    table = answers(rng, 1000, DIFFICULTIES[:6]).assign(site=np.repeat(["a", "b"], 500))
    table.loc[500:, "q0"] = 1.0
    with pytest.warns(DataWarning, match="q0=0.* in b"):
        items = normal(1, groups="site").fit(table).item_parameters_
    assert items.loc[("b", "q0")].isna().all()
    assert items["discrimination"].dropna().between(0.8, 2).sum() == 11


def blocks(n_shared):
    """Two blocks of five columns that no row has both of, and some columns that all rows have."""
    rng = np.random.default_rng(0)
    loadings = rng.uniform(0.5, 1, (10 + n_shared, 2)) * np.resize(
        [[1, 1], [1, -1]], (10 + n_shared, 2)
    )
    table = pd.DataFrame(rng.normal(rng.normal(size=(3000, 2)) @ loadings.T, 0.7)).add_prefix("x")
    truth = table.corr()
    table.iloc[:1500, :5] = table.iloc[1500:, 5:10] = np.nan
    return table, truth


@pytest.mark.parametrize("prior", ["mixture", "normal"])
@pytest.mark.parametrize("n_shared", [0, 1])
def test_blocks_that_too_few_columns_link_have_no_correlations(prior, n_shared):
    table, truth = blocks(n_shared)
    with pytest.warns(IdentifiabilityWarning, match="No row has any of 'x0'.*any of 'x5'"):
        model = MixedFactorAnalysis(2, prior=prior, random_state=0).fit(table)
    implied = model.implied_correlation()
    assert (implied.isna() == table.corr().isna()).all(axis=None)
    assert (implied - truth).abs().max(axis=None) < 0.07
    assert any(note.startswith("No row has") for note in model.results().notes)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "n_shared"),
    [
        (mixfa.MMFA(1), 0),
        (mixfa.FactorMixture(n_init=1, n_clusters=1), 0),
        (mixfa.GrassmannModel(), 2),
    ],
    ids=["MMFA", "FactorMixture", "GrassmannModel"],
)
def test_other_models_name_the_blocks_that_they_cannot_relate(model, n_shared):
    table = blocks(n_shared)[0][::10]
    with pytest.warns(IdentifiabilityWarning, match="No row has any of 'x0'.*any of 'x5'"):
        model.set_params(random_state=0).fit(
            table.assign(x10=table["x10"] > 0) if n_shared else table
        )


def test_fine_tuning_keeps_blocks_open_until_rows_join_them():
    table = blocks(0)[0]
    with pytest.warns(IdentifiabilityWarning):
        model = MixedFactorAnalysis(2, random_state=0).fit(table)
    with pytest.warns(IdentifiabilityWarning):
        assert model.finetune(table).implied_correlation().isna().any(axis=None)
    assert model.finetune(model.sample(500)).implied_correlation().notna().all(axis=None)


def test_blocks_that_enough_columns_link_get_their_true_correlations():
    table, truth = blocks(2)
    implied = MixedFactorAnalysis(2, random_state=0).fit(table).implied_correlation()
    np.testing.assert_allclose(implied, truth, atol=0.07)


@pytest.mark.parametrize(
    "arguments",
    [
        {"n_components": 1},
        {"n_components": 1, "prior": "normal"},
        {"pattern": {"f": ["*"]}, "prior": "normal"},
    ],
    ids=str,
)
def test_a_balanced_scale_points_the_way_of_its_first_item(arguments):
    rng, keys = np.random.default_rng(0), np.repeat([1, -1], 3)
    for _ in range(6):
        table = pd.DataFrame(rng.normal(0.7 * keys * rng.normal(size=(200, 1)), 0.7)).add_prefix(
            "x"
        )
        loadings = (
            MixedFactorAnalysis(**arguments, random_state=0).fit(table).standardised_loadings_
        )
        assert np.sign(loadings.iloc[:, 0]).tolist() == keys.tolist()
    listed = normal(pattern={"f": list(table)[::-1]}).fit(table).standardised_loadings_
    assert listed.loc["x5", "f"] > 0


@pytest.mark.parametrize("other", [-0.7, 0.03], ids=["sign", "order"])
def test_pooling_points_out_estimates_of_two_different_factors(other):
    noise = np.random.default_rng(0).normal(0, 0.05, (10, 2))
    estimates = pd.DataFrame({"a": [0.7] * 9 + [other], "b": 0.0}) + noise * [1, 3]
    with pytest.warns(MisfitWarning, match="of 'a' fall into two groups"):
        mixfa.pool(estimates, 0 * estimates + 0.05)


def test_no_start_reverses_a_factor_halfway_along_a_chain_of_booklets():
    """The confirmatory model is a special case, so it cannot fit better."""
    rng = np.random.default_rng(0)
    for _ in range(12):
        factors = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], 800)
        table = pd.DataFrame(rng.normal(0.7 * np.tile(factors, 14), 0.7)).add_prefix("x")
        first = 6 * (np.arange(800)[:, None] // 200)
        table = table.where((first <= np.arange(28)) & (np.arange(28) < first + 10))
        nested = normal(pattern={"a": list(table)[::2], "b": list(table)[1::2]}).fit(table)
        assert normal(2).fit(table).log_likelihood_ > nested.log_likelihood_


def test_blocks_that_nothing_links_each_get_their_own_loadings():
    table = two_waves().drop(columns="wave")
    table.iloc[:600, :3] = table.iloc[600:, 3:] = np.nan
    with pytest.warns(IdentifiabilityWarning):
        np.testing.assert_allclose(normal(1).fit(table).standardised_loadings_, 0.7, atol=0.1)


def test_booklets_of_unequal_groups_leave_no_residuals_and_have_no_pooled_alpha():
    rng, form = np.random.default_rng(0), np.repeat([0, 1, 2], 3000)
    table = pd.DataFrame(rng.normal(rng.normal(form)[:, None], 1, (9000, 9)))
    table = table.mask(np.arange(9) // 3 == form[:, None]).assign(form=form)
    with pytest.warns(DataWarning, match="no answers"):
        model = normal(1, groups="form", invariance="scalar").fit(table)
    for residuals in (
        model.residual_correlation(table),
        model.results().tables["residual_correlation"],
    ):
        assert residuals.abs().max(axis=None) < 0.04
    assert np.isnan(model.reliability(table)["alpha"].item())
    found = model.reliability(table[form == 1]).iloc[0]
    np.testing.assert_allclose(found[["n_items", "alpha", "omega"]], [6, 6 / 7, 6 / 7], atol=0.015)


def test_a_group_with_no_column_of_a_factor_has_no_moments_of_it():
    rng = np.random.default_rng(0)
    factors = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 1000)
    table = pd.DataFrame(rng.normal(factors.repeat(3, 1)), columns=[*"abcdef"])
    table.iloc[500:, 3:] = np.nan
    model = normal(pattern={"x": [*"abc"], "y": [*"def"]}, groups="g", invariance="scalar")
    with pytest.warns(DataWarning), pytest.warns(IdentifiabilityWarning, match="to identify 'y'"):
        model.fit(table.assign(g=np.repeat([1, 2], 500)))
    assert model.group_factors_["mean"].isna().tolist() == [False, False, False, True]
    # The groups have 27 and 9 moments. The second adds three noises, a mean and a variance to 19.
    assert model.results().figures["df"] == 27 + 9 - 24


def test_a_shifted_cohort_leaves_a_frozen_confirmatory_model_as_it_was():
    rng = np.random.default_rng(0)
    factors = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 1000)
    table = pd.DataFrame(rng.normal(factors.repeat(3, 1)), columns=[*"abcdef"])
    model = normal(pattern={"x": [*"abc"], "y": [*"def"]}).fit(table)
    before, cohort = model.transform(table), table + np.repeat([1, -0.5], 3)
    with pytest.warns(DataWarning, match="pattern does not list 'new'"):
        model.finetune(cohort.assign(new=rng.normal(size=1000)), ["loadings", "heads"])
    pd.testing.assert_frame_equal(model.transform(table), before)
    assert "none after fine-tuning" in model.summary()


@pytest.fixture(scope="module")
def cohorts():
    """The second is abler and more alike, and has six old items and four new ones."""
    rng = np.random.default_rng(0)
    old = answers(rng, 4000, DIFFICULTIES[:12])
    new = answers(rng, 4000, DIFFICULTIES, 1.0, 0.8)
    new.iloc[:, :6] = np.nan
    return old, new


@pytest.mark.filterwarnings("ignore::mixfa.DataWarning")
@pytest.mark.parametrize(
    "freeze", [["loadings", "heads"], ["q6", "q7", "q8", "q9"]], ids=["all", "some"]
)
def test_new_items_beside_frozen_anchors_land_on_their_scale(cohorts, freeze):
    old, new = cohorts
    model = normal(1).fit(old)
    before = model.item_parameters_
    items = model.finetune(new, freeze).item_parameters_
    np.testing.assert_allclose(items["difficulty"], DIFFICULTIES, atol=0.25)
    assert (items["difficulty"] - DIFFICULTIES)[10:].mean() == pytest.approx(0, abs=0.1)
    assert items["discrimination"][10:].mean() == pytest.approx(1.3, abs=0.15)
    pd.testing.assert_frame_equal(items[6:10], before[6:10])
    cohort = model._fit.record.cohort
    assert (cohort["mean"][0], cohort["covariance"][0][0]) == pytest.approx((1, 0.64), abs=0.12)
    assert "Fine-tuned on" in model.summary()


@pytest.mark.filterwarnings("ignore::mixfa.DataWarning")
def test_new_items_that_cannot_be_linked_get_a_warning(cohorts):
    old, new = cohorts
    with pytest.warns(MisfitWarning, match="mean score is"):
        MixedFactorAnalysis(1, random_state=0).fit(old).finetune(new, ["loadings", "heads"])
    with pytest.warns(MisfitWarning, match="mean score is"):
        normal(1).fit(old).finetune(new, ["loadings"])
    with pytest.warns(IdentifiabilityWarning), pytest.warns(MisfitWarning, match="no frozen"):
        normal(1).fit(old).finetune(
            new.iloc[:, 12:].reindex(columns=new.columns), ["loadings", "heads"]
        )


def test_factors_that_no_row_measures_together_have_no_correlation():
    rng = np.random.default_rng(0)
    factors = rng.multivariate_normal(np.zeros(3), 0.7 * np.eye(3) + 0.3, 1000)
    table = pd.DataFrame(rng.normal(factors.repeat(3, 1))).add_prefix("x")
    table.iloc[:500, :3] = table.iloc[500:, 3:6] = np.nan
    pattern = {name: list(table)[3 * n : 3 * n + 3] for n, name in enumerate("abc")}
    with pytest.warns(IdentifiabilityWarning, match="'x0', 'x1', 'x2'"):
        model = normal(pattern=pattern).fit(table)
    assert model.implied_correlation().isna().to_numpy().sum() == 18
    errors = model.parameters_.query("parameter == 'factor_correlation'")["standard_error"]
    assert errors.isna().tolist() == [True, False, False]
