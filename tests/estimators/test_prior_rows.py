"""How ``prior_rows="auto"`` chooses what a fitted model counts for."""

import copy
import os
import signal
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import EarlyStopping

import mixfa
from cases import CASES, fit_once
from mixfa.data.schema.additions import mapping_between
from mixfa.data.schema.encoding import TableEncoding
from mixfa.estimators.core import finetuning
from mixfa.estimators.core.folds import independent_rows, make_folds
from mixfa.estimators.core.prior_search import climb
from mixfa.estimators.core.rows import TrainingRows
from mixfa.models.mmfa.steps import MMFASteps
from tables import mixed_table

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::mixfa.HeywoodWarning"),
]


def numbers(rows, seed, shift=0.0):
    """One factor behind six columns. A shift moves every other one, in noise deviations."""
    rng = np.random.default_rng(seed)
    cells = rng.normal(rng.normal(size=(rows, 1)) * np.ones(6) + shift * (np.arange(6) % 2))
    return pd.DataFrame(cells).add_prefix("x")


def new_model(**arguments):
    return mixfa.MixedFactorAnalysis(1, n_init=1, random_state=0, **arguments)


@cache
def fitted():
    return new_model().fit(numbers(2000, 0))


@pytest.fixture
def model():
    return copy.deepcopy(fitted())


@pytest.fixture
def choices(monkeypatch):
    """What each search has returned."""
    found, choose = [], finetuning.choose_prior_rows

    def spy(*arguments, **options):
        found.append(choose(*arguments, **options))
        return found[-1]

    monkeypatch.setattr(finetuning, "choose_prior_rows", spy)
    return found


def assert_same_weights(first, second):
    torch.testing.assert_close(*(m.module_.state_dict() for m in (first, second)), rtol=0, atol=0)


def quicker(case):
    """The normal prior's quadrature is far cheaper for one factor."""
    changes = {"n_components": 1} if case.arguments.get("prior") == "normal" else {}
    return replace(case, arguments=case.arguments | changes)


def encoded(table, weights=None):
    encoding = TableEncoding.learn(table, None)
    weights = torch.tensor(np.ones(len(table)) if weights is None else weights).double()
    return TrainingRows.agreed(encoding, encoding.encode(table), weights, 0, None)


@pytest.mark.parametrize(("rows", "shift"), [(5, 0), (5, 8), (50, 0), (50, 8), (3000, 2)])
def test_it_is_no_worse_than_the_old_model_or_a_fresh_fit(model, rows, shift):
    new, test = numbers(rows, 1, shift), numbers(2000, 2, shift)
    rivals = model.score(test), new_model(types=model.types_).fit(new).score(test)
    assert model.finetune(new).score(test) > max(rivals) - min(0.1, 30 / rows)


def test_a_mild_shift_is_met_half_way_and_a_strong_one_beats_a_fixed_count(model):
    new, test = numbers(20, 1, 1.0), numbers(2000, 2, 1.0)
    rivals = model.score(test), new_model().fit(new).score(test)
    assert copy.deepcopy(model).finetune(new).score(test) > max(rivals)
    new, test = numbers(50, 1, 8), numbers(2000, 2, 8)
    fixed = copy.deepcopy(model).finetune(new, prior_rows=200).score(test)
    assert model.finetune(new).score(test) > fixed + 0.3


def test_the_fit_is_the_one_that_the_chosen_number_gives(model, choices):
    class Fits(Callback):
        count = 0

        def on_train_start(self, trainer, module):
            self.count += 1

    new, fits = numbers(40, 1, 0.5), Fits()
    tuned = copy.deepcopy(model).finetune(new, trainer={"callbacks": fits})
    assert (fits.count, choices[0].start) == (1, "fitted")  # the trials are quiet
    assert_same_weights(tuned, model.finetune(new, prior_rows=choices[0].prior_rows))
    assert len(choices) == 1


def test_a_fresh_fit_wins_where_the_old_transforms_are_wrong():
    types = dict.fromkeys(numbers(1, 0), "positive")
    model = new_model(types=types).fit(numbers(500, 0) + 10)
    new, test = np.exp(numbers(600, 1)), np.exp(numbers(2000, 2))
    warm = copy.deepcopy(model).finetune(new, prior_rows=0)
    frozen = copy.deepcopy(model).finetune(new, freeze=["loadings"])
    assert frozen.module_.raw_loadings.equal(model.module_.raw_loadings)
    model.set_params(n_components=2).finetune(new)  # which keeps its rank even so
    assert_same_weights(model, new_model(types=types).fit(new))
    assert model.score(test) > warm.score(test) + 0.5


def test_a_column_that_the_new_rows_lack_is_remembered(choices):
    model, test = mixfa.MMFA(1, random_state=0).fit(numbers(500, 0)), numbers(500, 2)
    new = numbers(60, 1).assign(x0=np.nan, x1=lambda own: 30 * own["x1"])
    model.finetune(new)
    assert min(trial.prior_rows or np.inf for trial in choices[0].trials) == 12
    assert model.impute(test.assign(x0=np.nan))["x0"].corr(test["x0"]) > 0.5


def test_a_biased_model_keeps_its_weights_rather_than_drift():
    def levels(rows, seed):  # the variational bound shrinks the loadings of such sharp items
        cells = numbers(rows, seed)
        return cells.add(3 * cells.mean(axis=1), axis=0) > 0

    model = mixfa.MMFA(1, random_state=0).fit(levels(2000, 0))
    new, test = levels(300, 1), levels(2000, 2)
    assert (
        copy.deepcopy(model).finetune(new, prior_rows=3200).score(test) < model.score(test) - 0.03
    )
    assert copy.deepcopy(model).finetune(new).score(test) > model.score(test) - 0.01


def test_there_is_no_search_where_it_cannot_matter(model, choices):
    copy.deepcopy(model).finetune(numbers(1, 1))
    copy.deepcopy(model).finetune(numbers(30, 1), freeze=["loadings", "heads"])
    copy.deepcopy(model).finetune(numbers(30, 1), freeze=list(numbers(1, 0)))
    assert [(own.prior_rows, own.trials) for own in choices] == [(200, ())] * 3


def test_weights_choose_as_repeated_rows_do_in_any_order(model, choices):
    new, counts = numbers(30, 1, 1.0), np.arange(30) % 3 + 1
    copy.deepcopy(model).finetune(new, sample_weight=counts)
    model.finetune(new.loc[new.index.repeat(counts)].sample(frac=1, random_state=0))
    assert choices[0] == choices[1]


def test_rows_of_little_weight_have_little_say(model, choices):
    new = pd.concat([numbers(60, 1), numbers(60, 2, 8)])
    for weights in ([1, 1e-4], [1e-4, 1]):
        copy.deepcopy(model).finetune(new, sample_weight=np.repeat(weights, 60))
    assert choices[0].prior_rows >= 50 > 12 >= choices[1].prior_rows


def test_the_scale_of_survey_weights_does_not_matter(model):
    new, weights = numbers(40, 1, 1.0), np.linspace(1, 2, 40)
    model.set_params(weighting="survey")
    small, large = (copy.deepcopy(model).finetune(new, sample_weight=k * weights) for k in (1, 999))
    assert small.score(new) == pytest.approx(large.score(new), abs=1e-6)


def test_frequencies_are_split_into_observations_and_copies_are_kept_together():
    patterns = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1]})
    split = independent_rows(encoded(patterns, [40, 10, 20, 30]), are_counts=True)
    assert split.values.unique(dim=0, return_counts=True)[1].tolist() == [40, 10, 20, 30]
    assert len(independent_rows(encoded(patterns, [1e12] * 4), True).values) < 20_000
    assert len(independent_rows(encoded(patterns, [40, 10, 20, 30]), False).values) == 4
    copies = independent_rows(encoded(pd.concat([numbers(30, 0)] * 3, ignore_index=True)), True)
    assert copies.weights.tolist() == [3] * 30


def test_a_fold_is_not_scored_on_a_level_that_nothing_has_seen():
    table = pd.DataFrame({"kind": [*"abababa", "c"], "size": np.arange(8.0) + 0.5})
    rows = encoded(table)
    folds = make_folds(rows, mapping_between(encoded(table[:7]).encoding, rows.encoding))
    held_out = torch.cat([fold.values for fold in folds])
    assert held_out.isnan().nonzero().tolist() == [[7, 0]]
    for fold in folds:
        assert not torch.isin(fold.values[:, 1], fold.training.values[:, 1]).any()


@pytest.mark.parametrize("first", range(6))
@pytest.mark.parametrize("peak", range(6))
def test_the_walk_finds_the_peak_from_anywhere(first, peak):
    ladder, tried = [4.0**power for power in range(6)], set()

    def merit(count):  # the gain of a quadratic loss, whose best share of new rows is the peak's
        tried.add(count)
        share, best = (100 / (100 + own) for own in (count, ladder[peak]))
        return 1e4 * share * (2 * best - share)

    climb(ladder, first, merit)
    assert ladder[peak] in tried
    assert len(tried) <= abs(first - peak) + 3


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::mixfa.DataWarning")
@pytest.mark.filterwarnings("ignore::mixfa.MisfitWarning")
@pytest.mark.parametrize("case", [quicker(case) for case in CASES if not case.is_slow], ids=str)
def test_every_model_follows_a_shift_and_takes_three_rows_with_a_new_column(case):
    def shifted(rows, seed):
        table = case.table(rows=rows, seed=seed)
        cells = table[case.number]
        return table.assign(**{case.number: 1 - cells if case.segment else 400 - cells})

    model, new, test = copy.deepcopy(fit_once(case)), shifted(150, 1), shifted(600, 2)
    rivals = model.score(test), case.new().fit(new).score(test)
    # A network runs no trials, so its replay rows keep a share of the weight after any shift.
    shortfall = 0.15 * (max(rivals) - min(rivals)) if model.is_network else 0.1
    assert model.finetune(new).score(test) > max(rivals) - shortfall
    few = case.table(rows=3, seed=3, gaps=0).assign(echo=["a", "b", "a"])
    assert np.isfinite(model.finetune(few, types={"echo": "binary"}).score(few))


@pytest.mark.long
def test_a_mixture_of_few_rows_gets_the_members_that_many_deserve():
    def rings(rows, seed):
        rng = np.random.default_rng(seed)
        angle = rng.uniform(0, 2 * np.pi, rows)
        return pd.DataFrame(rng.normal(np.c_[np.cos(angle), np.sin(angle)], 0.03), columns=[*"xy"])

    model = mixfa.FactorMixture(n_init=2, random_state=0).fit(rings(25, 0))
    new, test = rings(1500, 1), rings(1000, 2)
    warm = copy.deepcopy(model).finetune(new, prior_rows=0).score(test)
    assert model.finetune(new).score(test) > warm + 0.2


def test_it_goes_on_from_a_checkpoint_to_the_same_bits(tmp_path):
    class Stop(Callback):
        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 2:
                raise KeyboardInterrupt

    model = mixfa.MMFA(2, random_state=0).fit(mixed_table()[["height", "weight", "smoker"]])
    new = mixed_table(40, seed=1)[["height", "weight", "smoker"]].assign(height=lambda t: -t.height)
    expected, tune = copy.deepcopy(model).finetune(new), model.finetune
    with pytest.raises(KeyboardInterrupt):
        mixfa.resumable(tune, tmp_path, checkpoint_seconds=0)(new, trainer={"callbacks": Stop()})
    assert (tmp_path / "last.ckpt").exists()
    assert_same_weights(mixfa.resumable(tune, tmp_path)(new), expected)


def test_sigterm_in_a_trial_is_not_taken_for_success(monkeypatch):
    model = mixfa.MMFA(1, random_state=0).fit(numbers(50, 0))
    monkeypatch.setattr(MMFASteps, "begin_pass", lambda _: os.kill(os.getpid(), signal.SIGTERM))
    with pytest.raises(SystemExit) as stop:
        model.finetune(numbers(20, 1))
    assert stop.value.code == 128 + signal.SIGTERM
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_the_choice_is_kept_in_the_file_and_reported(model, tmp_path):
    assert (model.prior_rows_, len(model.prior_selection_)) == (None, 0)
    model.finetune(numbers(40, 1, 1.0)).save(tmp_path / "model.safetensors")
    loaded = mixfa.load(tmp_path / "model.safetensors")
    table, results = loaded.prior_selection_, loaded.results()
    pd.testing.assert_frame_equal(table, model.prior_selection_)
    assert results.figures["prior_rows"] == loaded.prior_rows_ == model.prior_rows_
    assert table.loc[loaded.prior_rows_, "held_out"] > table.loc[np.inf, "held_out"]
    assert "prior_selection" in results.tables
    loaded.report(tmp_path / "report.html", images={})
    assert "as chosen on held-out new rows" in (tmp_path / "report.html").read_text()

    model.finetune(numbers(40, 1), prior_rows=7)
    assert (model.prior_rows_, len(model.prior_selection_)) == (7, 0)
    assert "prior_rows" not in model.results().figures


def test_a_fresh_fit_and_an_unchanged_model_are_reported():
    model = mixfa.GLFM(0.3, n_chains=2, max_iter=30, max_r_hat=None, random_state=0)
    kept = copy.deepcopy(model.fit(numbers(300, 0))).finetune(numbers(8, 1))
    assert_same_weights(kept, model)
    assert (kept.prior_rows_, kept.results().figures["unchanged"]) == (np.inf, True)
    fresh = copy.deepcopy(fitted()).finetune(numbers(60, 1) / 1e3 + 50)
    assert fresh.prior_rows_ == fresh.results().figures["prior_rows"] == 0
    assert "fitted afresh" in str(fresh.summary())


@pytest.mark.parametrize("prior_rows", [50, "auto"])
@pytest.mark.parametrize("estimator", [mixfa.MMFA, mixfa.MixedFactorAnalysis])
def test_a_factor_keeps_its_sign_though_the_new_rows_would_turn_it(estimator, prior_rows):
    """Its skewness changes sides, and so does the majority of its salient loadings."""
    rng = np.random.default_rng(0)

    def table(side, loadings):
        factor = side * rng.exponential(size=(600, 1))
        return pd.DataFrame(rng.normal(factor * loadings)).add_prefix("x")

    old, new = table(1, [2, 2, 2, -2, -2, 0, 0]), table(-1, [2, 2, 2, -2, -2, -2, -2])
    model, fresh = (estimator(1, random_state=0).fit(rows) for rows in (old, new))
    before = model.transform(new).iloc[:, 0]
    assert before.corr(fresh.transform(new).iloc[:, 0]) < -0.9
    model.finetune(new, prior_rows=prior_rows)
    assert before.corr(model.transform(new).iloc[:, 0]) > 0.9
    assert model.score(new) == pytest.approx(fresh.score(new), abs=0.3)


def test_a_fresh_fit_logs_the_key_of_fine_tuning_and_leaves_a_note(model):
    stopping = EarlyStopping("finetune/log_likelihood", mode="max", patience=999)
    model.finetune(30 * numbers(400, 1) + 1000, trainer={"callbacks": [stopping]})
    assert model.prior_rows_ == 0
    assert stopping.best_score.item() == pytest.approx(model.log_likelihood_, abs=0.01)
    assert any("fitted afresh" in note for note in model.results().notes)
