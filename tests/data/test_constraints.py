"""Bounds, exact relations and skip patterns, apart from any model."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

from mixfa import DataError
from mixfa.data.constraints.numeric_search import _conditional_means
from mixfa.data.constraints.table import Constraints, Declarations
from mixfa.data.schema.encoding import TableEncoding
from tables import RELATED, mixed_table, related_table, violations


def learn(table, types=None, **declarations):
    encoding = TableEncoding.learn(table, types)
    values = encoding.encode(table).numpy()
    return encoding, values, Constraints.learn(encoding, values, Declarations(**declarations))


def found(table, **options):
    return {frozenset(r.names) for r in learn(table, relations=True, **options)[2].relations}


def with_gaps(table, share=0.2, seed=0):
    return table.mask(np.random.default_rng(seed).random(table.shape) < share)


class TestSupports:
    @pytest.mark.parametrize(
        ("make", "expected"),
        [
            (lambda z: z, (-np.inf, np.inf, np.nan)),
            (lambda z: (170 + 8 * z).round(1), (0, np.inf, 0.1)),
            (lambda z: (170 + 8 * z).round(2).astype("float32"), (0, np.inf, 0.01)),
            (lambda z: 1 / (1 + np.exp(-z)), (0, 1, np.nan)),
            (lambda z: (1 / (1 + np.exp(-z))).round(2), (0.01, 0.99, 0.01)),
            (lambda z: (80 + 18 * z).round().clip(0, 100), (0, 100, 1)),
            (lambda z: z.clip(-1, 1.5), (-1, 1.5, np.nan)),
            (lambda z: (50 + 9 * z).round() * 1000, (0, np.inf, 1000)),
            (lambda z: np.exp(z).round(2) + 0.01, (0.01, np.inf, 0.01)),
            (lambda z: (5 + z) * 1e-9, (0, 1, np.nan)),
        ],
    )
    def test_plain_bounds_and_precision_are_inferred(self, make, expected):
        table = pd.DataFrame({"x": make(np.random.default_rng(0).normal(size=300))})
        np.testing.assert_allclose(learn(table)[2].bounds_table().loc["x"], expected)

    def test_a_tail_that_thins_out_is_no_bound(self):
        rng = np.random.default_rng(0)
        table = pd.DataFrame(rng.poisson(rng.uniform(5, 40, 60), (2000, 60)))
        assert np.isinf(learn(table)[2].bounds_table()["high"]).mean() > 0.9

    def test_a_declared_end_replaces_the_inferred_one_and_whole_numbers_stay_inside(self):
        table = pd.DataFrame({"x": np.arange(40) % 20 + 3.0})
        _, _, constraints = learn(table, {"x": "real"}, bounds={"x": (-np.inf, 30.6)})
        filled = constraints.satisfy(np.full((2, 1), np.nan), np.array([[-7.2], [99.0]]), True)
        assert filled[:, 0].tolist() == [-7, 30]

    @pytest.mark.parametrize(
        ("bounds", "message"),
        [
            ([0, 1], "bounds must map"),
            (pd.DataFrame({"low": [0], "high": [1]}, ["height"]), "bounds must map"),
            ({"heigth": (0, 1)}, "Did you mean 'height'"),
            ({"height": (5, 1)}, "low below high"),
            ({"height": 5}, "low below high"),
            ({"height": ("0", None)}, "low below high"),
            ({"region": (0, 1)}, "takes no bounds"),
        ],
    )
    def test_bad_bounds(self, bounds, message):
        with pytest.raises(DataError, match=message):
            learn(mixed_table(), bounds=bounds)


class TestFinding:
    @pytest.mark.parametrize("seed", range(3))
    @pytest.mark.parametrize("gaps", [0, 0.2])
    def test_every_kind_is_found_and_nothing_else(self, seed, gaps):
        table = with_gaps(related_table(800, seed), gaps, seed)
        # "job" shows who works, so it explains the hours as well as "works" does.
        same = {frozenset(["hours", "job"]): frozenset(["hours", "works"])}
        relations = [same.get(names, names) for names in found(table)]
        assert sorted(map(sorted, relations)) == sorted(map(sorted, RELATED))

    def test_the_statements_name_the_total_and_simple_coefficients(self):
        statements = set(learn(related_table(), relations=True)[2].relations_table()["relation"])
        assert statements >= {
            "'total' = 'rent' + 'food' + 'fees'",
            "'age_group' is 'age' cut into 3 ranges",
            "'overweight' is 'no' exactly when 'bmi' ≤ 24.9",
            "'hours' is 0 when 'works' is 'no'",
            "'cigarettes' is empty when 'smoker' is 'no'",
            "'region' follows from 'city'",
        }

    @pytest.mark.parametrize("rows", [20, 100, 2000])
    def test_correlated_columns_have_none(self, rows):
        for seed in range(5):
            rng = np.random.default_rng(seed)
            latent = rng.normal(rng.normal(size=(rows, 1)), 0.5, (rows, 16))
            shapes = [np.exp, np.round, lambda z: z > 1, lambda z: np.round(z, 1).clip(0)]
            table = pd.DataFrame({k: shapes[k % 4](z) for k, z in enumerate(latent.T)})
            assert found(with_gaps(table.loc[:, table.nunique() > 1], 0.05)) == set()

    def test_one_exception_among_many_rows_is_enough_to_drop_a_relation(self):
        table = related_table(20_000)
        before = set(learn(table, relations=True)[2].relations_table()["relation"])
        table.loc[17, "total"] += 1
        table.loc[17, "region"] = "north" if table["region"][17] != "north" else "south"
        after = set(learn(table, relations=True)[2].relations_table()["relation"])
        assert before - after == {
            "'total' = 'rent' + 'food' + 'fees'",
            "'region' follows from 'city'",
        }

    def test_scale_scores_and_dummy_variables(self):
        rng = np.random.default_rng(0)
        items = np.digitize(
            rng.normal(rng.normal(size=(900, 1)), 1, (900, 12)), [-1.5, -0.5, 0.5, 1.5]
        )
        table = pd.DataFrame(items + 1).add_prefix("q")
        table["sum"] = table[["q0", "q1", "q2", "q3", "q4"]].sum(axis=1) + 6 - table["q5"]
        table["mean"] = table[["q6", "q7", "q8"]].mean(axis=1).round(2)
        table[["a", "b", "c"]] = np.eye(3)[rng.integers(0, 3, 900)]
        relations = learn(with_gaps(table, 0.1), relations=True)[2].relations_table()["relation"]
        assert relations["sum"] == "'sum' = 'q0' + 'q1' + 'q2' + 'q3' + 'q4' − 'q5' + 6"
        assert relations["mean"] == "'mean' = 0.333333·'q6' + 0.333333·'q7' + 0.333333·'q8'"
        assert len(relations) == 3


class TestKeeping:
    @pytest.mark.parametrize("rounded", [False, True])
    @pytest.mark.parametrize("gaps", [0.15, 0.5, 1.0])
    def test_any_proposals_are_made_to_obey(self, gaps, rounded):
        """The proposals are shuffled cells, which ignore every relation."""
        table, rng = related_table(600), np.random.default_rng(0)
        encoding, full, constraints = learn(table, relations=True, skips="auto")
        values = np.where(rng.random(full.shape) < gaps, np.nan, full)
        proposals = np.column_stack([rng.choice(x[~np.isnan(x)], len(x)) for x in full.T])
        filled = constraints.satisfy(constraints.deduce(values), proposals, rounded)
        filled = constraints.blank_skips(values, filled)
        np.testing.assert_array_equal(filled[~np.isnan(values)], values[~np.isnan(values)])
        assert violations(encoding.decode(torch.from_numpy(filled))) == {}

    def test_cells_that_follow_from_the_observed_ones_are_deduced_exactly(self):
        encoding, full, constraints = learn(related_table(), relations=True)
        for name in ("total", "fees", "income", "log_income", "region", "age_group", "overweight"):
            position = encoding.names.index(name)
            hidden = np.where(np.arange(full.shape[1]) == position, np.nan, full)
            np.testing.assert_allclose(constraints.deduce(hidden), full, rtol=1e-12, err_msg=name)

    def test_a_new_row_that_contradicts_a_relation_keeps_its_cells(self):
        encoding, full, constraints = learn(related_table(), relations=True)
        values = full[:5].copy()
        values[:, encoding.names.index("total")] = 0.0
        values[:, encoding.names.index("food")] = np.nan
        filled = constraints.satisfy(values, full[:5], False)
        np.testing.assert_array_equal(filled[:, encoding.names.index("total")], 0)
        assert (filled[:, encoding.names.index("food")] >= 0).all()

    def test_a_question_behind_a_skipped_one_is_skipped_too(self):
        table = related_table()
        table["heavy"] = (table["cigarettes"] % 2).map({0: "no", 1: "yes"})
        table["brand"] = table["city"].where(table["heavy"] == "yes")
        skips = {"brand": {"heavy": "no"}, "heavy": {"smoker": ["no"]}}
        encoding, values, constraints = learn(table, skips=skips)
        filled = constraints.blank_skips(values, np.nan_to_num(values))
        decoded = encoding.decode(torch.from_numpy(filled))
        pd.testing.assert_frame_equal(
            decoded[["heavy", "brand"]].isna(), table[["heavy", "brand"]].isna()
        )

    def test_constraints_survive_json(self):
        encoding, _, constraints = learn(related_table(), relations=True)
        stored = json.loads(json.dumps(constraints.to_json()))
        assert Constraints.from_json(stored, encoding) == constraints

    @pytest.mark.parametrize(
        ("skips", "message"),
        [
            ("all", "skips must be 'auto' or a dict"),
            (np.array(["cigarettes", "smoker"]), "skips must be 'auto' or a dict"),
            ({"cigarettes": "smoker"}, "Name another column"),
            ({"cigarettes": {"smokes": "no"}}, "Did you mean 'smoker'"),
            ({"cigarettes": {"smoker": "never"}}, "Name some of its levels: 'no', 'yes'"),
            ({"cigarettes": {"age": 30}}, "only answer that can skip is 0"),
        ],
    )
    def test_bad_skips(self, skips, message):
        with pytest.raises(DataError, match=message):
            learn(related_table(), skips=skips)


def test_a_skip_is_judged_on_all_rows_and_not_on_the_first_of_each_level():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"smoker": np.arange(600) % 2, "packs": rng.normal(size=600)})
    table.loc[table["smoker"] == 0, "packs"] = np.nan
    assert found(table) == {frozenset(table)}
    table.loc[598, "packs"] = 1.0
    assert not found(table)


def test_the_screening_fills_each_gap_with_its_gaussian_mean():
    """The rows have from no gaps to nothing but gaps, so both systems are used."""
    rng = np.random.default_rng(0)
    covariance, cells = np.cov(rng.normal(size=(9, 30))), rng.normal(size=(60, 9))
    is_gap = rng.random(cells.shape) < np.linspace(0, 1, 60)[:, None]
    found = _conditional_means(cells, is_gap, covariance)
    for row, gaps, means in zip(cells, is_gap, found, strict=True):
        weights = np.linalg.solve(covariance[~gaps][:, ~gaps], row[~gaps])
        np.testing.assert_allclose(means[gaps], covariance[gaps][:, ~gaps] @ weights, atol=1e-10)
