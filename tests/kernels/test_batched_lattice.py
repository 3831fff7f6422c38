"""The Triton backend's batches, against a plain search of one problem at a time."""

import itertools

import pytest
import torch

from mixfa_kernels.lattice import batched, reference
from mixfa_kernels.lattice.grid import Grid

LEVELS = (2, 4, 3)


def problems(rank, strengths):
    """Centred, so that strong loadings give distant modes."""
    generator = torch.Generator().manual_seed(rank)
    loadings = torch.randn(len(strengths), 6, rank, generator=generator).double()
    loadings *= torch.tensor(strengths)[:, None, None]
    shares = torch.tensor([1 / count for count in LEVELS for _ in range(count - 1)]).double()
    bias = torch.randn(len(strengths), 6, generator=generator)
    return bias - (loadings @ (shares @ loadings)[..., None])[..., 0], loadings


def plain_search(bias, loadings, grid):
    first, extent = grid.box(loadings, LEVELS)
    spacing = extent.long()
    indices = torch.tensor(list(itertools.product((0, 1), repeat=len(first)))) * spacing
    while spacing.max() > 1:
        axis = int(spacing.argmax())
        spacing[axis] //= 2
        move = torch.eye(len(first)).long()[axis] * spacing
        new = torch.cat([indices - move, indices + move]).unique(dim=0)
        indices = torch.cat([indices, new[(new[:, axis] > 0) & (new[:, axis] < extent[axis])]])
        logs = reference.log_integrand(bias, loadings, LEVELS, (first + indices) * grid.step)
        indices = indices[logs >= logs.max() - grid.drop - grid.headroom(spacing)]
    return (first + indices) * grid.step


@pytest.mark.parametrize(
    "limits", [{}, {"_BATCH_ELEMENTS": 100}, {"_KEY_BITS": 12}], ids=["whole", "split", "keys"]
)
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_each_problem_gets_the_points_that_it_has_alone(rank, limits, monkeypatch):
    for name, limit in limits.items():
        monkeypatch.setattr(batched, name, limit)
    (bias, loadings), grid = problems(rank, [0.0, 60.0, 0.3, 4.0, 1.0]), Grid.within(1e-4, rank)

    def log_integrand(chosen, points):
        return reference.log_integrand(bias[chosen], loadings[chosen], LEVELS, points)

    batches = list(batched.search_batches(log_integrand, loadings, LEVELS, grid))
    assert (len(batches) > 1) == ("_BATCH_ELEMENTS" in limits)
    found = [
        z[f.isfinite()] for _, points, logs in batches for z, f in zip(points, logs, strict=True)
    ]
    for points, *problem in zip(found, bias, loadings, strict=True):
        expected = plain_search(*problem, grid)
        assert sorted(points.tolist()) == sorted(expected.tolist())


@pytest.mark.parametrize("limit", [2**24, 1500])
def test_the_kernels_keep_problems_apart(limit, monkeypatch):
    backend = pytest.importorskip("mixfa_kernels.lattice.triton")
    monkeypatch.setattr(batched, "_BATCH_ELEMENTS", limit)
    monkeypatch.setattr(backend, "_MAX_PARTS", 2)  # so that a part has several blocks
    (bias, loadings), grid = problems(2, [0.2, 1.0, 3.0, 1.0]), Grid.within(1e-8, 2)
    bias[0, 2], bias[1, 0], loadings[3, 1, 1] = -1e30, torch.nan, torch.inf
    actual = backend.evaluate(bias, loadings, LEVELS, grid, True)
    expected = [
        part(bias, loadings, LEVELS, grid) for part in (reference.log_sums, reference.moments)
    ]
    assert actual[0].isnan().tolist() == [False, True, False, True]
    torch.testing.assert_close(actual, expected, atol=1e-12, rtol=1e-12, equal_nan=True)
