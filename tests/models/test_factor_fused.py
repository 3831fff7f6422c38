"""The compiled loops, against the tensor operations that quadrature has vouched for."""

import numpy as np
import pytest
import torch

from factor_oracle import MIXED, random_model, rows_with_gaps
from mixfa.models.conjugate import FactorObjective
from mixfa.models.conjugate import objective as objective_module
from mixfa.models.conjugate.fused import loss, schedule
from mixfa.models.conjugate.plans import EXACT

TABLES = {
    "mixed": MIXED,
    "continuous": [("real", 0)] * 11,
    "discrete": [("binary", 2)] * 4 + [("ordinal", 3), ("categorical", 5), ("categorical", 3)],
    "split sums": [("real", 0)] + [("binary", 2)] * 7 + [("ordinal", 5), ("categorical", 7)] * 2,
    "too many states to list": [("real", 0)] + [("binary", 2)] * 12 + [("ordinal", 5)] * 4,
}


@pytest.fixture(autouse=True)
def exact_sums(monkeypatch):
    """The tensor operations would take some long sums on a lattice, which is only nearly exact."""
    for module in ("model", "gaps"):
        monkeypatch.setattr(f"mixfa.models.conjugate.{module}.choose_plan", lambda *_: EXACT)


def loss_and_gradient(terms, points):
    points = points.clone().requires_grad_()
    total = sum(terms(points))
    return total.detach(), torch.autograd.grad(
        total @ torch.arange(1.0, len(total) + 1).double(), points
    )[0]


def case(table, rank, equal_norms=False, spread=0.3):
    model = random_model(TABLES[table], rank, seed=rank, equal_norms=equal_norms)
    values = torch.cat([rows_with_gaps(model, 25, share, seed=1) for share in (0, 0.2, 0.6, 0.97)])
    objective = FactorObjective(model, penalty_weight=0.01)
    generator = torch.Generator().manual_seed(0)
    point = objective.coordinates.current_point()
    points = point + spread * torch.randn(3, len(point), generator=generator).double()
    return objective, values, torch.rand(3, len(values), generator=generator).double(), points


def assert_twins_agree(objective, values, weights, points, tolerance=1e-10):
    batches = objective.prepare(values, weights), objective.prepare(values, weights, fuses=False)
    assert batches[0].fused is not None
    assert batches[1].fused is None
    found, expected = (
        loss_and_gradient(lambda x, batch=batch: objective(x, batch), points) for batch in batches
    )
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=tolerance)
    direct = [objective.losses_and_gradient(points, batch) for batch in batches]
    torch.testing.assert_close(*direct, atol=tolerance, rtol=tolerance)
    return batches[0]


@pytest.mark.parametrize("equal_norms", [False, True])
@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize("table", TABLES)
def test_value_and_gradient_are_those_of_autograd(table, rank, equal_norms):
    objective, values, weights, points = case(table, rank, equal_norms)
    batch = assert_twins_agree(objective, values, weights[0], points)
    assert bool(batch.incomplete) == (table == "too many states to list")
    assert any(job.most_pairs for job in batch.fused.jobs) or table != "split sums"


def test_a_split_sum_that_underflows_is_listed_instead(monkeypatch):
    objective, values, weights, points = case("split sums", 2)
    shape, generator = objective.model.raw_loadings.shape, torch.Generator().manual_seed(0)
    at_their_limits = 1e3 * torch.randn(40, *shape, generator=generator).double()
    points = torch.cat([points, objective.coordinates.point_at(at_their_limits)])
    listed, unsplit = [], schedule.Job.unsplit
    monkeypatch.setattr(schedule.Job, "unsplit", lambda job: listed.append(job) or unsplit(job))
    assert_twins_agree(objective, values, weights[0], points, tolerance=1e-7)
    assert listed


@pytest.mark.parametrize("rows", [slice(25), slice(50, None)], ids=["complete", "incomplete"])
def test_a_table_may_have_rows_of_one_sort_only(rows):
    objective, values, weights, points = case("mixed", 2)
    assert_twins_agree(objective, values[rows], weights[0, rows], points)


def test_a_wide_table_leaves_its_complete_rows_to_matrix_products(monkeypatch):
    monkeypatch.setattr(objective_module, "MAX_ENTRIES", 3)
    objective, values, weights, points = case("mixed", 2)
    assert assert_twins_agree(objective, values, weights[0], points).complete is not None


def test_loadings_at_their_limits_and_at_zero_are_safe():
    objective, values, weights, points = case("mixed", 2, spread=1.5)
    size = objective.coordinates.sizes[0]
    points[0, :size] = 0.0
    points[1] = objective.coordinates.point_at(1e3 * objective.model.loadings().detach())
    assert_twins_agree(objective, values, weights[0], points, tolerance=1e-7)


def test_a_point_that_is_not_finite_spoils_only_its_own_loss():
    objective, values, weights, points = case("mixed", 2)
    batch = objective.prepare(values, weights[0])
    expected = sum(objective(points, batch))[2]
    points[0, 0], points[1, -1] = torch.nan, torch.inf
    found = sum(objective(points, batch))
    assert not found[:2].isfinite().any()
    assert found[2] == expected


@pytest.mark.parametrize("table", ["mixed", "too many states to list"])
def test_each_start_of_a_bootstrap_has_its_own_weights(table):
    objective, values, weights, points = case(table, 2)
    weights[weights < 0.3] = 0.0
    starts = torch.tensor([2, 0])
    terms = objective.refits(values, weights)
    reference = objective._batch(values, weights, 3, fuses=False).of_starts(starts)
    torch.testing.assert_close(
        loss_and_gradient(lambda x: terms(x, starts), points[:2]),
        loss_and_gradient(lambda x: objective(x, reference), points[:2]),
        atol=1e-10,
        rtol=1e-10,
    )


def test_blocks_and_threads_change_no_bit(monkeypatch):
    monkeypatch.setattr(schedule, "_BLOCK_SECONDS", 3e-6)
    monkeypatch.setattr(loss, "_THREADED_SECONDS", 0.0)
    objective, values, weights, points = case("mixed", 2)
    fused = assert_twins_agree(objective, values, weights[0], points).fused
    assert len(fused.jobs) > 4
    results, before = [], torch.get_num_threads()
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(np.column_stack(fused.losses_and_gradient(points)))
    finally:
        torch.set_num_threads(before)
    np.testing.assert_array_equal(*results)
