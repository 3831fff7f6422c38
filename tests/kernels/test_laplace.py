"""The Laplace kernels' backends, against each other and SciPy."""

import importlib.util

import numpy as np
import pytest
import torch
from scipy import stats

from kernel_cases import log_joint, log_joint_inputs
from mixfa_kernels import laplace
from mixfa_kernels.laplace import importance_weights, laplace_approximation
from mixfa_kernels.laplace.layout import lay_out, row_jobs

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="Linux only")
BACKENDS = ["cpu", pytest.param("triton", marks=needs_triton)]
TOLERANCES = {"cpu": 1e-5, "triton": 1e-9}


def problem(rows, rank, levels=(2, 3), reach=1.0):
    torch.manual_seed(0)
    cells, gaussian, codes, softmax = log_joint_inputs(rows, rank, levels)
    return log_joint(cells, gaussian, codes, reach * softmax, levels), torch.zeros(rank).double()


def scipy_log_joint(joint, row, scores):
    padded = np.append(scores, 1.0)
    lower, upper, log_jacobian = joint.cells[row].numpy()
    normal = stats.norm(joint.gaussian_loadings.numpy() @ padded, joint.noise.numpy())
    is_interval = lower < upper
    mass = np.where(is_interval, normal.cdf(upper) - normal.cdf(lower), normal.pdf(lower))
    total = np.nansum(np.log(mass) + log_jacobian)
    for code, block in zip(
        joint.codes[row], joint.softmax_loadings.split(joint.levels), strict=True
    ):
        odds = np.exp(block.numpy() @ padded)
        total += 0.0 if code.isnan() else np.log(odds[int(code)] / odds.sum())
    return total


def test_the_reference_finds_the_mode_and_curvature_and_weighs_as_scipy_does():
    joint, start = problem(6, 2)
    modes, cholesky = laplace_approximation(joint, start, backend="reference")
    normal = torch.randn(3, 2).double()
    log_weights, log_total = importance_weights(joint, modes, cholesky, normal, backend="reference")
    torch.testing.assert_close(log_total, log_weights.exp().sum(1).log())
    for row, (mode, root) in enumerate(zip(modes.numpy(), cholesky.numpy(), strict=True)):
        step = 1e-4
        for direction in ([1, 0], [0, 1], [1, 1]):
            low, middle, high = (
                scipy_log_joint(joint, row, mode + sign * step * np.array(direction))
                for sign in (-1, 0, 1)
            )
            assert (high - low) / (2 * step) == pytest.approx(0, abs=1e-6)
            curvature = np.sum((direction @ root) ** 2)
            assert (2 * middle - low - high) / step**2 == pytest.approx(curvature, rel=1e-4)
        points = mode + torch.cat([normal, -normal]).numpy() @ np.linalg.inv(root)
        proposal = stats.multivariate_normal(mode, np.linalg.inv(root @ root.T))
        values = [scipy_log_joint(joint, row, point) for point in points]
        np.testing.assert_allclose(log_weights[row], values - proposal.logpdf(points) - np.log(6))


def assert_matches_reference(joint, start, pairs, backend):
    tolerance = {"rtol": TOLERANCES[backend], "atol": TOLERANCES[backend]}
    proposal = laplace_approximation(joint, start, backend="reference")
    found = laplace_approximation(joint, start, backend=backend)
    torch.testing.assert_close(found[0], proposal[0], **tolerance)
    # One backend may stop a step sooner, where the curvature is not quite the mode's.
    torch.testing.assert_close(found[1], proposal[1], rtol=1e-3, atol=10 * TOLERANCES[backend])
    arguments = joint, *proposal, torch.randn(pairs, len(start)).double()
    expected = importance_weights(*arguments, backend="reference")
    torch.testing.assert_close(
        importance_weights(*arguments, backend=backend), expected, **tolerance
    )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("rows", "rank", "levels", "pairs"), [(1, 1, (2,), 1), (5, 3, (), 37), (3, 9, (5, 1, 4), 16)]
)
def test_a_backend_matches_the_reference(backend, rows, rank, levels, pairs):
    assert_matches_reference(*problem(rows, rank, levels), pairs, backend)


@pytest.mark.parametrize("reach", [0.3, 3.0])
def test_the_cpu_matches_it_over_several_jobs_and_many_columns(reach, monkeypatch):
    monkeypatch.setattr("mixfa_kernels.laplace.layout._MAX_ROWS_PER_JOB", 250)
    assert_matches_reference(*problem(600, 5, (2,) * 9 + (41,), reach), 20, "cpu")


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("stretch", [1.0, 30.0])
def test_odds_beyond_float32_are_weighed_without_the_reference(backend, stretch, monkeypatch):
    joint, start = problem(40 if backend == "cpu" else 4, 3, (2, 3, 30), reach=20.0)
    modes, cholesky = laplace_approximation(joint, start, backend="reference")
    modes[::2] *= 30
    arguments = joint, modes, cholesky / stretch, torch.randn(8, 3).double()
    expected = importance_weights(*arguments, backend="reference")
    assert expected[0].min() < -200
    monkeypatch.delattr("mixfa_kernels.laplace.reference.importance_weights")
    found = importance_weights(*arguments, backend=backend)
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-4)


def test_a_job_has_fewer_rows_where_they_have_more_levels():
    few, many = (row_jobs(lay_out(problem(3000, 2, (n,))[0]), 8000) for n in (3, 1000))
    assert (len(few), len(many)) == (2, 12)
    assert [row for job in many for row in range(*job)] == list(range(3000))


def test_a_rows_result_does_not_depend_on_the_other_rows():
    joint, start = problem(600, 3)
    normal, rows = torch.randn(8, 3).double(), torch.randperm(600)[:37]
    few = joint._replace(cells=joint.cells[rows], codes=joint.codes[rows])
    totals = [
        importance_weights(part, *laplace_approximation(part, start), normal)[1]
        for part in (joint, few)
    ]
    assert torch.equal(totals[0][rows], totals[1])


@needs_triton
@pytest.mark.parametrize(("rows", "rank"), [(0, 3), (2, laplace.MAX_TRITON_FACTORS + 1)])
def test_the_reference_takes_what_triton_does_not(rows, rank, monkeypatch):
    monkeypatch.delattr("mixfa_kernels.laplace.triton.laplace_approximation")
    found, expected = (
        laplace_approximation(*problem(rows, rank), backend=b) for b in ("triton", "reference")
    )
    torch.testing.assert_close(found, expected)
