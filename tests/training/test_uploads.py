"""What a fit sends to the stand-in device, and how often it waits for it."""

import copy
import math
from collections import Counter

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.strategies import SingleDeviceStrategy

import mixfa
from mixfa.heads import build_heads
from mixfa.models.mmfa.model import MMFAModel
from mixfa.models.mmfa.rows import RowObjective
from mixfa.models.mmfa.scores import backtrack, backtrack_at_once, with_one
from mixfa.training.checkpoint import LAST, RunCheckpoints
from mixfa.training.data import ChunkDataModule, TensorDataModule
from mixfa.training.plan import FitPlan
from mixfa.training.run import run_trainer
from mixfa.utils.process_group import SINGLE_PROCESS
from other_device import DEVICE, OtherDevice, is_there
from tables import MIXED_TYPES, mixed_table

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::mixfa.HeywoodWarning"),
    pytest.mark.usefixtures("one_thread"),
]
ROWS = 122  # no other size in these fits is this, or its half


class Counts(Callback):
    """The uploads and synchronisations before the first epoch, and then those of each epoch."""

    def __init__(self, device):
        self.device, self.uploads, self.synchronisations = device, [], []

    def on_train_epoch_start(self, trainer, module):
        self.uploads.append(Counter(self.device.uploads))
        self.synchronisations.append(self.device.synchronisations.copy())
        self.device.reset_counts()

    on_train_end = on_train_epoch_start

    @property
    def all_uploads(self):
        return sum(self.uploads, Counter())


def counted(fit, *data, epochs=4, callbacks=(), **options):
    with OtherDevice() as device:
        counts = Counts(device)
        trainer = {"strategy": SingleDeviceStrategy(DEVICE), "callbacks": [counts, *callbacks]}
        fit(*data, **options, trainer=trainer | {"max_epochs": epochs})
    return counts


def table_with_gaps(n_incomplete=30):
    table = mixed_table(rows=ROWS, gaps=0)
    gaps = np.zeros(table.shape, bool)
    gaps[range(n_incomplete), np.arange(n_incomplete) % table.shape[1]] = True
    return table.mask(gaps)


def mmfa(**options):
    return mixfa.MMFA(2, types=MIXED_TYPES, tol=1e-12, random_state=0, **options)


def ratings():
    lines = mixfa.simulate_ratings(ROWS, 30, 1500, random_state=0)
    return lines[["row", "column", "value"]], lines[["row", "kind"]]


def test_mmfa_uploads_its_table_and_scores_once():
    table = table_with_gaps()
    counts = counted(mmfa().fit, table)
    of_rows = {shape: n for shape, n in counts.all_uploads.items() if ROWS in shape}
    assert of_rows == {table.shape: 1, (ROWS,): 1, (ROWS, 3): 1}
    assert counts.uploads[2:] == [{}] * 3


def test_sparse_mmfa_uploads_its_ratings_once():
    (pairs, side), model = ratings(), mixfa.SparseMMFA(2, tol=1e-12, random_state=0)
    counts = counted(model.fit, pairs, side=side)
    # The counts and the values, by row and by column.
    assert counts.all_uploads[ROWS, 30] == counts.all_uploads[30, ROWS] == 2
    assert counts.uploads[2:] == [{}] * 3
    counts = counted(model.finetune, pairs[:77])
    assert counts.all_uploads[77, 3] == 1
    assert counts.uploads[2:] == [{}] * 3


@pytest.mark.parametrize(("solver", "each_epoch"), [("lbfgs", {}), ("adam", {(ROWS,): 1})])
def test_a_gradient_fit_uploads_its_table_once(solver, each_epoch):
    """Adam's epochs each send the order of the rows."""
    table = mixed_table(rows=ROWS)
    model = mixfa.MixedFactorAnalysis(
        1, types=MIXED_TYPES, solver=solver, batch_size=64, n_init=1, tol=1e-12, random_state=0
    )
    counts = counted(model.fit, table, epochs=3)
    assert counts.all_uploads[table.shape] == 1
    assert counts.uploads[2:] == [each_epoch] * 2


def test_without_room_the_rows_go_chunk_by_chunk_to_the_same_fit(monkeypatch):
    monkeypatch.setattr("mixfa.models.mmfa.steps._MAX_CHUNK_ROWS", ROWS // 2)
    table, (pairs, side) = table_with_gaps(), ratings()
    adam = mixfa.MixedFactorAnalysis(
        1, types=MIXED_TYPES, solver="adam", batch_size=64, n_init=1, random_state=0
    )
    for model, data, options, shape in (
        (mmfa(), table, {}, (ROWS // 2, table.shape[1])),
        (mixfa.SparseMMFA(2, random_state=0), pairs, {"side": side}, (ROWS // 2, 3)),
        (adam, mixed_table(rows=ROWS), {}, (ROWS // 2, table.shape[1])),
    ):
        resident = copy.deepcopy(model)
        monkeypatch.setattr("mixfa.utils.device_memory.free_bytes", lambda _: math.inf)
        counted(resident.fit, data, epochs=3, **options)
        monkeypatch.setattr("mixfa.utils.device_memory.free_bytes", lambda _: 1000)
        counts = counted(model.fit, data, epochs=3, **options)
        assert [uploads[shape] for uploads in counts.uploads] == [0, 2, 2, 2]
        torch.testing.assert_close(model.module_.state_dict(), resident.module_.state_dict())


def test_a_streamed_fit_goes_chunk_by_chunk(tmp_path):
    table = table_with_gaps()
    table.to_parquet(tmp_path / "table.parquet")
    counts = counted(mmfa().fit_parquet, tmp_path / "table.parquet", epochs=2)
    for shape in (table.shape, (ROWS, 3)):
        assert [uploads[shape] for uploads in counts.uploads] == [0, 1, 1]


@pytest.mark.parametrize("options", [{}, {"lasso": 0.1}], ids=["ridge", "lasso"])
def test_an_e_step_waits_once_however_many_rows_have_gaps(options):
    class EStep(Callback):
        def on_train_batch_start(self, trainer, *_):
            self.counter = trainer.callbacks[0].device.synchronisations
            self.before = self.counter.total()

        def on_train_batch_end(self, *_):
            waits.append(self.counter.total() - self.before)

    for n_incomplete in (0, ROWS):
        waits = []
        counted(mmfa(**options).fit, table_with_gaps(n_incomplete), callbacks=[EStep()])
        assert waits == [2, 1, 1, 1]  # the first also asks whether the rows share their gaps


def test_backtracking_at_once_is_backtracking():
    """The objective is −‖s − 1‖², so the steps need from one to over four reductions."""

    def objective(rows, scores):
        return -(scores - 1).square().sum(1) + rows

    rows, start = torch.arange(7), torch.zeros(7, 2).double()
    trial = torch.tensor([1.0, 3.0, 12.0, 50.0, 200.0, 900.0, torch.nan])[:, None] + start
    before = rows[1:], start, objective(rows, start)
    expected = trial.clone(), objective(rows, trial)
    backtrack(objective, *before, *expected, 4)
    with OtherDevice() as device:
        *before, trial, value = (t.to(DEVICE) for t in (*before, trial, objective(rows, trial)))
        backtrack_at_once(objective, *before, trial, value, 4)
    assert not device.synchronisations
    assert trial[:, 0].tolist() == [1.0, 0.75, 0.75, 50 / 64, 200 / 256, 0.0, 0.0]
    torch.testing.assert_close((trial, value), expected)


@torch.no_grad()
def test_a_newton_step_that_overshoots_ends_there_as_it_does_here():
    torch.manual_seed(0)
    model = MMFAModel(build_heads(["binary"] * 4, [2] * 4), 2)
    model.loadings.normal_()
    cells, start = torch.randint(2, (30, 4)).double(), with_one(torch.randn(30, 2).double())
    # Curvatures that are far too small in most rows.
    lengths = torch.logspace(-1, 4, 30).double()[:, None, None]
    covariance = lengths * torch.tensor([1.0, 1.0, 0.0]).diag()
    inputs = cells, torch.eye(3).double()[None], start, covariance, torch.rand(30).double()

    def step(cells, quadratic, start, covariance, weights):
        objective = RowObjective(model, [cells], quadratic, None)
        return objective.newton_step(start, None, covariance, weights)  # no penalty needs H

    expected = step(*inputs)
    assert 0 < (expected[0] == start).all(1).sum() < 20  # these rows found no step
    with OtherDevice() as device:
        model.to(DEVICE)
        found = step(*(part.to(DEVICE) for part in inputs))
    assert device.synchronisations == {"nonzero": 1}
    torch.testing.assert_close(found, expected, rtol=1e-12, atol=1e-12)


def test_a_fit_there_resumes_from_its_checkpoint(tmp_path):
    table, whole, resumed = table_with_gaps(), mmfa(), mmfa()
    whole.fit(table, trainer={"max_epochs": 5})
    counted(mmfa().fit, table, epochs=2, callbacks=[RunCheckpoints(tmp_path, {}, 0.0)])
    again = RunCheckpoints(tmp_path, {}, 0.0, resumed=tmp_path / LAST)
    counts = counted(resumed.fit, table, epochs=5, callbacks=[again])
    assert len(counts.uploads) == 1 + 3
    np.testing.assert_allclose(resumed.loadings_, whole.loadings_, atol=1e-9)


@pytest.mark.filterwarnings("ignore:This model's fit is compiled for the CPU")
@pytest.mark.parametrize("chunked", [False, True])
def test_a_plan_that_stays_on_the_cpu_gets_its_batches_there(chunked):
    class Plan(FitPlan):
        stays_on_cpu = True

        def training_step(self, batch):
            seen.append(is_there(batch[0][0] if chunked else batch[0]))

    seen, rows = [], (torch.ones(4, 2), torch.ones(4))
    data = ChunkDataModule(*rows, [slice(0, 4)]) if chunked else TensorDataModule(*rows)
    counts = counted(lambda trainer: run_trainer(Plan(SINGLE_PROCESS), data, trainer), epochs=2)
    assert seen == [False, False]
    assert not counts.all_uploads
