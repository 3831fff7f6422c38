"""The any-order model: its estimate of the likelihood, its draws, and what stops it memorising."""

import copy
import itertools

import numpy as np
import pandas as pd
import pytest
import torch

import mixfa
from mixfa.estimators.networks.splitting import count_rows, split_rows

SMALL = {"hidden_size": 32, "n_blocks": 1, "tol": 0.003, "random_state": 0}


def parity_table(n_rows=3000, seed=0):
    """Any two of a, b and odd are independent, so no linear model can learn it."""
    rng = np.random.default_rng(seed)
    a, b = rng.integers(2, size=(2, n_rows))
    odd = np.where(rng.random(n_rows) < 0.9, a ^ b, 1 - (a ^ b))
    colour = np.array(["red", "green", "blue"])[(a + rng.choice(3, n_rows, p=[0.7, 0.2, 0.1])) % 3]
    return pd.DataFrame({"a": a, "b": b, "odd": odd, "colour": colour})


def every_row(table):
    return pd.DataFrame(
        itertools.product(*(sorted(set(table[c])) for c in table)), columns=list(table)
    )


@pytest.fixture(scope="module")
def model():
    return mixfa.AutoregressiveModel(**SMALL).fit(parity_table())


def test_probabilities_sum_to_one_and_are_near_the_truth(model):
    rows = every_row(parity_table())
    shift = (rows["colour"].map({"red": 0, "green": 1, "blue": 2}) - rows["a"]) % 3
    truth = (
        np.where(rows["odd"] == rows["a"] ^ rows["b"], 0.9, 0.1)
        / 4
        * np.array([0.7, 0.2, 0.1])[shift]
    )
    log_prob = model.score_samples(rows)
    assert np.exp(log_prob).sum() == pytest.approx(1, abs=1e-12)
    assert truth @ (np.log(truth) - log_prob) < 0.02  # independent columns would give 0.55


def test_the_training_estimate_is_the_mean_over_all_orders(model):
    network, row = copy.deepcopy(model.module_), model.encode(parity_table()[:1].assign(b=np.nan))
    network.gap_weight.data.zero_()  # which only training uses
    by_order = []
    with torch.no_grad(), torch.random.fork_rng():
        for order in itertools.permutations(range(4)):
            network.order = torch.tensor(order)
            by_order.append(float(network.log_prob(row)))
        torch.manual_seed(0)
        estimates = network(row.expand(40_000, -1))
    assert abs(estimates.mean() - np.mean(by_order)) < 4 * estimates.std() / 200


def test_samples_have_the_probabilities_that_are_scored(model):
    rows = every_row(parity_table())
    expected = 50_000 * np.exp(model.score_samples(rows))
    counts = (
        model.sample(50_000).value_counts().reindex(pd.MultiIndex.from_frame(rows), fill_value=0)
    )
    assert ((counts - expected) ** 2 / expected).sum() < 50  # χ² on 23 degrees of freedom


def test_a_conditional_sample_follows_columns_that_come_later(model):
    assert model.sample(2000, given={"b": 1, "odd": 1})["a"].mean() == pytest.approx(0.1, abs=0.04)


def test_levels_that_exclude_one_another_are_not_drawn_together():
    rng = np.random.default_rng(0)
    role = rng.choice(["husband", "wife", "child", "lodger"], 4000)
    sex = np.where(np.isin(role, ["child", "lodger"]), rng.choice(["f", "m"], 4000), "m")
    table = pd.DataFrame({"role": role, "sex": np.where(role == "wife", "f", sex)})
    table["age"] = rng.normal(40, 10, 4000)
    rows = (
        mixfa.AutoregressiveModel(**SMALL | {"tol": 1}, relations=False).fit(table).sample(20_000)
    )
    assert (rows["role"] + rows["sex"]).isin(["husbandf", "wifem"]).mean() < 0.001


def test_it_does_not_memorise_a_table_whose_rows_are_all_repeated():
    rng = np.random.default_rng(0)
    noise, unseen = (pd.DataFrame(rng.integers(2, size=(200, 16))) for _ in range(2))
    arguments = SMALL | {"hidden_size": 128, "tol": 0, "max_iter": 40}
    model = mixfa.AutoregressiveModel(**arguments).fit(pd.concat([noise] * 5))
    assert model.history_["training"].max() > -16 * np.log(2) + 1  # so it could have
    assert model.score(unseen) > -16 * np.log(2) - 0.7


@pytest.mark.parametrize("covariates", [None, ["x"]])
def test_gaps_that_depend_on_another_cell_bias_no_conditional(covariates):
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=4000)
    y = np.where(rng.random(4000) < 0.8, x, 1 - x).astype(float)
    y[rng.random(4000) < np.where(x, 0.8, 0.05)] = np.nan
    table = pd.DataFrame({"x": x, "y": y, "z": rng.normal(size=4000)})
    model = mixfa.AutoregressiveModel(covariates=covariates, **SMALL).fit(table)
    assert model.sample(4000, given={"z": 0.0})["y"].mean() == pytest.approx(0.5, abs=0.07)
    if covariates is None:  # the rows that have y give 0.46
        assert model.sample(4000, given={"y": 1})["x"].mean() == pytest.approx(0.8, abs=0.07)


def test_gaps_at_random_need_no_second_stage():
    table = parity_table().mask(np.random.default_rng(0).random((3000, 4)) < 0.3)
    assert "Second stage" not in mixfa.AutoregressiveModel(**SMALL | {"tol": 1}).fit(table)._facts()


def test_a_common_row_is_both_trained_and_validated_on():
    values = torch.arange(1001.0).double()[:, None]
    weights = torch.ones(1001).double().index_fill(0, torch.tensor(0), 500.0)
    (seen, trained), (held, judged) = split_rows(values, weights, torch.Generator())
    assert set(seen.flatten().tolist()) & set(held.flatten().tolist()) == {0.0}
    assert (trained[0].item(), judged[0].item(), judged.sum().item()) == (400, 100, 300)


def test_a_huge_weight_does_not_call_for_a_huge_network():
    weights = torch.ones(240).double()
    counts = [count_rows(weights.index_fill(0, torch.tensor(7), x)) for x in (1, 500, 1e9)]
    assert counts == [240, 739, 5239]


def test_a_small_table_is_sent_to_the_better_model():
    with pytest.warns(mixfa.DataWarning, match="344 rows are few.*FactorMixture"):
        model = mixfa.AutoregressiveModel(**SMALL | {"tol": 1}).fit(mixfa.load_penguins())
    assert "FactorMixture" in model.results().notes[-1]


def test_a_column_that_float32_would_blur_is_trained_in_float64(model):
    table = parity_table(300).assign(time=1.7e9 + np.random.default_rng(0).normal(size=300))
    blurred = mixfa.AutoregressiveModel(**SMALL | {"tol": 1}, types={"time": "real"}).fit(table)
    assert blurred.sample(500)["time"].std() == pytest.approx(1, abs=0.2)
    assert [own._facts()["Trained in"] for own in (model, blurred)] == ["float32", "float64"]
