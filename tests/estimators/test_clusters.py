"""The mixture's clusters, against the latent class models that made the data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import mixfa
from mixfa.models.mixture.classes import Family, count_parameters
from mixfa.models.mixture.coding import LatentCoding

COLUMNS = {"binary": "b" * 12, "ordinal": "o" * 8, "mixed": "bbboorrrnc"}


def latent_classes(kinds, seed, n_classes=3, rows=600):
    """A table, each row's class, and its class under the true parameters."""
    rng = np.random.default_rng(seed)
    classes, log_joint, table = rng.integers(0, n_classes, rows), np.zeros((rows, n_classes)), {}
    for number, kind in enumerate(kinds):
        if kind in "rn":
            centres = rng.normal(size=n_classes)
            law = (
                stats.norm(1.3 * centres)
                if kind == "r"
                else stats.poisson(np.exp(1.3 + centres / 2))
            )
            cells = law.rvs((rows, n_classes), rng)[np.arange(rows), classes]
            log_joint += (law.logpdf if kind == "r" else law.logpmf)(cells[:, None])
        else:
            chances = rng.dirichlet(np.full({"b": 2, "o": 5, "c": 4}[kind], 0.7), n_classes)
            chances = 0.9 * chances + 0.1 * chances.mean(1, keepdims=True)
            cells = (rng.random((rows, 1)) > chances[classes].cumsum(1)[:, :-1]).sum(1)
            log_joint += np.log(chances[:, cells].T)
        table[f"x{number}"] = np.array(list("abcd"))[cells] if kind == "c" else cells
    return pd.DataFrame(table), classes, log_joint.argmax(1)


def fit(table, n_clusters=None):
    return mixfa.FactorMixture(n_clusters, n_init=1, max_size=8, random_state=0).fit(table)


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize("n_tables", [1, pytest.param(10, marks=pytest.mark.long)])
def test_the_number_of_classes_and_their_rows_are_found(kind, n_tables):
    n_right, shortfalls = 0, []
    for seed in range(n_tables):
        n_classes = 3 + seed % 2
        table, classes, oracle = latent_classes(COLUMNS[kind], seed, n_classes, rows=800)
        model = fit(table)
        n_right += model.n_clusters_ == n_classes
        found, best = (adjusted_rand_score(classes, own) for own in (model.predict(table), oracle))
        shortfalls.append(best - found)
    assert n_right >= 0.8 * n_tables
    assert np.mean(shortfalls) < 0.05


@pytest.fixture(scope="module")
def mixed():
    table, classes, _ = latent_classes(COLUMNS["mixed"], 0)
    return table.mask(np.random.default_rng(0).random(table.shape) < 0.05), classes


def test_profiles_are_the_means_and_proportions_of_each_clusters_rows(mixed):
    table, _ = mixed
    model = fit(table, 3)
    weights, profiles = pd.DataFrame(model.predict_proba(table)), model.cluster_profiles_
    shares = model.clusters_["share"]
    assert shares.is_monotonic_decreasing
    np.testing.assert_allclose(shares, weights.mean(), atol=0.01)
    for row, name, level in [
        ("x5", "x5", None),
        ("x8", "x8", None),
        ("x0=1.0", "x0", 1),
        ("x9=c", "x9", "c"),
    ]:
        cells = table[name].dropna().infer_objects()
        cells, own = cells if level is None else 1.0 * (cells == level), weights.loc[cells.index]
        np.testing.assert_allclose(
            profiles.loc[row], cells @ own / own.sum(), atol=0.1 * cells.std()
        )
    assert model.members_.query("gives_clusters")["components"].item() == 3
    assert model.cluster_selection_["bic"].is_monotonic_increasing
    assert "cluster_profiles" in model.plots()


def test_fine_tuning_keeps_the_clusters_and_takes_new_columns_and_levels():
    table, classes, _ = latent_classes(COLUMNS["ordinal"], 0, rows=800)
    model = fit(table.assign(x0=table["x0"].mask(table["x0"] == 2)))
    assert model.cluster_selection_["ordinal"].iloc[0] == "free"
    before = model.predict(table.assign(x0=np.nan))
    wider = table.assign(size=np.random.default_rng(0).normal(classes))
    model.finetune(wider, types={"x0": [0, 1, 2, 3, 4], "size": "real"})
    assert (model.predict(wider.assign(x0=np.nan, size=np.nan)) == before).mean() > 0.95
    assert np.ptp(model.cluster_profiles_.loc["size"]) == pytest.approx(2, abs=0.4)
    overall = model.cluster_profiles_.loc["x0=2"] @ model.clusters_["share"]
    assert overall == pytest.approx((table["x0"] == 2).mean(), rel=0.4)


def test_a_continuous_factor_a_heap_and_a_derived_flag_make_no_classes():
    rng = np.random.default_rng(0)
    latent = rng.normal(rng.normal(size=(600, 1)), 1, (600, 8))
    table = pd.DataFrame(latent[:, :5] > 0).assign(
        x=latent[:, 5], y=latent[:, 6], hours=np.where(abs(latent[:, 7]) < 0.7, 0, latent[:, 7])
    )
    model = mixfa.FactorMixture(n_init=1, max_size=8, random_state=0)
    assert model.fit(table.assign(high=table["x"] > 0.5)).n_clusters_ == 1


@pytest.mark.parametrize(
    ("types", "levels", "family", "expected"),
    [
        (["binary"] * 8, [2] * 8, Family(0), 3 * 8),  # the classical latent class model
        (["categorical"] * 2, [5, 3], Family(0, shared=False), 3 * (4 + 2)),
        (["real"] * 4, [0] * 4, Family(0, shared=False), 3 * 8),  # diagonal Gaussians
        (["real"] * 3, [0] * 3, Family(2), 3 * 3 + 6),  # one full covariance
    ],
)
def test_parameters_are_counted_as_in_the_textbooks(types, levels, family, expected):
    own, shared = count_parameters(LatentCoding(types, levels, warped=True), family)
    assert 3 * own + shared == expected


@pytest.mark.parametrize("method", ["fit", "fit_predict"])
def test_labels_are_ignored_with_one_warning(method):
    table, classes, _ = latent_classes("rrr", 0, rows=100)
    options = {"n_init": 1, "max_size": 2, "random_state": 0}
    model = mixfa.FactorMixture(2, **options)
    with pytest.warns(mixfa.DataWarning, match="ignores y.*clusters.*predict_column") as caught:
        getattr(model, method)(table, classes)
    assert len(caught) == 1
    unlabelled = mixfa.FactorMixture(2, **options).fit(table)
    np.testing.assert_array_equal(model.predict_proba(table), unlabelled.predict_proba(table))


@pytest.mark.filterwarnings("error::mixfa.DataWarning")
def test_a_pipelines_labels_pass_the_embedding_without_a_warning():
    table, classes, _ = latent_classes("rrr", 0, rows=100)
    model = mixfa.FactorMixture(2, n_init=1, max_size=2, random_state=0)
    pd.testing.assert_frame_equal(model.fit_transform(table, classes), model.transform(table))
