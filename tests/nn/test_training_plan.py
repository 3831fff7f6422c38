"""The tutorial's autoencoder under the training plan, in one process and in two."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import (
    EarlyStopping,
    LearningRateMonitor,
    ModelCheckpoint,
    WeightAveraging,
)
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.strategies import SingleDeviceStrategy
from sklearn.exceptions import ConvergenceWarning

from mixfa import DataError, DataWarning, nn
from networks import (
    VAL,
    Mean,
    fitted,
    table_data,
    three_runs,
    trainer_with,
    tutorial_model,
    with_own_table,
)
from other_device import DEVICE, OtherDevice
from processes import team
from tables import mixed_table
from wandb_records import items, of_kind, read_records

pytestmark = [
    pytest.mark.filterwarnings("ignore::lightning_fabric.utilities.warnings.PossibleUserWarning"),
    pytest.mark.filterwarnings("ignore:.*LeafSpec"),
]


def test_it_stops_by_itself_with_the_best_weights_after_lowering_the_rate():
    data = table_data()
    plan = fitted(data, plan={"learning_rate": 0.02, "patience": 6}, max_epochs=200)
    curve, rates = plan.history[VAL], plan.history["train/learning_rate"]
    assert curve.max() == plan.best_score > curve.iloc[0] + 0.5
    assert curve.idxmax() < curve.index[-1] < 150
    assert rates.iloc[-1] <= rates.max() / 4
    (again,) = trainer_with().validate(plan, data, verbose=False)
    assert again[VAL] == pytest.approx(plan.best_score, abs=1e-5)


def test_averaged_weights_are_validated_and_kept_while_training_goes_on_from_the_last():
    table = pd.DataFrame({"x": np.random.default_rng(0).normal(size=2000)})

    class Steps(Callback):
        def __init__(self):
            self.trained, self.validated = [], []

        def on_train_batch_start(self, trainer, plan, *_):
            self.trained.append(plan.module.mean.item())

        def on_validation_batch_start(self, trainer, plan, *_):
            self.validated.append(plan.module.mean.item())

    runs = []
    for averaging in (0.0, 0.3):
        data, steps = nn.TableDataModule(table, batch_size=200), Steps()
        module = Mean(lambda terms: terms)
        plan = nn.TrainingPlan(module, 0.5, patience=None, averaging=averaging)
        trainer_with(max_epochs=40, callbacks=[steps]).fit(plan, data)
        assert module.mean.item() in steps.validated
        runs.append(steps)
    assert runs[0].trained == runs[1].trained
    assert np.std(runs[1].validated[-20:]) < np.std(runs[0].validated[-20:]) / 2


@pytest.mark.parametrize("validation", [0, 0.3])
def test_weights_count_and_a_loss_of_the_modules_own_is_minimised(validation):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": (x := rng.normal(size=1000)), "w": np.exp(x)})
    data = nn.TableDataModule(table, sample_weight="w", validation=validation, batch_size=1000)
    module = Mean(lambda terms: {"log_likelihood": terms, "loss": -terms, "one": terms**0})
    plan = nn.TrainingPlan(module, 0.1, patience=None)
    trainer_with(max_epochs=150).fit(plan, data)
    rest, last = table[~data.is_validation], plan.history.iloc[-1]
    variance = np.cov(rest["x"], aweights=rest["w"], ddof=0).item()
    assert (last["train/loss"], last["train/one"]) == pytest.approx((variance, 1), abs=1e-3)
    if not validation:
        assert module.mean.item() == pytest.approx(np.average(x, weights=table["w"]), abs=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"precision": "bf16-mixed", "gradient_clip_val": 1.0},
        {"precision": "64-true"},
        {"accumulate_grad_batches": 2},
        {"val_check_interval": 0.5},
        {"check_val_every_n_epoch": 2},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_the_trainers_options_work(options):
    seen = []

    class Watches(Callback):
        def on_train_start(self, trainer, plan):
            plan.module.decoder.register_forward_hook(lambda *hooked: seen.append(hooked[2].dtype))

        def on_train_batch_end(self, trainer, plan, *_):
            gradients = [own.grad for own in plan.parameters() if own.grad is not None]
            norm = torch.nn.utils.get_total_norm(gradients)
            assert 0 < norm <= options.get("gradient_clip_val", np.inf) + 1e-4

    plan = fitted(max_epochs=8, callbacks=[Watches()], **options)
    dtypes = {"bf16-mixed": torch.bfloat16, "64-true": torch.float64}
    assert set(seen) == {dtypes.get(options.get("precision"), torch.float32)}
    assert plan.best_score > plan.history[VAL].dropna().iloc[0] + 0.05


def test_lightnings_callbacks_monitor_the_curve(tmp_path):
    best = ModelCheckpoint(tmp_path / "best", monitor=VAL, mode="max")
    stopping = EarlyStopping(VAL, min_delta=10, patience=2, mode="max")
    logger = CSVLogger(tmp_path)
    plan = fitted(max_epochs=50, logger=logger, callbacks=[best, stopping, LearningRateMonitor()])
    assert len(plan.history) == 3
    assert best.best_model_score.item() == pytest.approx(plan.best_score)
    logged = pd.read_csv(Path(logger.log_dir) / "metrics.csv")
    np.testing.assert_allclose(logged[VAL].dropna(), plan.history[VAL], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
@pytest.mark.parametrize("validation", [0, 0.2])
def test_a_resumed_run_ends_on_the_same_bits(validation, tmp_path):
    def run(max_epochs, **options):
        data, plan = table_data(validation=validation), {"learning_rate": 0.05, "patience": 3}
        last = ModelCheckpoint(tmp_path, "last", enable_version_counter=False)
        return fitted(data, plan=plan, max_epochs=max_epochs, callbacks=[last], **options)

    whole = run(100)
    assert 6 < len(whole.history) < 100
    run(len(whole.history) - 2)
    torch.load(tmp_path / "last.ckpt", weights_only=True)
    for _ in range(2):  # the second time, it has already ended
        resumed = run(100, ckpt_path=tmp_path / "last.ckpt")
        pd.testing.assert_frame_equal(resumed.history, whole.history)
        torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_a_step_on_a_device_makes_no_synchronisation_or_upload(one_thread):
    counts = []

    class Counts(Callback):
        def on_train_batch_end(self, trainer, plan, output, batch, index):
            if index:  # an epoch begins by sending its order of the rows
                counts.append((dict(device.synchronisations), list(device.uploads)))
            device.reset_counts()

    with OtherDevice(as_cuda=True) as device:
        fitted(max_epochs=2, strategy=SingleDeviceStrategy(DEVICE), callbacks=[Counts()])
    assert counts == [({}, [])] * 10


@pytest.mark.parametrize(
    ("output", "options", "error", "message"),
    [
        (torch.mean, {}, DataError, r"gave the shape \(\). Do not average"),
        (lambda terms: {"loss": terms}, {}, DataError, "'log_likelihood' for each"),
        (torch.clone, {"precision": "bf16-true"}, DataError, "bf16-mixed"),
        (torch.clone, {}, FloatingPointError, "NaN of a gap"),
    ],
)
def test_a_mistake_is_named(output, options, error, message):
    with pytest.raises(error, match=message):
        trainer_with(max_epochs=2, **options).fit(nn.TrainingPlan(Mean(output)), table_data())


def test_a_run_that_diverges_keeps_its_best_weights():
    class Spoils(Callback):
        def on_train_epoch_start(self, trainer, plan):
            if trainer.current_epoch == 2:
                plan.module.decoder[0].weight.data.fill_(torch.nan)

    with pytest.warns(ConvergenceWarning, match="NaN in epoch 2"):
        plan = fitted(max_epochs=9, callbacks=[Spoils()])
    assert len(plan.history) == 3
    assert all(parameter.isfinite().all() for parameter in plan.parameters())


@pytest.mark.long
@pytest.mark.parametrize("is_streamed", [False, True], ids=["frame", "parquet"])
def test_two_processes_stop_early_resume_and_log_the_curve_to_wandb(is_streamed, tmp_path):
    table = source = mixed_table(203).dropna(subset="height")
    if is_streamed:
        table.to_parquet(source := tmp_path / "table.parquet", row_group_size=37)
    first, second = (process.result() for process in team(tmp_path, three_runs, source))
    assert not isinstance(first, Exception), first
    (history, weights), _, _ = first
    assert 4 < len(history) < 99
    for other_history, other_weights in (first[1], *second[:2]):
        pd.testing.assert_frame_equal(other_history, history)
        torch.testing.assert_close(other_weights, weights, rtol=0, atol=0)
    assert sorted(first[2] + second[2]) == sorted(table_data(source).values[:, 0].tolist())

    parts = sorted(tmp_path.glob("wandb/offline-run-*/*.wandb"), key=os.path.getmtime)
    logged = [items(row.item) for part in parts for row in of_kind(read_records(part), "history")]
    np.testing.assert_allclose([row[VAL] for row in logged if VAL in row], history[VAL], rtol=1e-6)


@pytest.mark.long
def test_processes_with_different_tables_are_refused(tmp_path):
    for process in team(tmp_path, with_own_table):
        assert "different tables" in str(process.result())


@pytest.mark.long
def test_the_history_comes_back_from_spawned_processes(tmp_path):
    program = "from networks import Mean, spawned\nif __name__ == '__main__': spawned()"
    (tmp_path / "program.py").write_text(program)
    place = {"PYTHONPATH": str(Path(__file__).parents[1]), "MASTER_ADDR": "127.0.0.1"}
    environment = os.environ | place | {"GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([sys.executable, "program.py"], cwd=tmp_path, env=environment, check=True)
    assert pd.read_csv(tmp_path / "history.csv")[VAL].count() == 3


def test_the_averaged_weights_that_were_validated_are_the_ones_kept():
    data = table_data()
    plan = fitted(data, max_epochs=6, callbacks=[WeightAveraging()])
    (again,) = trainer_with().validate(plan, data, verbose=False)
    assert again[VAL] == pytest.approx(plan.history[VAL].max(), abs=1e-5)


def test_fine_tuning_a_loaded_network_trains_it_and_never_leaves_it_worse():
    data = table_data()
    module = fitted(data, max_epochs=10).module.eval()
    before = {name: tensor.clone() for name, tensor in module.state_dict().items()}
    plan = nn.TrainingPlan(module, 2.0)
    trainer_with(max_epochs=1).fit(plan, data)
    assert module.training
    assert plan.history[VAL].max() < plan.best_score
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)


def test_rows_under_another_encoding_are_refused():
    table = mixed_table()
    plan = nn.TrainingPlan(tutorial_model(table_data(table)))
    with pytest.raises(DataError, match="encoding=encoding"):
        trainer_with(max_epochs=1).fit(plan, table_data(table[table["region"] != "north"]))


def test_other_rows_can_be_tested_and_scored():
    data = table_data(pd.DataFrame({"x": np.random.default_rng(0).normal(size=99)}), None)
    plan, rows = nn.TrainingPlan(Mean()), data.val_dataloader()
    scores = torch.cat(trainer_with().predict(plan, rows))
    (found,) = trainer_with().test(plan, rows, verbose=False)
    torch.testing.assert_close(scores, -(torch.cat([batch.values[:, 0] for batch in rows]) ** 2))
    assert found == {"test/log_likelihood": pytest.approx(scores.mean().item())}


def test_a_validation_row_without_any_probability_is_reported():
    table = pd.DataFrame({"x": np.random.default_rng(0).normal(size=99)})
    data = table_data(table, None, validation=table.assign(x=1e30))
    with pytest.warns(DataWarning, match="outside the bounds"):
        trainer_with(max_epochs=1).fit(nn.TrainingPlan(Mean()), data)
