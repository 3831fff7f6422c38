"""What one evaluation costs in launches and synchronisations, on the path that CUDA takes."""

import copy

import pytest
import torch

from factor_oracle import random_model, rows_with_gaps
from mixfa.models.conjugate import gaps
from mixfa.models.conjugate.objective import FactorObjective
from mixfa.models.conjugate.plans import EXACT, Plan, sum_elements
from mixfa_kernels import low_rank_log_partition
from other_device import DEVICE, OtherDevice

pytest.importorskip("triton")
COLUMNS = [("real", 0), *[("binary", 2)] * 6, ("ordinal", 4), ("ordinal", 3), ("categorical", 5)]


def loss_and_gradient(objective, points, batch):
    points, total = points.clone().requires_grad_(), 0
    for term in objective(points, batch):
        term.sum().backward()
        total = total + term.detach()
    return total, points.grad


def counts_of_an_evaluation(model, values):
    """The launches, synchronisations and uploads. The results must be those of the CPU."""
    objective, weights = FactorObjective(model), values.new_ones(len(values))
    points = objective.coordinates.current_point()[None]
    expected = loss_and_gradient(objective, points, objective.prepare(values, weights, fuses=False))
    objective = copy.deepcopy(objective)
    with OtherDevice(as_cuda=True) as device:
        objective, points = objective.to(DEVICE), points.to(DEVICE)
        batch = objective.prepare(values.to(DEVICE), weights.to(DEVICE))
        with torch.no_grad():  # fills the caches of index tables, as a fit's first step does
            list(objective(points, batch))
        device.reset_counts()
        actual = loss_and_gradient(objective, points, batch)
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=0)
    return device.launches, device.synchronisations, device.uploads


def test_the_lattice_costs_the_same_for_one_problem_and_many():
    generator = torch.Generator().manual_seed(0)
    loadings, counts = torch.randn(2, 2, generator=generator).double(), []
    for count in (1, 1, 6):  # the first fills the caches
        bias = torch.randn(count, 2, generator=generator).double()
        with OtherDevice(as_cuda=True) as device:
            bias = bias.to(DEVICE).requires_grad_()
            low_rank_log_partition(bias, loadings.to(DEVICE), tolerance=1e-3).sum().backward()
        counts.append((device.launches, device.synchronisations, len(device.uploads)))
    assert counts[1] == counts[2]
    assert counts[2][0]["moments_kernel"] == 1


@pytest.mark.parametrize(
    ("plan", "many", "kernel"),
    [
        (EXACT, 30, "forward_kernel"),
        (Plan("lattice", 1e-6), 12, "integrand_kernel"),
        (Plan("sampling", n_draws=512), 30, "linalg_cholesky_ex"),
    ],
    ids=["enumeration", "lattice", "sampling"],
)
def test_counts_do_not_grow_with_the_rows_that_have_gaps(plan, many, kernel, monkeypatch):
    # Only far wider tables take the last two plans, and the interpreter is too slow for those.
    monkeypatch.setattr(gaps, "choose_plan", lambda *_: plan)
    model = random_model(COLUMNS[:1] + COLUMNS[5:], 1)
    values = rows_with_gaps(model, many, share=0.6)
    values[0, 0], values[0, 1:], values[1, 0] = 1.0, torch.nan, torch.nan
    if plan != EXACT:  # the CPU lists few states exactly, where a padded row would not
        monkeypatch.setattr("mixfa.models.conjugate.states.is_short", lambda levels: False)
    few, more = (counts_of_an_evaluation(model, values[:count]) for count in (3, many))
    assert few == more
    assert more[0][kernel] > 0


def test_rows_whose_padding_fits_in_memory_make_one_group():
    model = random_model(COLUMNS, 2)
    values = rows_with_gaps(model, 1500)
    weights = values.new_ones(len(values))
    assert (
        len(FactorObjective(model).prepare(values, weights, fuses=False).incomplete[0][0].gaps) > 1
    )
    with OtherDevice(as_cuda=True):
        batch = FactorObjective(model).to(DEVICE).prepare(values.to(DEVICE), weights.to(DEVICE))
    assert [len(rows.gaps) for rows, _ in batch.incomplete] == [1]


def test_padding_keeps_to_its_memory():
    shapes, rows = [(2,) * count for count in range(1, 21)], [2000 // n for n in range(1, 21)]
    groups = gaps._merge_shapes(shapes, rows, 8, 2**20)
    assert sorted(index for *_, members in groups for index in members) == list(range(20))
    assert 1 < len(groups) < 8
    for levels, plan, members in groups:
        padded = sum_elements(plan, levels, 8)
        assert sum(rows[i] * (padded - sum_elements(plan, shapes[i], 8)) for i in members) <= 2**20
