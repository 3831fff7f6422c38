"""The validation curve of every model, and the callbacks that monitor it."""

import copy
import re
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.strategies import SingleDeviceStrategy
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import mixfa
from cases import grassmann_table
from mixfa.estimators.core.validation import held_out_positions
from mixfa.training.validation import Validation
from other_device import DEVICE, OtherDevice
from processes import team
from tables import MIXED_TYPES, mixed_table, segmented_table
from validated import KEY, stop_at_once, stopped_on_two_processes

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::mixfa.HeywoodWarning"),
    pytest.mark.filterwarnings("ignore::mixfa.IdentifiabilityWarning"),
]
MANUAL = Path(__file__).parents[2] / "docs" / "wandb.md"
MIXED = {"types": MIXED_TYPES, "random_state": 0}
SEGMENTED = {"segment": "ward", "n_init": 1, "max_iter": 40, "random_state": 0}


def ratings(rows):
    table = mixfa.simulate_ratings(n_rows=30, n_columns=40, n_values=4 * rows, random_state=0)
    return table[["row", "column", "value"]].sample(frac=1, random_state=0)


def factor(**options):
    return mixfa.MixedFactorAnalysis(
        1, **{"n_init": 1, "tol": 1e-12, "max_iter": 40} | MIXED | options
    )


# The name of its line in the manual, the model, and its table.
MODELS = {
    "factor": ("factor", factor(), mixed_table),
    "adam": ("factor", factor(solver="adam", batch_size=64, max_iter=5), mixed_table),
    "normal": ("factor", factor(prior="normal"), mixed_table),
    "mmfa": ("mmfa", mixfa.MMFA(2, max_iter=8, **MIXED), mixed_table),
    "ratings": ("sparse_mmfa", mixfa.SparseMMFA(2, max_iter=8, random_state=0), ratings),
    "mixture": ("mixture", mixfa.FactorMixture(n_init=2, max_size=4, **MIXED), mixed_table),
    "glfm": (
        "glfm",
        mixfa.GLFM(0.3, n_chains=2, max_iter=40, thin=5, max_r_hat=None, **MIXED),
        mixed_table,
    ),
    "grassmann": (
        "grassmann",
        mixfa.GrassmannModel(n_init=1, max_iter=40, random_state=0),
        lambda rows: grassmann_table(True, rows=rows),
    ),
    "blica": ("blica", mixfa.BinaryICA(2, **SEGMENTED), segmented_table),
    "pairwise": ("pairwise", mixfa.BinaryICA(2, method="pairwise", **SEGMENTED), segmented_table),
    "mle": ("ica_mle", mixfa.BinaryICA(2, method="mle", **SEGMENTED), segmented_table),
    "ivae": ("ivae", mixfa.LinearIVAE(2, **SEGMENTED), segmented_table),
}
QUICK = ("factor", "mmfa", "ratings", "glfm", "pairwise")  # each plan, and a method of two stages
every_model = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name not in QUICK)) for name in MODELS]
)


@cache
def split(name):
    table = MODELS[name][2](rows=200)
    return table[: len(table) * 3 // 4], table[len(table) * 3 // 4 :]


def new(name, **changes):
    return clone(MODELS[name][1]).set_params(**changes)


def curves(logger):
    """Each key's values, by epoch."""
    table = pd.read_csv(Path(logger.log_dir) / "metrics.csv", index_col="epoch")
    return {key: values.dropna() for key, values in table.drop(columns="step").items()}


def log_likelihood(model, table):
    if not isinstance(model, mixfa.SparseMMFA):
        return model.score(table)
    module = model.module_
    columns = model.column_loadings_.index.get_indexer(table["column"])
    assert (columns >= 0).all()
    deviations = module.scale * (module.log_noise_variance[columns] / 2).exp()
    normal = torch.distributions.Normal(torch.tensor(model.predict(table)), deviations.detach())
    return float(normal.log_prob(torch.tensor(table["value"].to_numpy())).mean())


def assert_same_weights(first, second):
    weights = (own.module_.state_dict() for own in (first, second))
    torch.testing.assert_close(*weights, rtol=0, atol=0, equal_nan=True)


def documented_keys(line, method):
    (row,) = re.findall(rf"^\| [^|]*`{line}`[^|]*\|(.*)\|(.*)\|.*\|$", MANUAL.read_text(), re.M)
    cell = row[method == "finetune" and "The same" not in row[1]]
    return {*re.findall(r"`(\w+/\w+)`", cell), KEY}


class Evaluations(Callback):
    def __init__(self):
        self.values = []

    def on_validation_end(self, trainer, module):
        self.values.append(float(trainer.callback_metrics[KEY]))


@every_model
def test_the_curve_leaves_the_fit_alone_and_has_the_manuals_keys(name, tmp_path):
    training, validation = split(name)
    model, plain = new(name), new(name)
    tuning = {} if name == "ratings" else {"prior_rows": 0}
    for method, table, options in (("fit", training, {}), ("finetune", training[::2], tuning)):
        logger = CSVLogger(tmp_path)
        trainer = {"logger": logger, "check_val_every_n_epoch": 1}
        getattr(model, method)(table, validation=validation, trainer=trainer, **options)
        assert_same_weights(model, getattr(plain, method)(table, **options))
        logged = curves(logger)
        assert set(logged) == documented_keys(MODELS[name][0], method)
        assert all(own.index.is_unique for own in logged.values())  # stages follow one another
        *_, last_epoch, end = logged[KEY]
        assert end == pytest.approx(log_likelihood(model, validation), abs=1e-9)
        # These two rescale or shift their weights once more, after the last epoch.
        assert last_epoch == pytest.approx(end, abs=0.05 if name in ("mmfa", "normal") else 1e-9)


@every_model
@pytest.mark.filterwarnings("error:.*without converging")
def test_early_stopping_ends_the_fit_and_the_best_weights_are_saved(name, tmp_path):
    training, validation = split(name)
    stopping, seen = stop_at_once(patience=1), Evaluations()
    best = ModelCheckpoint(tmp_path, monitor=KEY, mode="max")
    model = new(name).fit(
        training, validation=validation, trainer={"callbacks": [stopping, best, seen]}
    )
    assert stopping.stopped_epoch == 1
    assert not model.converged_
    assert model.results().figures["stopped_early"]
    n_stages = {"pairwise": 2, "mle": 3}.get(name, 1)
    assert len(seen.values) == 2 * n_stages  # each stage has its own patience
    assert float(best.best_model_score) == max(seen.values[-2:])
    saved = torch.load(best.best_model_path, weights_only=True)["module"]
    if name not in ("mixture", "glfm"):  # whose shapes change
        model.module_.load_state_dict(saved)
        assert log_likelihood(model, validation) == pytest.approx(max(seen.values[-2:]))


@pytest.mark.parametrize("options", [{}, {"check_on_train_epoch_end": False}])
def test_patience_counts_evaluations_and_a_callback_can_be_used_again(options):
    training, validation = split("mmfa")
    stopping = stop_at_once(patience=2, **options)
    for _ in range(2):
        seen = Evaluations()
        trainer = {"callbacks": [stopping, seen], "check_val_every_n_epoch": 2}
        model = new("mmfa", max_iter=50).fit(training, validation=validation, trainer=trainer)
        assert (len(set(seen.values)), model.n_iter_) == (3, 6)


def test_a_checkpoint_that_is_used_again_saves_at_the_step_of_its_last_file(tmp_path):
    training, validation = split("mmfa")
    best = ModelCheckpoint(tmp_path, monitor=KEY, mode="max")
    for _ in range(2):
        new("mmfa", max_iter=1).fit(training, validation=validation, trainer={"callbacks": best})
        (saved,) = tmp_path.iterdir()
        assert str(saved) == best.best_model_path
        saved.unlink()


def test_a_monitor_of_ones_own_starts_each_stage_in_its_first_state():
    class StopsAtSecond(Callback):
        monitor, count = KEY, 0

        def on_train_epoch_end(self, trainer, module):
            self.count += 1
            trainer.should_stop |= self.count == 2

        def state_dict(self):
            return {"count": self.count}

        def load_state_dict(self, state):
            self.count = state["count"]

    training, validation = split("pairwise")
    trainer = {"callbacks": StopsAtSecond()}
    assert new("pairwise").fit(training, validation=validation, trainer=trainer).n_iter_ == 40


def test_the_gaps_between_monitored_evaluations_double_up_to_the_affordable_one(tmp_path):
    training, validation = split("mmfa")
    logger = CSVLogger(tmp_path)
    trainer = {"logger": logger, "callbacks": EarlyStopping(KEY, mode="max", patience=99)}
    mixture = new("mixture", max_iter=12)  # which rejects no pass
    mixture.fit(training, validation=validation, trainer=trainer)
    assert list(curves(logger)[KEY].index + 1) == [1, 2, 4, 8, 13]
    rows = Validation(torch.zeros(5000, 1), torch.ones(5000), began=0.0)
    assert (rows.curve_rows(2000), rows.epochs_between(2000)) == (1000, 11)


def test_a_checkpoints_own_period_gets_evaluations(tmp_path):
    training, validation = split("mixture")
    saves = ModelCheckpoint(tmp_path, "{epoch}", KEY, save_top_k=-1, every_n_epochs=3)
    new("mixture", max_iter=7).fit(training, validation=validation, trainer={"callbacks": saves})
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["epoch=2", "epoch=5"]


def test_the_clock_allows_an_evaluation_only_within_its_share(monkeypatch):
    now = [100.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    rows = Validation(torch.zeros(5, 1), torch.ones(5), began=now[0])
    for _ in range(1000):
        now[0] += 1
        if rows.has_time():
            with rows.timed():
                now[0] += 5
    assert 45 <= rows.seconds_spent <= 50


def test_nothing_is_scored_for_nobody(monkeypatch):
    training, validation = split("mmfa")
    monkeypatch.delattr(Validation, "score")
    for trainer in (None, {"callbacks": EarlyStopping("train/objective", mode="max")}):
        new("mmfa").fit(training, validation=validation, trainer=trainer)
    with pytest.raises(AttributeError, match="score"):
        new("mmfa").fit(training, validation=validation, trainer={"callbacks": Evaluations()})


def test_each_rank_has_its_own_curves_and_callbacks_end_on_the_chosen_one(tmp_path):
    training, validation = split("mmfa")
    logger, best = CSVLogger(tmp_path), ModelCheckpoint(tmp_path / "best", monitor=KEY, mode="max")
    trainer = {"logger": logger, "callbacks": [stop_at_once(patience=2), best]}
    model = new("mmfa", n_components="auto").fit(training, validation=validation, trainer=trainer)
    logged, ranks = curves(logger), model.rank_selection_.index
    assert model.n_components_ < ranks[-1]
    names = "objective", "val_log_likelihood"
    assert set(logged) == {KEY, *(f"rank_{rank}/{name}" for rank in ranks for name in names)}
    assert all(f"`rank_2/{name}`" in MANUAL.read_text() for name in names)
    assert {len(logged[f"rank_{rank}/val_log_likelihood"]) for rank in ranks} == {3}
    chosen = logged[f"rank_{model.n_components_}/val_log_likelihood"]
    assert logged[KEY].tolist() == pytest.approx([*chosen, model.score(validation)])
    assert float(best.best_model_score) == pytest.approx(chosen.max())


@pytest.mark.long
def test_the_trials_that_choose_prior_rows_log_nothing(tmp_path):
    (training, validation), logger = split("mmfa"), CSVLogger(tmp_path)
    model, new_rows = new("mmfa").fit(training), mixed_table(rows=80, seed=1)
    plain = copy.deepcopy(model).finetune(new_rows)
    model.finetune(new_rows, validation=validation, trainer={"logger": logger})
    assert_same_weights(model, plain)
    assert curves(logger)["finetune/objective"].index[0] == 0
    assert curves(logger)[KEY].index[-1] <= model.max_iter


def test_a_fraction_holds_out_rows_with_their_weights(tmp_path):
    table, logger = mixed_table(rows=200), CSVLogger(tmp_path)
    weights = np.arange(200) % 3 + 1.0
    is_held = np.isin(np.arange(200), held_out_positions(0.25, 200, np.random.default_rng(1), None))
    assert is_held.sum() == 50
    model, plain = (new("mmfa", random_state=np.random.default_rng(1)) for _ in range(2))
    model.fit(table, sample_weight=weights, validation=0.25, trainer={"logger": logger})
    assert_same_weights(model, plain.fit(table[~is_held], sample_weight=weights[~is_held]))
    expected = model.score(table[is_held], sample_weight=weights[is_held])
    assert curves(logger)[KEY].iloc[-1] == pytest.approx(expected)


def test_a_streamed_fit_holds_out_the_rows_that_one_in_memory_does(tmp_path):
    table = mixed_table(rows=200).reset_index(drop=True).drop(columns="visits")
    types = {name: kind for name, kind in MIXED_TYPES.items() if name in table}
    table.to_parquet(tmp_path / "table.parquet", row_group_size=30)
    for validation in (0.25, table[:40]):
        loggers = CSVLogger(tmp_path, "streamed"), CSVLogger(tmp_path, "in memory")
        model = new("mmfa", types=types)
        for fit, rows, logger in zip(
            (model.fit_parquet, model.fit),
            (tmp_path / "table.parquet", table),
            loggers,
            strict=True,
        ):
            fit(rows, validation=validation, trainer={"logger": logger})
        streamed, in_memory = (curves(logger)[KEY].iloc[-1] for logger in loggers)
        assert streamed == pytest.approx(in_memory)


def test_a_fit_that_runs_no_trainer_still_logs_its_end(tmp_path):
    (training, validation), logger = split("glfm"), CSVLogger(tmp_path)
    model = new("glfm").fit(training)
    model.finetune(
        training, ["height"], prior_rows=0, validation=validation, trainer={"logger": logger}
    )
    assert curves(logger)[KEY].tolist() == pytest.approx([model.score(validation)])


def test_an_anomaly_detector_passes_its_validation_on():
    seen = Evaluations()
    detector = mixfa.AnomalyDetector(new("mmfa"), level=0.1, random_state=0)
    detector.fit(mixed_table(rows=200), validation=0.2, trainer={"callbacks": seen})
    assert len(seen.values) > 1


@pytest.mark.parametrize(
    ("validation", "message"),
    [
        *((bad, "between 0 and 1") for bad in (0, 1.0, True, -0.2, float("nan"), "test.csv")),
        (0.999, "leaves none"),
        (mixed_table()[:0], "has no rows"),
        (mixed_table().drop(columns="height"), "validation rows.*'height'"),
    ],
)
def test_bad_validation_rows_are_refused(validation, message):
    with pytest.raises(mixfa.DataError, match=message):
        new("mmfa").fit(split("mmfa")[0], validation=validation)


@pytest.mark.parametrize("kind", [EarlyStopping, ModelCheckpoint])
def test_a_key_that_is_never_logged_is_refused(kind, tmp_path):
    training, validation = split("mmfa")

    def fit(key, **options):
        trainer = {"callbacks": kind(monitor=key), "default_root_dir": tmp_path}
        new("mmfa").fit(training, trainer=trainer, **options)

    with pytest.raises(mixfa.DataError, match=f"'val_loss'.*'train/objective', '{KEY}'"):
        fit("val_loss", validation=validation)
    with pytest.raises(mixfa.DataError, match="Pass validation"):
        fit(KEY)


def test_a_later_stages_key_and_a_callbacks_own_can_be_monitored():
    class Logs(Callback):
        def on_train_epoch_end(self, trainer, module):
            module.log("own", 1.0)

    for key, expected in (("train/pairwise_log_likelihood", 60), ("own", 40)):
        callbacks = [Logs(), stop_at_once(key, patience=1)]
        model = new("pairwise").fit(split("pairwise")[0], trainer={"callbacks": callbacks})
        assert model.n_iter_ == expected
    new("mmfa").fit(split("mmfa")[0], trainer={"callbacks": EarlyStopping(KEY, strict=False)})


@pytest.mark.filterwarnings("error:.*without converging")
def test_a_limit_is_reported_and_a_callbacks_stop_is_not(tmp_path):
    class Stops(Callback):
        def on_train_epoch_end(self, trainer, module):
            trainer.should_stop = True

    training = split("mmfa")[0]
    new("mmfa").fit(training, trainer={"callbacks": Stops()}).save(tmp_path / "model")
    assert mixfa.load(tmp_path / "model").results().figures["stopped_early"]
    for limit, n_iter in (({"max_time": {"microseconds": 1}}, 1), ({"max_steps": 3}, 3)):
        with pytest.warns(ConvergenceWarning, match=f"after {n_iter} iterations"):
            new("mmfa").fit(training, trainer=limit)


def test_a_fit_that_turns_nan_says_so_and_is_not_scored():
    class Poison(Evaluations):
        def on_train_start(self, trainer, plan):
            plan.points.data.fill_(torch.nan)

    training, validation = split("adam")
    with pytest.raises(FloatingPointError, match="no model"):
        new("adam").fit(training, validation=validation, trainer={"callbacks": Poison()})


def test_a_resumed_fit_is_stopped_where_an_unbroken_one_is(tmp_path):
    training, validation = split("mmfa")

    def fit(folder, **limit):
        trainer = {"callbacks": stop_at_once(patience=3), **limit}
        resumable = mixfa.resumable(new("mmfa", max_iter=50).fit, tmp_path / folder)
        return resumable(training, validation=validation, trainer=trainer)

    whole = fit("whole")
    assert whole.results().figures["stopped_early"]
    assert fit("cut", max_epochs=5).n_iter_ == 5 < whole.n_iter_
    for _ in range(2):  # the second finds the stop in its checkpoint
        assert_same_weights(fit("cut"), whole)


@every_model
@pytest.mark.usefixtures("one_thread")
@pytest.mark.filterwarnings("ignore:This model's fit is compiled for the CPU")
def test_the_curve_is_the_same_on_another_device(name):
    training, validation = split(name)

    def curve(**trainer):
        seen = Evaluations()
        trainer |= {"callbacks": seen, "max_epochs": 2}
        model = new(name).fit(training, validation=validation, trainer=trainer)
        if name == "ratings":
            model.finetune(training[:99], validation=validation, trainer=trainer)
        return seen.values

    expected = curve()
    with OtherDevice():
        assert curve(strategy=SingleDeviceStrategy(DEVICE)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("name", ["factor", "ratings", "glfm", "streamed"])
def test_two_processes_stop_where_one_does(name, tmp_path):
    model, table = new(name.replace("streamed", "mmfa")), MODELS.get(name, MODELS["mmfa"])[2](201)
    if name == "streamed":
        table.to_parquet(table := tmp_path / "table.parquet", row_group_size=30)
    arguments = copy.deepcopy(model), table
    results = [own.result() for own in team(tmp_path, stopped_on_two_processes, *arguments)]
    logged = curves(CSVLogger(tmp_path, version=0))[KEY]
    shutil.rmtree(tmp_path / "best")
    alone, best, _ = stopped_on_two_processes(*arguments, folder=tmp_path, devices=1)
    for shared, shared_best, path in results:
        assert shared.n_iter_ == alone.n_iter_
        assert shared.results().figures["stopped_early"]
        assert (shared_best, Path(path).exists()) == (pytest.approx(best, abs=1e-5), True)
    expected = curves(CSVLogger(tmp_path, version=1))[KEY]
    pd.testing.assert_series_equal(logged, expected, atol=1e-5)
