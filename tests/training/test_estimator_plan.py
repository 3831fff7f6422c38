"""A network's fit under a user's Trainer arguments: curves, callbacks, precision and resuming."""

import copy
import signal

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from sklearn.exceptions import ConvergenceWarning
from torch import nn

import mixfa
from cases import CUT_SHORT, NETWORKS
from mixfa.estimators.core import fidelity
from mixfa.estimators.core.fingerprints import fingerprint
from mixfa.estimators.core.holdout import held_out_metrics
from resuming import Epochs, assert_same_weights, check_resuming
from tables import covariate_table

pytestmark = [
    pytest.mark.filterwarnings(f"ignore:{CUT_SHORT}"),
    pytest.mark.filterwarnings("ignore::mixfa.IdentifiabilityWarning"),
]
TRAIN, VAL = "train/log_likelihood", "val/log_likelihood"
SHORT = {"limit_train_batches": 4}
TABLE = covariate_table()


def network(name="autoregressive", **changes):
    return copy.deepcopy(NETWORKS[name]).set_params(**changes)


def stopping(key=VAL):
    """Nothing beats its first value, so it stops after two more."""
    return EarlyStopping(key, min_delta=1e9, patience=2, mode="max")


def curves_in(logger):
    return pd.read_csv(f"{logger.log_dir}/metrics.csv", index_col="epoch")


def test_it_converges_quietly_and_only_a_limit_warns():
    model = network(max_iter=100, tol=10.0).fit(TABLE, trainer=SHORT)
    assert model.converged_
    assert "stopped_early" not in model.results().figures
    for limit in ({"max_epochs": 2}, {"max_steps": 6}, {"max_time": {"seconds": 0}}):
        with pytest.warns(ConvergenceWarning, match="without converging"):
            model.fit(TABLE, trainer=SHORT | limit)


@pytest.mark.parametrize("name", ["deep", "autoregressive"])
def test_a_logger_gets_the_curves_by_epoch_and_no_hyperparameters(name, tmp_path):
    logger, rows = CSVLogger(tmp_path), covariate_table(seed=1)
    model = network(name, max_iter=3)
    model.fit(TABLE, validation=rows, trainer=SHORT | {"logger": logger})
    curves = curves_in(logger)
    assert curves.index.tolist() == curves["step"].tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(curves[[TRAIN, VAL]][:3], model.history_)
    assert curves[VAL].iloc[-1] == pytest.approx(model.score(rows))
    assert not logger.experiment.hparams


def test_the_users_validation_rows_are_the_ones_that_stop_it():
    far = covariate_table(seed=1).assign(smoker=None, weight=np.nan, height=np.nan)
    own, given = (network().fit(TABLE, validation=x, trainer=SHORT) for x in (None, far))
    assert own.history_["held_out"].max() < -5 < -1.5 < given.history_["held_out"].min()


@pytest.mark.filterwarnings("ignore:The fit behind the held-out metrics did not converge")
def test_the_rows_that_judge_a_second_fit_have_no_say_in_it():
    fits = []

    def refit(rest, weights, held_out):
        for validation in (held_out, None):
            fits.append(network().fit(rest, None, weights, SHORT, validation=validation))
        return fits[0]

    held_out_metrics(network(), TABLE, 0.2, refit_on=refit)
    assert_same_weights(*fits)
    pd.testing.assert_frame_equal(fits[0].history_, fits[1].history_)


@pytest.mark.parametrize("key", [VAL, TRAIN])
def test_a_callback_stops_it_without_a_warning_and_starts_afresh(key):
    trainer = SHORT | {"callbacks": stopping(key)}
    for _ in range(2):
        model = network(max_iter=100).fit(TABLE, trainer=trainer)
        assert (model.n_iter_, model.converged_) == (3, False)
        assert model.results().figures["stopped_early"]


def test_a_key_that_is_never_logged_is_refused():
    with pytest.raises(mixfa.DataError, match=f"'val_loss'.*'{VAL}'"):
        network().fit(TABLE, trainer=SHORT | {"callbacks": stopping("val_loss")})


def test_a_model_checkpoint_has_the_weights_that_were_scored(tmp_path):
    best = ModelCheckpoint(tmp_path, monitor=VAL, mode="max")
    model = network(max_iter=3).fit(TABLE, trainer={"callbacks": best})
    assert best.best_model_score == pytest.approx(model.history_["held_out"].max())
    stored = torch.load(best.best_model_path, weights_only=True)["module"]
    torch.testing.assert_close(stored, model.module_.state_dict(), check_dtype=False)


@pytest.mark.parametrize("name", ["deep", "autoregressive"])
def test_precision_clipping_and_accumulation_are_honoured(name):
    def watched(**arguments):
        """The dtypes of a layer's weight and output, the longest gradient, and the steps."""
        dtypes, norms = set(), []

        class Watch(Callback):
            def on_train_start(self, trainer, plan):
                layer = next(own for own in plan.modules() if isinstance(own, nn.Linear))
                layer.register_forward_hook(
                    lambda own, _, y: dtypes.add((own.weight.dtype, y.dtype))
                )

            def on_before_zero_grad(self, trainer, plan, optimizer):
                if gradients := [own.grad for own in plan.parameters() if own.grad is not None]:
                    norms.append(float(nn.utils.get_total_norm(gradients)))

            def on_train_end(self, trainer, plan):
                self.n_steps = trainer.global_step

        model = network(name, max_iter=1)
        model.fit(TABLE, trainer=SHORT | arguments | {"callbacks": (watch := Watch())})
        assert np.isfinite(model.score(TABLE))
        assert torch.get_default_dtype() == torch.float32
        return dtypes, max(norms), watch.n_steps

    dtypes, norm, n_steps = watched()
    assert (dtypes, norm > 0.1, n_steps) == ({(torch.float32,) * 2}, True, 4)
    assert watched(precision="64-true")[0] == {(torch.float64,) * 2}
    dtypes, norm, n_steps = watched(
        precision="bf16-mixed", gradient_clip_val=0.01, accumulate_grad_batches=2
    )
    assert (dtypes, norm < 0.0101, n_steps) == ({(torch.float32, torch.bfloat16)}, True, 2)


def with_own_modules(seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        decoder = nn.Sequential(nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Dropout(0.2), nn.Tanh())
        encoder = nn.Sequential(nn.Linear(8, 8), nn.Tanh())
    return network("deep", decoder=decoder, encoder=encoder, max_iter=3)


@pytest.mark.long
def test_a_users_modules_and_their_fine_tuning_go_on_to_the_same_bits(tmp_path):
    check_resuming(model := with_own_modules(), "fit", tmp_path / "fit", TABLE)
    model.fit(TABLE.drop(columns="weight"))
    with pytest.warns(mixfa.DataWarning, match="Added"):
        check_resuming(model, "finetune", tmp_path / "tune", TABLE, ["decoder"])
    with pytest.raises(mixfa.DataError, match=r"in 'decoder', 'encoder'.*seed torch"):
        mixfa.resumable(with_own_modules(1).fit, tmp_path / "fit")(TABLE)


@pytest.mark.long
def test_a_stream_goes_on_to_the_same_bits(tmp_path, monkeypatch):
    monkeypatch.setattr("mixfa.data.io.streaming.SAMPLED_CELLS", 2000)
    covariate_table(1500).to_parquet(path := tmp_path / "table.parquet")
    check_resuming(network(max_iter=4), "fit_parquet", tmp_path / "fit", path)


@pytest.mark.parametrize("is_stopped", [False, True], ids=["converges", "a callback stops it"])
def test_a_resumed_fit_ends_when_and_as_an_unbroken_one_does(is_stopped, tmp_path):
    def fit(method, epochs):
        return method(TABLE, trainer=SHORT | {"callbacks": [epochs, *[stopping()] * is_stopped]})

    model = network(max_iter=100, tol=10.0)
    expected = fit(copy.deepcopy(model).fit, whole := Epochs())
    with pytest.raises(SystemExit, match="143"):
        fit(mixfa.resumable(model.fit, tmp_path), Epochs(2, signal.SIGTERM))
    for n_left in (whole.count - 2, 0):
        found = fit(mixfa.resumable(model.fit, tmp_path), rest := Epochs())
        assert rest.count == n_left
        assert_same_weights(found, expected)
        assert found.results().figures == expected.results().figures


def test_a_fingerprint_sees_a_modules_weights_and_all_of_a_vector():
    first, same, other = (with_own_modules(seed).decoder for seed in (0, 0, 1))
    assert fingerprint(first) == fingerprint(same) != fingerprint(other)
    same[2].p = 0.5
    assert fingerprint(first) != fingerprint(same)
    assert fingerprint(nn.LazyLinear(3)) == fingerprint(nn.LazyLinear(3))
    vectors = np.zeros((2, 3, 2000))
    vectors[1, 0, 1000] = 1e-12
    assert len({fingerprint(pd.DataFrame({"text": [*own, None]})) for own in vectors}) == 2


def test_the_check_on_copying_leaves_covariates_out(monkeypatch):
    """With them, synthetic rows would seem to lie far nearer to the real ones."""
    found, distances = [], fidelity.nearest_distances

    def watched(columns, *tables):
        found.append(([column.name for column in columns], distances(columns, *tables)))
        return found[-1][1]

    monkeypatch.setattr(fidelity, "nearest_distances", watched)
    monkeypatch.setattr("mixfa.report.figures.render_png", lambda _: b"")
    network("segments").fit(TABLE, trainer=SHORT)._row_sections(TABLE)
    ((names, nearest),) = found
    assert names == ["height", "weight", "smoker", "region"]
    assert nearest["synthetic"].median() > 0.8 * nearest["real"].median()
