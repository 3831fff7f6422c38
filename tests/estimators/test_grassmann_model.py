import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import mixfa
from mixfa import GrassmannModel, simulate_grassmann
from mixfa.distributions import DiagonallyDominantTransform, Grassmann, MixedGrassmann
from mixfa.errors import CostWarning
from mixfa.estimators.grassmann.misfit import warn_of_misfit
from mixfa.heads.continuous import RealHead
from mixfa.heads.registry import COLUMN_TYPES, ColumnType
from mixfa.models.grassmann.model import GrassmannModule
from tables import mixed_table


@pytest.mark.long
def test_the_error_falls_as_one_over_root_n():
    """Weights stand for the rows. An efficient estimate's chi-squared distance has mean 21."""
    truth = Grassmann(torch.tensor(simulate_grassmann(0).sigma))
    states, p = pd.DataFrame(truth.enumerate_support().numpy()), truth.probabilities().numpy()
    rng, scaled = np.random.default_rng(0), []
    for rows in (10_000, 1_000_000):
        models = [
            GrassmannModel(random_state=0, tol=1e-6).fit(
                states, sample_weight=rng.multinomial(rows, p)
            )
            for _ in range(2)
        ]
        scaled.append(
            np.mean(
                [
                    rows * ((m.distribution_.probabilities().numpy() - p) ** 2 / p).sum()
                    for m in models
                ]
            )
        )
    assert all(8 < distance < 42 for distance in scaled)


def test_a_mixed_distribution_is_recovered_in_the_tables_own_units_and_coding():
    rng = np.random.default_rng(0)
    odds = DiagonallyDominantTransform()(
        torch.tensor(rng.normal(size=(2, 3, 3)))
    ).inverse() - torch.eye(3)
    parts = (
        [10, -3],
        [[4, 1], [1, 0.5]],
        odds * torch.tensor([9, 1, 0.3]),
        [[0.5, -1], [0, 0.8], [-0.3, 0]],
    )
    truth = MixedGrassmann(*(torch.as_tensor(part, dtype=torch.float64) for part in parts))
    rows = truth.sample((20_000,), torch.Generator().manual_seed(0))
    table = pd.DataFrame(rows.numpy(), columns=["u", "v", "a", "b", "c"])[["a", "u", "b", "v", "c"]]
    model = GrassmannModel(random_state=0).fit(table)
    assert model.variables_ == ["u", "v", "a", "b", "c"]
    assert model.module_.flipped.any()
    np.testing.assert_allclose(model.distribution_.log_prob(rows), model.score_samples(table))
    assert model.log_likelihood_ == pytest.approx(model.score(table))
    np.testing.assert_allclose(model.distribution_.interaction, truth.interaction, atol=0.1)
    np.testing.assert_allclose(model.implied_mean(), table.mean(), atol=1e-3)
    np.testing.assert_allclose(model.implied_correlation(), table.corr(), atol=0.02)
    np.testing.assert_allclose(model.observed_correlation(table), table.corr(), atol=1e-12)
    expected = truth.partial_correlation(torch.tensor([11, torch.nan, 0, 1, 1.0]))
    result = model.partial_correlation({"u": 11, "a": 0, "b": 1, "c": 1})
    np.testing.assert_allclose(result.loc[model.variables_, model.variables_], expected, atol=0.05)


def test_a_wide_table_with_gaps_is_fitted_in_the_dominant_form():
    lags = np.abs(np.subtract.outer(np.arange(14), np.arange(14)))
    truth = Grassmann.from_moments(np.linspace(0.3, 0.7, 14), 0.2**lags * (lags < 2))
    rows = pd.DataFrame(truth.sample((4000,), torch.Generator().manual_seed(0)).numpy())
    table = rows.mask(np.random.default_rng(0).random(rows.shape) < 0.1)
    model = GrassmannModel(random_state=0).fit(table[:3000])
    assert model.module_.dominant
    assert model.log_likelihood_ == pytest.approx(model.score(table[:3000]))
    assert model.distribution_.log_prob(torch.tensor(table.to_numpy())).mean() == pytest.approx(
        model.score(table)
    )
    np.testing.assert_allclose(model.implied_correlation(), truth.correlation_matrix, atol=0.08)


def test_other_types_name_a_model_that_takes_them_and_limits_are_stated():
    with pytest.raises(mixfa.DataError, match=r"'region'.*MixedFactorAnalysis"):
        GrassmannModel().fit(mixed_table())
    wide = pd.DataFrame(np.random.default_rng(0).random((50, 21)) < 0.5).assign(
        x=np.linspace(0, 1, 50)
    )
    with pytest.raises(mixfa.DataError, match="21 binary columns, and the limit is 20"):
        GrassmannModel().fit(wide)
    assert not hasattr(GrassmannModel(), "transform")


@pytest.mark.parametrize("type_name", ["angle", "poisson", "count", "positive", "unheard of"])
def test_a_type_that_it_cannot_model_is_refused_by_name_in_fit_and_finetune(type_name, monkeypatch):
    monkeypatch.setitem(COLUMN_TYPES, "angle", ColumnType(RealHead, "real"))
    table = simulate_grassmann(60, random_state=0).table.iloc[:, :2]
    wider, types = table.assign(extra=np.arange(1, 61)), {"extra": type_name}
    message = rf"(?s)(?=.*'extra')(?=.*{type_name})"
    with pytest.raises(mixfa.DataError, match=message):
        GrassmannModel(types=types).fit(wider)
    model = GrassmannModel(n_init=1, random_state=0).fit(table)
    with pytest.raises(mixfa.DataError, match=message):
        model.finetune(wider, types=types)


def test_frozen_parts_keep_every_bit():
    old, new = (mixed_table(seed=seed)[["height", "smoker", "insured"]] for seed in (0, 1))
    model = GrassmannModel(n_init=1, random_state=0).fit(old)
    before = [weight.clone() for weight in model.module_.weights()]
    model.finetune(new, freeze=["binary", "interaction"])
    assert list(map(torch.equal, before, model.module_.weights())) == [True, False, False, True]


@pytest.mark.filterwarnings("ignore:Added to the model")
def test_columns_added_to_a_frozen_binary_part_leave_its_distribution_as_it_was(tmp_path):
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(600, 1)) + 0.8 * rng.normal(size=(600, 6))
    table = pd.DataFrame(latent > np.linspace(-1, 1, 6), columns=list("abcdef"))
    model = GrassmannModel(n_init=2, random_state=0).fit(table[list("ad")])
    for old, new in (("ad", "cad"), ("cad", "becad")):  # the old columns move to other positions
        before = model.score_samples(table[list(old)])
        model.finetune(table[list(new)], freeze=["binary"])
        model.save(tmp_path / "model.safetensors")
        model = mixfa.load(tmp_path / "model.safetensors")
        marginal = model.score_samples(table[list(old)].reindex(columns=list(new)))
        np.testing.assert_allclose(marginal, before, atol=1e-9)
        implied = model.implied_correlation().loc[list(new), list(new)]
        np.testing.assert_allclose(implied, table[list(new)].corr(), atol=0.1)
    module = model.module_
    matrix, _ = module.odds_factors(module.odds)
    torch.testing.assert_close(module.unconstrained_odds(matrix), module.odds)


@pytest.mark.parametrize("appended", [[], [2]])
def test_an_added_column_starts_inside_the_family_though_the_model_is_at_its_boundary(appended):
    fitted = GrassmannModule([True] * 2, dominant=False)
    fitted.odds.data[0] = (1 - 1e-7) * (1 - torch.eye(2, dtype=torch.float64))  # det(Λ − I) ≈ 0
    for seed in range(10):
        module = GrassmannModule([True] * 3, dominant=False, appended=appended)
        module.warm_start(fitted, [0, 1], torch.Generator().manual_seed(seed))
        assert (module.distribution().probabilities() > 0).all()
        assert module.odds[0, 2, :2].all()  # at independence the gradient is zero


def guttman_table(rows, columns):
    """Each cell says whether the row's cut is past its column, and is wrong one time in twelve."""
    rng = np.random.default_rng(0)
    cells = rng.integers(columns + 1, size=(rows, 1)) > rng.permutation(columns)
    return pd.DataFrame(cells ^ (rng.random(cells.shape) < 1 / 12)).add_prefix("x"), rng


@pytest.mark.parametrize("real", [False, pytest.param(True, marks=pytest.mark.long)])
def test_many_strong_correlations_are_reproduced(real):
    table, rng = guttman_table(600, 11)
    assert table.corr().to_numpy().mean() > 0.35
    if real:
        table["y"] = table["x0"] + rng.normal(size=600)
    model = GrassmannModel(n_init=1, tol=1e-4, random_state=0).fit(table)
    np.testing.assert_allclose(model.implied_correlation(), table.corr(), atol=0.1)


def test_a_miss_is_reported_only_if_it_is_large_and_beyond_sampling_error():
    rows = torch.tensor([[0, 0, 0], [0, 1, 1], [1, 0, 0], [1, 1, 1], [0, 1, 0], [1, 0, 1.0]])
    rows, names = rows.double(), ["a", "b", "c"]
    observed, weights = torch.corrcoef(rows.T), rows.new_ones(6)
    implied = observed.clone()
    implied[1, 2] = implied[2, 1] = -0.1
    message = r"1 of the 3 .*'b' and 'c': -0.10 in the model and 0.33 .* 0.43.*MixedFactorAnalysis"
    with pytest.warns(mixfa.MisfitWarning, match=message):
        warn_of_misfit(implied, rows, 100 * weights, names)
    with warnings.catch_warnings(action="error"):
        warn_of_misfit(implied, rows, 5 * weights, names)
        warn_of_misfit(0.9 * observed, rows, 1e6 * weights, names)


def test_a_fit_that_misses_its_table_warns():
    """Each pair is seen in different rows, and no distribution has all three correlations."""
    rng = np.random.default_rng(0)
    cells, flips = rng.random((900, 1)) < 0.5, rng.random((900, 3)) < 0.05
    table = pd.DataFrame(cells ^ flips, columns=["a", "b", "c"]).astype(float)
    table.loc[:299, "a"] = table.loc[300:599, "b"] = table.loc[600:, "c"] = np.nan
    table.loc[:299, "c"] = 1 - table.loc[:299, "c"]
    with pytest.warns(mixfa.MisfitWarning, match="of the 3 correlations"):
        GrassmannModel(n_init=2, tol=1e-4, random_state=0).fit(table)


@pytest.mark.filterwarnings("error::mixfa.errors.CostWarning")
@pytest.mark.parametrize(
    ("rows", "binary", "real", "cause"), [(3000, 20, 1, "2\\^20 states"), (3000, 200, 0, "200 col")]
)
def test_a_fit_that_would_take_minutes_warns_before_it_starts(rows, binary, real, cause):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.c_[rng.random((rows, binary)) < 0.5, rng.normal(size=(rows, real))])
    with pytest.raises(CostWarning, match=cause):
        mixfa.GrassmannModel(relations=False).fit(table.mask(rng.random(table.shape) < 0.6 * real))
