"""MMFA with views: which factors it keeps, what it says of them, and how it is fine-tuned."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import subspace_angles
from scipy.optimize import linear_sum_assignment
from sklearn.exceptions import ConvergenceWarning

import mixfa
from mixfa.models.factor.rotation import best_rotation

VIEWS = {"wide": ["w*"], "narrow": ["n*"]}
ACTS = {"w": [1, 1, 0], "n": [1, 0, 1]}


def study(rows=120, widths=(150, 16), seed=0):
    """Three sparse factors: a shared one, and one for each view. Ten rows lack the narrow view."""
    rng = np.random.default_rng(seed)
    scores, parts, shares = rng.normal(size=(rows, 3)), [], []
    for (prefix, acts), width in zip(ACTS.items(), widths, strict=True):
        loadings = rng.choice([-1.0, 0.0, 0.0, 1.0], (width, 3)) * acts
        parts.append(pd.DataFrame(rng.normal(scores @ loadings.T)).add_prefix(prefix))
        shares.append((loadings**2 / (1 + (loadings**2).sum(1, keepdims=True))).mean(0))
    parts[1][:10] = np.nan
    return pd.concat(parts, axis=1), scores, np.array(shares)


def matched(truth, scores):
    """The fitted factor of each true one, and their absolute correlations."""
    related = np.abs(np.corrcoef(truth.T, np.asarray(scores).T))[: truth.shape[1], truth.shape[1] :]
    pairs = linear_sum_assignment(related, maximize=True)
    return pairs[1], related[pairs]


@pytest.fixture(scope="module")
def fitted():
    table, scores, shares = study()
    return mixfa.MMFA(7, views=VIEWS, random_state=0).fit(table), table, scores, shares


def test_the_true_factors_are_kept_on_their_own_views(fitted):
    model, table, scores, shares = fitted
    assert model.n_components_ == model.transform(table).shape[1] == 3
    order, correlations = matched(scores[10:], model.transform(table)[10:])
    assert correlations.min() > 0.88
    explained = model.explained_variance_
    assert list(explained.index) == list(model.views_) == ["wide", "narrow"]
    assert explained.sum().is_monotonic_decreasing
    np.testing.assert_allclose(explained.to_numpy()[:, order], shares, atol=0.05)
    assert explained.to_numpy()[:, order][shares == 0].max() < 1e-3
    inclusion = model.inclusion_probabilities_.loc[model.views_["wide"]].iloc[:, order]
    loads = np.abs(np.linalg.lstsq(scores, table.filter(like="w"), rcond=None)[0].T) > 0.5
    assert inclusion.to_numpy()[loads].min() > 0.99
    assert inclusion.to_numpy()[~loads].mean() < 0.2


def test_a_row_that_lacks_a_view_gets_the_prior_for_its_factor(fitted):
    model, table, scores, _ = fitted
    private = matched(scores, model.transform(table))[0][2]
    found, deviations = model.transform(table), model.transform_std(table)
    assert found.iloc[:10, private].abs().max() < 0.05
    assert deviations.iloc[:10, private].min() > 0.99
    # Gaussian cells give the posterior in closed form.
    noise = model.module_.noise_variance().detach().numpy()
    loadings = model.loadings_.to_numpy()
    precision = np.eye(3) + loadings.T @ (loadings / noise[:, None])
    np.testing.assert_allclose(deviations.iloc[-1], np.linalg.inv(precision).diagonal() ** 0.5)


def test_a_model_with_views_is_saved_whole(fitted, tmp_path):
    model, table = fitted[:2]
    model.save(tmp_path / "views.safetensors")
    loaded = mixfa.load(tmp_path / "views.safetensors")
    assert loaded.views_ == model.views_
    for name in ("explained_variance_", "inclusion_probabilities_", "factor_correlation_"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(model, name))
    pd.testing.assert_frame_equal(loaded.transform_std(table), model.transform_std(table))


def test_without_views_surplus_factors_become_zeros_and_keep_their_places(fitted):
    table = fitted[1].filter(like="w")
    model = mixfa.MMFA(5, random_state=0).fit(table)
    assert (model.loadings_ != 0).any().tolist() == [True, True, False, False, False]
    assert (model.transform(table).iloc[:, 2:] == 0).all(axis=None)
    assert "support 2 of the 5 factors" in " ".join(model.results().notes)
    pruned = mixfa.MMFA(5, prune=True, random_state=0).fit(table)
    pd.testing.assert_frame_equal(pruned.loadings_, model.loadings_.iloc[:, :2])
    assert (mixfa.MMFA(5, prior="fixed", random_state=0).fit(table).loadings_ != 0).all(axis=None)


@pytest.mark.parametrize(("rows", "widths"), [(16, (400, 60)), (50, (1000, 16))])
def test_few_rows_neither_lose_factors_nor_find_them_in_noise(rows, widths):
    table = study(rows + 10, widths)[0][10:]
    model = mixfa.MMFA(8, views=VIEWS, types={"*": "real"}, relations=False, random_state=0)
    assert model.fit(table).n_components_ == 3


@pytest.mark.parametrize("seed", range(3))
def test_a_shared_factor_does_not_split_between_views_that_overlap_in_few_rows(seed):
    table = study(130, (100, 60), seed)[0][10:]
    tables = {"wide": table.filter(like="w")[:70], "narrow": table.filter(like="n")[50:]}
    model = mixfa.MMFA(7, random_state=0).fit(tables)
    assert model.n_components_ == 3
    assert (model.explained_variance_ > 0.1).all().sum() == 1


def test_noise_has_no_factor():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 60))).add_prefix("w")
    model = mixfa.MMFA("auto", views={"first": "w?"}, random_state=0).fit(table)
    assert list(model.views_) == ["first", "other"]
    assert (model.explained_variance_ == 0).all(axis=None)
    assert "No factor was found" in " ".join(model.results().notes)


def test_auto_doubles_the_rank_until_a_factor_is_dropped(fitted, monkeypatch):
    monkeypatch.setattr("mixfa.estimators.mmfa.fitting._FIRST_AMPLE_RANK", 2)
    model = mixfa.MMFA("auto", views=VIEWS, random_state=0).fit(fitted[1])
    assert model.rank_selection_["n_active"].to_dict() == {2: 2, 4: 3}


def test_a_long_table_of_levels_keeps_the_fixed_prior():
    table = pd.DataFrame(np.random.default_rng(0).integers(2, size=(100, 12)))
    long, short = (mixfa.MMFA(1, tol=1.0).fit(part) for part in (table.iloc[:, :10], table))
    assert (long.module_.prior.kind, short.module_.prior.kind) == ("fixed", "ard")


@pytest.mark.parametrize("rotation", ["varimax", "oblimin"])
def test_a_rotation_changes_the_axes_and_nothing_else(fitted, rotation):
    table, scores = fitted[1][10:], fitted[2][10:]
    plain = mixfa.MMFA(4, random_state=0).fit(table)
    model = mixfa.MMFA(4, rotation=rotation, random_state=0).fit(table)
    found = model.transform(table)
    assert matched(scores, found.iloc[:, :3])[1].min() > 0.88
    np.testing.assert_allclose(
        found @ model.loadings_.T, plain.transform(table) @ plain.loadings_.T
    )
    np.testing.assert_allclose(
        model.inverse_transform(found), plain.inverse_transform(plain.transform(table))
    )
    totals = (each.explained_variance_.sum(axis=1) for each in (model, plain))
    np.testing.assert_allclose(*totals)
    is_orthogonal = np.allclose(model.factor_correlation_, np.eye(4))
    assert is_orthogonal == (rotation == "varimax")
    if is_orthogonal:  # so it is already at the criterion's optimum
        again = best_rotation(
            model.module_.loadings.new_tensor(model.loadings_.values[:, :3]), rotation
        )
        np.testing.assert_allclose(again.abs().amax(0), 1.0, atol=1e-3)


@pytest.mark.parametrize("freeze", [[], ["loadings", "heads"]], ids=["free", "frozen"])
def test_fine_tuning_adds_a_view_of_counts_with_its_size_factor(fitted, freeze):
    model, table, scores, _ = fitted
    rng = np.random.default_rng(1)
    depth = rng.normal(0, 0.6, (len(table), 1))
    mean = np.exp(3 + depth + np.outer(scores[:, 1], rng.choice([-0.6, 0.6], 30)))
    counts = pd.DataFrame(rng.negative_binomial(10, 10 / (10 + mean))).add_prefix("c")
    tuned = mixfa.MMFA(7, views=VIEWS, random_state=0)
    tuned._fitted = model._fitted
    tuned.set_params(views=VIEWS | {"counts": ["c*"]}, modalities={"c*": "negative binomial"})
    tuned.finetune(table.join(counts), freeze, prior_rows=0)
    order = matched(scores, model.transform(table))[0]
    np.testing.assert_allclose(
        tuned.explained_variance_.loc["counts"].iloc[order], [0, 0.7, 0], atol=0.1
    )
    sizes = tuned.transform_sizes(table.join(counts))["counts"]
    assert np.corrcoef(np.log(sizes), depth[:, 0])[0, 1] > 0.97
    assert tuned.dispersions_.median() == pytest.approx(0.1, rel=0.2)
    assert tuned.loadings_.loc[table.columns].equals(model.loadings_) == bool(freeze)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"views": ["w*"]}, "must map each view's name"),
        ({"views": {1: ["w*"]}}, "name must be text"),
        ({"views": {"a": pd.DataFrame()}}, "pass the dict to fit"),
        ({"views": {"a": []}}, "'a' is empty"),
        ({"views": {"a": ["x*"]}}, r"'a' names 'x\*', which match no column"),
        ({"views": {"a": ["w*"], "b": ["w1"]}}, "'a' and 'b' both have 'w1'"),
        ({"views": {"a": ["w0"]}, "modalities": {"w*": "multinomial"}}, "a group for each view"),
        ({"prior": "ard", "point_scores": True}, "prior='fixed'"),
        ({"rotation": "varimax", "nonnegative": True}, "would undo"),
        ({"size_factors": True, "lasso": 1.0}, "need Gaussian scores"),
    ],
)
def test_bad_views_and_priors_are_explained(arguments, message):
    table = pd.DataFrame(np.random.default_rng(0).poisson(20, (30, 3))).add_prefix("w")
    with pytest.raises(mixfa.DataError, match=message):
        mixfa.MMFA(2, **arguments).fit(table)


@pytest.mark.parametrize("seed", range(3))
def test_deep_rows_do_not_hide_the_factors_of_counts_from_the_start(seed):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(0, 0.5, (100, 3)) * (rng.random((100, 3)) < 0.4)
    logs = rng.normal(3, 1, (80, 1)) + rng.normal(size=(80, 3)) @ loadings.T
    counts = pd.DataFrame(rng.negative_binomial(4, 4 / (4 + np.exp(logs))))
    model = mixfa.MMFA(3, modalities={"rna": "negative binomial"}, max_iter=1, random_state=0)
    with pytest.warns(ConvergenceWarning):
        model.fit({"rna": counts})
    assert np.cos(subspace_angles(model.loadings_, loadings - loadings.mean(0))).min() > 0.9
