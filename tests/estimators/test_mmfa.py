import copy

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from pytorch_lightning import Callback

import mixfa
from mixfa.cli.studies.mmfa import score_error
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.mmfa.subsamples import tolerance_factor
from tables import MIXED_TYPES, mixed_table, modality_values

MODALITIES = {
    "poisson*": "poisson",
    "exponential*": "exponential",
    "binomial*": "binomial 7",
    "multinomial*": "multinomial words",
    "direction*": "direction",
}


def modal_table(rows=600, gaps=0.05):
    values, kinds, _ = modality_values([key[:-1] for key in MODALITIES], rows, gaps)
    return pd.DataFrame(values.numpy(), columns=[f"{k}{i}" for i, k in enumerate(kinds)])


@pytest.fixture(scope="module")
def modal():
    return mixfa.MMFA(2, modalities=MODALITIES, random_state=0).fit(modal_table())


def test_every_modality_is_imputed_and_sampled_within_its_support(modal, tmp_path):
    table, full = modal_table(), modal_table(gaps=0)
    filled = modal.impute(table)
    errors = ((filled - full) ** 2).sum() / ((table.fillna(table.mean()) - full) ** 2).sum()
    assert errors.mean() < 0.7
    drawn = modal.sample(20_000)
    for rows in (filled, *modal.impute_draws(table, 2), drawn[:500]):
        assert np.isfinite(modal.score_samples(rows)).all()
        np.testing.assert_allclose(np.linalg.norm(rows.filter(like="direction"), axis=1), 1)
    assert ((drawn.mean() - table.mean()).abs() < 0.1 * table.std()).all()
    modal.save(tmp_path / "model.safetensors")
    assert_frame_equal(mixfa.load(tmp_path / "model.safetensors").impute(table), filled)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"binomial6": 8.0}, "'binomial6' has 8 in row 0.*trials"),
        ({"direction13": 2.0}, "length.*row 0.*Divide"),
        ({"poisson0": 0.5}, "whole"),
    ],
)
def test_a_cell_outside_its_support_is_named(modal, change, message):
    with pytest.raises(mixfa.DataError, match=message):
        modal.transform(modal_table().assign(**change))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"modalities": {"poisson0": "binomial"}}, "with its trials"),
        ({"modalities": {"word_*": "multinomial"}}, "modalities names 'word_"),
        ({"modalities": {"poisson0": "multinomial"}}, "two or more"),
        ({"modalities": {"poisson0": "poisson"}, "types": {"poisson0": "real"}}, "Leave it out"),
        ({"lasso": -1}, "lasso"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(mixfa.DataError, match=message):
        mixfa.MMFA(**arguments).fit(modal_table())


@pytest.mark.parametrize("criterion", ["bic", "holdout"])
def test_the_planted_rank_is_chosen(criterion):
    table = mixfa.simulate_mmfa(400, 2, n_real=8, random_state=0).table.filter(like="y")
    model = mixfa.MMFA("auto", criterion=criterion, random_state=0).fit(table)
    assert model.n_components_ == 2
    assert list(model.rank_selection_.index) == [1, 2, 3, 4]


@pytest.mark.parametrize("paper", [{}, {"bound": "global", "point_scores": True}], ids=str)
def test_scores_are_recovered_close_to_the_bayesian_bound(paper):
    truth = mixfa.simulate_mmfa(500, n_real=12, random_state=0)
    model = mixfa.MMFA(3, modalities={"z*": "multinomial"}, tol=1e-4, random_state=0, **paper)
    scores = model.fit_transform(truth.table).to_numpy()
    scores = scores / scores.std(0) if paper else scores  # point scores have no fixed scale
    bound = (1 / (np.linalg.eigvalsh(truth.information()["both"]) + 1)).sum(1).mean()
    assert score_error(scores, truth.scores) < (2 if paper else 1.3) * bound


def test_the_cramer_rao_bound_is_the_true_models_and_infinite_without_enough_cells():
    truth = mixfa.simulate_mmfa(2000, n_real=8, random_state=0)
    model = mixfa.MMFA(3, modalities={"z*": "multinomial"}, random_state=0).fit(truth.table)
    expected = np.trace(np.linalg.inv(truth.information()["both"][:40]), axis1=1, axis2=2)
    assert model.cramer_rao_bound(truth.table[:40]).sum(axis=1).mean() == pytest.approx(
        expected.mean(), rel=0.15
    )
    empty = truth.table[:1] * np.nan
    assert np.isinf(model.cramer_rao_bound(empty)).all(axis=None)


def test_a_variance_for_each_cell_resists_outliers():
    truth = mixfa.simulate_mmfa(400, 2, n_real=10, random_state=0)
    table = truth.table.filter(like="y")
    table = table.mask(np.random.default_rng(0).random(table.shape) < 0.02, 20.0)
    column, cell = (
        score_error(
            mixfa.MMFA(2, noise=noise, random_state=0).fit_transform(table).to_numpy(), truth.scores
        )
        for noise in ("column", "cell")
    )
    assert cell < 0.6 * column


def test_transform_gives_the_mode_in_the_container_that_is_set(modal):
    table = modal_table()[5:25]
    scores = modal.transform(table)
    assert scores.index.equals(table.index)
    with torch.no_grad():
        module, values = modal.module_, modal.encode(table)
        cells = [head.read(values[:, head.columns]) for head, _ in module.parts()]
        modes = torch.tensor(scores.to_numpy())
        assert (module.posterior().expand(cells, modes)[1] - modal.ridge * modes).abs().max() < 1e-4
    assert_frame_equal(copy.deepcopy(modal).set_output(transform="pandas").transform(table), scores)
    as_polars = copy.deepcopy(modal).set_output(transform="polars").transform(table)
    assert as_polars.columns == list(scores.columns)
    np.testing.assert_array_equal(as_polars.to_numpy(), scores)


def test_frozen_weights_keep_every_bit():
    model = mixfa.MMFA(2, types=MIXED_TYPES, random_state=0).fit(mixed_table())
    loadings, heads = model.loadings_, [p.clone() for p in model.module_.heads.parameters()]
    model.finetune(mixed_table(seed=1), freeze=["loadings"])
    assert_frame_equal(model.loadings_, loadings, check_exact=True)
    assert not all(map(torch.equal, heads, model.module_.heads.parameters()))
    model.finetune(mixed_table(seed=2), freeze=["region"])
    same = (model.loadings_ == loadings).all(axis=1)
    assert same.tolist() == [label.startswith("region") for label in same.index]


class TestAnomalies:
    @pytest.fixture(scope="class")
    @staticmethod
    def detector():
        model = mixfa.MMFA(2, types=MIXED_TYPES, random_state=0)
        return mixfa.AnomalyDetector(model, 0.02, random_state=0).fit(mixed_table(1500))

    def test_the_odd_cells_are_blamed(self, detector):
        rows = mixed_table(3, gaps=0, seed=1)
        rows.loc["case 0", "height"], rows.loc["case 2", ["weight", "visits"]] = 260.0, [-30.0, 400]
        explained = detector.explain(rows)
        assert sorted(zip(explained.index, explained["column"], strict=True)) == [
            ("case 0", "height"),
            ("case 2", "visits"),
            ("case 2", "weight"),
        ]
        assert 140 < explained["expected"].iloc[0] < 200
        assert ((detector.p_values(rows) <= 0.02) == (detector.predict(rows) < 0)).all()
        assert detector.explain(rows[1:2]).empty

    def test_units_do_not_decide_which_rows_are_flagged(self, detector):
        def in_metres(table):
            return table.assign(height=table["height"] / 100)

        other = mixfa.AnomalyDetector(**detector.get_params(deep=False)).fit(
            in_metres(mixed_table(1500))
        )
        new = mixed_table(gaps=0.3, seed=1)
        np.testing.assert_allclose(
            other.score_samples(in_metres(new)), detector.score_samples(new), atol=0.02
        )

    def test_too_few_rows_for_the_level_are_refused(self, detector):
        with pytest.raises(mixfa.DataError, match="999 held-out rows"):
            mixfa.AnomalyDetector(detector.model_, 0.001, prefit=True).fit(mixed_table())


@pytest.mark.parametrize(
    ("n_rows", "weight", "factor"), [(10**5, 1, 4), (10**5, 2, 2), (10**6, 1, 1), (10**4, 1e-3, 10)]
)
def test_the_tolerance_widens_with_the_sampling_error(n_rows, weight, factor):
    rows = TrainingRows(None, torch.empty(n_rows, 0), torch.full((n_rows,), weight), None, None)
    assert tolerance_factor(rows, 12_800) == pytest.approx(factor)


def test_a_start_on_subsamples_ends_at_the_same_fit_in_fewer_passes(monkeypatch):
    table = mixfa.simulate_mmfa(random_state=0, n_rows=6400).table
    table = table.mask(np.random.default_rng(0).random(table.shape) < 0.02)
    model = mixfa.MMFA(3, modalities={"z*": "multinomial"}, tol=1e-7, random_state=0)
    plain = model.fit(table).objective_, model.n_iter_
    monkeypatch.setattr("mixfa.estimators.mmfa.subsamples._MIN_ROWS", 100)
    monkeypatch.setattr("mixfa.estimators.mmfa.subsamples._MIN_ROWS_PER_ENTRY", 1)
    sizes = []

    class Sizes(Callback):
        def on_train_epoch_end(self, trainer, plan):
            sizes.append(len(plan.steps.scores))

    model.fit(table, trainer={"callbacks": [Sizes()]})
    assert model.objective_ == pytest.approx(plain[0], abs=1e-4)
    assert model.n_iter_ < plain[1]
    assert sizes == [len(table)] * model.n_iter_
