"""What ``finetune`` promises, for every estimator of a table."""

import copy
import re
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score

import cases
import mixfa
from cases import CUT_SHORT, fit_once, marked

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
# Nothing here compares two optima closely. Each of the mixture's lineages has its own trees.
CHANGES = {mixfa.FactorMixture: {"n_init": 3}, mixfa.GLFM: {}, mixfa.GrassmannModel: {"tol": 1e-5}}
CASES = [
    case
    if case.estimator.is_network
    else replace(case, arguments=case.arguments | CHANGES.get(case.estimator, {"tol": 1e-3}))
    for case in cases.CASES
    if case.estimator is not mixfa.SEM  # its syntax says what is added, as test_sem.py tests
]
FIXED = {"prior_rows": 200}  # the default takes a dozen fits, and has test_prior_rows.py
TAKE_LEVELS = (mixfa.MixedFactorAnalysis, mixfa.MMFA, mixfa.FactorMixture, mixfa.GLFM)
TAKE_LEVELS += (mixfa.IRT, mixfa.DeepFactorModel, mixfa.AutoregressiveModel)
LEVEL_CASES = [case for case in CASES if case.estimator in TAKE_LEVELS]
# The weights that a part holds, by the end of their names, or in a network by the beginning.
PARTS = {
    mixfa.GrassmannModel: {
        "binary": "odds",
        "real": ("location", "cholesky"),
        "interaction": "shift",
    },
    mixfa.BinaryICA: {"mixing": ("mixing", "intercept"), "sources": ("means", "variances")},
    mixfa.LinearIVAE: {"mixing": ("mixing", "intercept"), "sources": ("means", "variances")},
    mixfa.MixedFactorAnalysis: {"loadings": "loadings", "heads": ("intercept", "variance")},
    mixfa.IRT: {"loadings": "loadings", "heads": ("intercept", "variance")},
    mixfa.MMFA: {"loadings": "loadings", "heads": ("intercept", "variance")},
    mixfa.FactorMixture: {"loadings": "loadings", "heads": ("means", "variance")},
    mixfa.GLFM: {"weights": ("weights", "variance")},
    mixfa.DeepFactorModel: {"encoder": "encoder.", "decoder": "decoder.", "prior": "prior."},
    mixfa.AutoregressiveModel: {
        "embedding": ("embedding.", "bias", "gap_weight"),
        "hidden": "body.",
        "output": "readout.",
    },
}


@pytest.fixture(params=marked(CASES), ids=str)
def case(request):
    return request.param


@pytest.fixture
def model(case):
    return copy.deepcopy(fit_once(case))


def weights(model, endings=""):
    """MMFA keeps its offsets as the loadings' last column."""
    found = {name: own.detach().clone() for name, own in model.module_.named_parameters()}
    if isinstance(model, mixfa.MMFA):
        found["loadings"], found["offset.intercept"] = found["loadings"].tensor_split([-1], 1)
    matches = str.startswith if model.is_network else str.endswith
    return {name: own for name, own in found.items() if matches(name, endings)}


def with_echo(case, rows, seed):
    """A further binary column, which mostly follows ``case.number``."""
    table = case.table(rows=rows, seed=seed, gaps=0)
    flipped = np.random.default_rng(seed).random(rows) < 0.1
    is_high = table[case.number] > case.table()[case.number].mean()
    table.insert(1, "echo", np.where(is_high ^ flipped, "high", "low"))
    return table


def with_new_levels(case, rows, seed):
    """The tall are from a new region, and the heavy of a new size between two old ones."""
    table = case.table(rows=rows, seed=seed, gaps=0).astype({"region": str})
    table.loc[table["height"] > 177, "region"] = "east"
    table.loc[(table["size"] == "large") & (table["weight"] < 80), "size"] = "ample"
    return table


def assert_every_value_is_kept(before, after):
    """Additions may come between the old weights, which must stay in their order."""
    for name, old in before.items():
        remaining = iter(after[name].flatten().tolist())
        assert all(value in remaining for value in old.flatten().tolist()), name


def test_that_check_sees_a_permutation():
    old = {"loadings": torch.tensor([[1.0, 2.0], [3.0, 4.0]])}
    assert_every_value_is_kept(old, {"loadings": torch.tensor([[1.0, 2], [9, 9], [3, 4]])})
    with pytest.raises(AssertionError):
        assert_every_value_is_kept(old, {"loadings": torch.tensor([[3.0, 4], [9, 9], [1, 2]])})


@pytest.mark.filterwarnings("ignore::mixfa.HeywoodWarning")
@pytest.mark.filterwarnings("ignore:. of the 2 factors collapsed")
def test_fifty_new_rows_do_better_with_the_model_than_alone(case, model):
    def shifted(rows, seed):  # a population that leans another way
        table = case.table(rows=3 * rows, seed=seed)
        is_high = table[case.number] > table[case.number].mean()
        return table[is_high | (np.arange(len(table)) % 2 == 0)][:rows]

    new, held_out = shifted(50, 1), shifted(400, 2)
    assert model.finetune(new, **FIXED).score(held_out) > case.new().fit(new).score(held_out) + 0.05


@pytest.mark.long
def test_prior_rows_say_how_far_the_model_moves(case, model):
    if model.is_network:  # two epochs are too few for so long a way
        model.set_params(max_iter=12)
    new = case.table(seed=3)
    new[case.number] = new[case.number].max() - new[case.number]
    held, before = copy.deepcopy(model).finetune(new, prior_rows=1500), model.score(new)
    assert model.finetune(new, prior_rows=0).score(new) > max(held.score(new), before + 0.2)


def test_frozen_parts_keep_every_bit_and_the_rest_move(case, model):
    assert set(PARTS[case.estimator]) == set(model.freezable)
    new = case.table(rows=50, seed=1)
    if model.is_network:  # it rightly keeps its weights, unless held-out rows gain by a change
        new["height"] += 15
    for part, endings in PARTS[case.estimator].items():
        before, score = weights(model, endings), model.score(new)
        tuned = copy.deepcopy(model).finetune(new, freeze=[part], **FIXED)
        torch.testing.assert_close(weights(tuned, endings), before, rtol=0, atol=0)
        assert (tuned.score(new) != score) == (
            len(before) < len(weights(model)) or part == "weights"
        )


@pytest.mark.parametrize("frozen", [False, True], ids=["free", "frozen"])
def test_a_new_column_is_learnt_and_saved(case, model, frozen, tmp_path):
    parts = PARTS[case.estimator]
    held = {name: own for part in parts.values() for name, own in weights(model, part).items()}
    with pytest.warns(mixfa.DataWarning, match=r"Added to the model: column 'echo' \(binary\)"):
        model.finetune(with_echo(case, 150, 1), freeze=list(parts) * frozen, **FIXED)
    if frozen:
        assert_every_value_is_kept(held, weights(model))
    model.save(tmp_path / "model.safetensors")
    loaded, test = mixfa.load(tmp_path / "model.safetensors"), with_echo(case, 300, 2)
    np.testing.assert_array_equal(loaded.score_samples(test), model.score_samples(test))
    assert (loaded.impute(test.assign(echo=None))["echo"] == test["echo"]).mean() > 0.7
    assert list(loaded.sample(3)) == [*case.table(), "echo"]
    assert all(len(table) for table in loaded.results().tables.values())


@pytest.mark.parametrize("frozen", [False, True], ids=["free", "frozen"])
@pytest.mark.parametrize("case", marked(LEVEL_CASES, networks_are_slow=True), ids=str)
def test_new_levels_are_learnt_beside_the_old(case, model, frozen):
    before, order = weights(model), ["small", "medium", "ample", "large"]
    with pytest.warns(mixfa.DataWarning, match="Added to the model: 'east' in column 'region'"):
        model.finetune(
            with_new_levels(case, 200, 1),
            freeze=list(PARTS[case.estimator]) * frozen,
            types={"size": order},
            **FIXED,
        )
    if frozen:
        kept = {name: own for name, own in before.items() if not name.endswith("logits")}
        assert_every_value_is_kept(kept, weights(model))
    test = with_new_levels(case, 300, 2)
    odds = model.score_samples(test.assign(region="east")) - model.score_samples(
        test.assign(region=None)
    )
    assert odds[test["region"] == "east"].mean() > odds[test["region"] != "east"].mean() + 0.3
    drawn = model.sample(1000)
    assert set(drawn["size"]) == set(order)
    assert list(drawn["region"].cat.categories) == ["north", "south", "west", "east"]
    if case.summing_draws:
        model.module_.n_draws = case.summing_draws
    rows = pd.DataFrame({"size": order}).reindex(columns=test.columns)
    assert np.exp(model.score_samples(rows)).sum() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("case", [c for c in CASES if c.segment], ids=str)
def test_a_new_segment_gets_sources_of_its_own(case, model):
    before = model.source_variances_
    new = case.table(rows=2500, seed=1).query("ward == 'A'").assign(ward="annex")
    with pytest.warns(mixfa.DataWarning, match="'annex' in column 'ward'"):
        model.finetune(new, freeze=["mixing", "sources"])
    pd.testing.assert_frame_equal(model.source_variances_[:5], before, check_exact=True)
    others = [model.score(new.assign(ward=ward)) for ward in "BCDE"]
    assert model.score(new) > max(model.score(new.assign(ward="A")) - 0.02, *others)


@pytest.mark.parametrize("case", marked(LEVEL_CASES, networks_are_slow=True), ids=str)
def test_an_ignored_column_can_be_taken_in_and_numbers_find_their_place(case):
    table = case.table()[["weight", "height", "smoker"]].assign(grade=np.arange(300) % 3 * 2)
    is_linear = case.arguments.get("decoder") == "linear"  # which has 2 factors for 3 columns
    too_few = pytest.warns(mixfa.IdentifiabilityWarning, match="too few correlations|collapsed")
    with too_few if is_linear else nullcontext():
        model = case.new(types={"weight": "ignore"}).fit(table)
    new = table.assign(grade=np.arange(300) % 6 - 1, note="x")
    with pytest.warns(mixfa.DataWarning) as seen:
        model.finetune(new, types={"weight": "real"}, **FIXED)
    seen = [own for own in seen if not re.match(CUT_SHORT, str(own.message))]
    assert ["Set aside: 'note'" in str(own.message) for own in seen] == [True, False]
    assert model.encoding_.overview().loc["grade"].iloc[1] == "-1 < 0 < 1 < 2 < 3 < 4"
    assert model.impute(new.assign(weight=np.nan))["weight"].corr(new["weight"]) > 0.4


@pytest.mark.parametrize("case", marked(LEVEL_CASES, networks_are_slow=True), ids=str)
def test_a_third_level_makes_a_binary_column_categorical(case, model):
    new, test = (case.table(rows=rows, seed=rows, gaps=0) for rows in (60, 300))
    new.loc[new["insured"] & (new["smoker"] == "no"), "smoker"] = "gave up"
    new = new.query("smoker != 'yes'").assign(tall=lambda own: own["height"] > 170)
    with pytest.warns(mixfa.DataWarning, match="Added to the model: 'gave up' in column 'smoker'"):
        model.finetune(new)
    assert (model.types_["smoker"], model.types_["insured"]) == ("categorical", "binary")
    assert set(model.sample(500)["smoker"]) == {"yes", "no", "gave up"}
    yes, no = (model.score_samples(test.assign(smoker=own, tall=None)) for own in ("yes", "no"))
    assert roc_auc_score(test["smoker"] == "yes", yes - no) > 0.8  # which only the old rows told


def test_mistakes_are_named_and_leave_the_model_as_it_was():
    (case,) = (case for case in CASES if case.estimator is mixfa.MMFA)
    model, table = copy.deepcopy(fit_once(case)), case.table()
    for options, message in [
        ({"freeze": ["echo"]}, "freeze names 'echo'"),
        ({"types": {"height": "count"}}, "fitted as real"),
        ({"types": {"size": ["large", "medium", "small"]}}, "in that order"),
        ({"types": {"eco": "binary"}}, "Did you mean 'echo'"),
        ({"prior_rows": -1}, "prior_rows"),
        ({"prior_rows": "best"}, "prior_rows must be 'auto'"),
    ]:
        with pytest.raises(mixfa.DataError, match=message):
            model.finetune(table.assign(echo=table["smoker"]), **options)
    assert model.types_ == fit_once(case).types_
    with pytest.warns(mixfa.DataWarning, match="count as missing: 'maybe'.*'huge'"):
        model.finetune(table.replace({"yes": "maybe", "large": "huge"}), freeze=["smoker"])


class TestRatings:
    @pytest.fixture(scope="class")
    @classmethod
    def lines(cls):
        lines = mixfa.simulate_ratings(120, 80, 5000, random_state=0)[["row", "column", "value"]]
        is_new = (lines["column"] >= 78) | (lines["row"] >= 118)
        old, new = lines[~is_new], lines[is_new].sample(frac=1, random_state=0)
        return mixfa.SparseMMFA(4, random_state=0).fit(old), new[:50], new[50:]

    def test_fifty_ratings_place_new_rows_and_columns(self, lines, tmp_path):
        model, new, held_out = copy.deepcopy(lines)
        rivals = model.score(held_out), mixfa.SparseMMFA(4, random_state=0).fit(new).score(held_out)
        model.finetune(new).save(tmp_path / "model.safetensors")
        loaded = mixfa.load(tmp_path / "model.safetensors")
        assert loaded.score(held_out) > max(rivals) + 0.1
        assert np.diff(np.array(model._fit.record.curve)[:, 1]).min() > -1e-12
        offered = loaded.recommend([78, 79], n=1000)
        assert offered.merge(new, on=["row", "column"]).empty

    def test_only_what_is_touched_and_not_frozen_moves(self, lines):
        model, new, _ = copy.deepcopy(lines)
        scores, loadings = model.row_scores_, model.column_loadings_
        model.finetune(new, freeze="loadings")
        pd.testing.assert_frame_equal(model.column_loadings_[:78], loadings, check_exact=True)
        moved = (model.row_scores_[:118] != scores).any(axis=1)
        assert set(moved.index[moved]) == set(new["row"]) - {118, 119}

    def test_a_new_column_gets_the_ridge_regression_on_the_scores(self, lines):
        model, new, _ = copy.deepcopy(lines)
        own = new[(new["column"] == 79) & (new["row"] < 118)]
        module = model.finetune(own, freeze="scores").module_.requires_grad_(False)
        design = np.c_[model.row_scores_.loc[own["row"]], np.ones(len(own))]
        prior, noise = module.prior_covariance.numpy(), float(module.log_noise_variance[-1].exp())
        residual = (own["value"].to_numpy() - float(module.centre)) / float(module.scale)
        residual -= design @ module.prior_mean.numpy()
        kernel = design @ prior @ design.T + noise * np.eye(len(own))
        expected = module.prior_mean.numpy() + prior @ design.T @ np.linalg.solve(kernel, residual)
        # The scores' own uncertainty, which this leaves out, shrinks it a little more.
        np.testing.assert_allclose(module.loadings[-1], expected, atol=0.05)
