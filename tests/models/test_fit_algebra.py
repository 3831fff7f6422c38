"""The structured algebra of the tests of fit, against dense formulas."""

import numpy as np
import pytest
import torch
from scipy import linalg, stats

from mixfa.models.factor import projections
from mixfa.models.factor.fit_indices import UntestableError
from mixfa.models.factor.likelihood_ratio import Gaussian, _SaturatedEM
from mixfa.models.factor.projections import Cells, Derivatives, cheapest_projection
from mixfa.models.factor.span import GroupedSpan, orthonormal_basis
from mixfa.utils.chunks import row_slices


@pytest.mark.parametrize("shape", [(60, 20), (12, 20)])
@pytest.mark.parametrize("largest", [1.0, 1e-12])
def test_the_basis_spans_the_singular_vectors_above_the_tolerance(shape, largest):
    rng = np.random.default_rng(0)
    singular = largest * np.array([1, 1, 0.1, 1e-2, 1e-4, 1e-6, 3e-8, 3e-9, 1e-13, 0])
    left, right = (linalg.orth(rng.normal(size=(size, 10))) for size in shape)
    basis = orthonormal_basis(torch.tensor(left * singular @ right.T), 1e-8).numpy()
    expected = left[:, singular > 1e-8]
    np.testing.assert_allclose(basis.T @ basis, np.eye(expected.shape[1]), atol=1e-10)
    np.testing.assert_allclose(basis @ basis.T @ expected, expected, atol=0.05)
    strong = left[:, singular > 1e-5]
    np.testing.assert_allclose(basis @ basis.T @ strong, strong, atol=1e-4)


def test_a_span_by_groups_is_that_of_the_whole_matrix():
    rng, columns = np.random.default_rng(0), [[0, 1, 2, 7], [0, 3, 4], [0, 5, 7], []]
    blocks, whole = [rng.normal(size=(6, len(at))) for at in columns], np.zeros((4, 6, 8))
    for block in blocks[:3]:  # the shared column 0 adds nothing to the groups' own
        block[:, 0] = 2 * block[:, 1]
    for part, block, at in zip(whole, blocks, columns, strict=True):
        part[:, at] = block
    positions = [torch.tensor(at, dtype=torch.int64) for at in columns]
    span = GroupedSpan([torch.tensor(block) for block in blocks], positions, 1e-10)
    basis, vector = linalg.orth(whole.reshape(24, 8)), rng.normal(size=24)
    assert (span.rank, span.shared.shape[1]) == (basis.shape[1], 1)
    expected = vector - basis @ (vector @ basis)
    np.testing.assert_allclose(span.remove(torch.tensor(vector)), expected, atol=1e-12)


def cells_of(widths, is_unobserved=False):
    column = np.repeat(np.arange(len(widths)), widths)
    same_column = column[:, None] == column
    return Cells(torch.tensor(same_column | is_unobserved), torch.tensor(same_column))


@pytest.mark.parametrize("method", [projections.AllCells, projections.TestedCells])
@pytest.mark.parametrize(("rank", "n_tangents"), [(2, 0), (0, 5), (1, 2)])
@pytest.mark.parametrize("seed", range(3))
def test_a_projection_gives_the_least_squares_residual(method, rank, n_tangents, seed, monkeypatch):
    monkeypatch.setattr(projections, "row_slices", lambda n, *_: row_slices(n, 1, 17))
    rng = np.random.default_rng(seed)
    widths = rng.permutation([1] * 6 + [2, 3, 2 + 2 * seed])
    size = widths.sum()
    is_unobserved = np.triu(rng.random((size, size)) < 0.15 * seed)
    cells = cells_of(widths, is_unobserved | is_unobserved.T)
    implied = np.corrcoef(rng.normal(size=(size, 3 * size)))
    loadings, (left, right) = rng.normal(size=(size, rank)), rng.normal(size=(2, n_tangents, size))
    residuals = rng.normal(size=(size, size))
    residuals = (residuals + residuals.T) * ~cells.free.numpy()

    eye, whitening = np.eye(size), linalg.inv(linalg.sqrtm(implied))
    pairs = [(eye[a], eye[b]) for a, b in cells.free.triu().nonzero()]
    pairs += [(unit, x) for unit in eye for x in loadings.T] + list(zip(left, right, strict=True))
    directions = [whitening @ (np.outer(a, b) + np.outer(b, a)) @ whitening for a, b in pairs]
    basis = linalg.orth(np.reshape(directions, (len(pairs), -1)).T)
    whitened = (whitening @ residuals @ whitening).ravel()
    expected = (whitened - basis @ (whitened @ basis)).reshape(size, size)

    derivatives = Derivatives(*map(torch.tensor, (loadings, left, right)))
    project = method.build(cells, torch.tensor(implied), derivatives)
    vector = project(torch.tensor(residuals)[None, project.first, project.second])[0]
    assert project.df == size * (size + 1) // 2 - basis.shape[1]
    assert len(vector) == method.cost(cells, rank, n_tangents).size
    assert float(vector @ vector) == pytest.approx(np.square(expected).sum(), rel=1e-9)
    axes = whitening @ project.frame.numpy()
    np.testing.assert_allclose(axes @ project.matrix(vector).numpy() @ axes.T, expected, atol=1e-8)


def test_neither_many_levels_nor_booklets_make_the_test_dearer_than_a_complete_table():
    distance = np.abs(np.arange(100)[:, None] - np.arange(100))
    complete = cheapest_projection(cells_of([1] * 100), 2000, 3)[1]
    for cells, method in [
        (cells_of([1] * 9 + [91]), projections.AllCells),
        (cells_of([1] * 100, distance >= 20), projections.TestedCells),
    ]:
        chosen, seconds = cheapest_projection(cells, 2000, 3)
        assert chosen is method
        assert seconds < complete
    with pytest.raises(UntestableError, match="too many columns or levels"):
        cheapest_projection(cells_of([400, 300, 100]), 2000, 3)


@pytest.mark.parametrize("size", [5, 40])
def test_a_step_of_em_is_that_of_each_rows_regression(size):
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=(60, size)), rng.uniform(0.5, 2, 60)
    gaps = rng.random((20, size)) < np.linspace(0, 0.9, 20)[:, None]
    values[np.tile(gaps & (np.arange(size) > 0), (3, 1))] = np.nan
    mean, covariance = rng.normal(size=size), np.cov(rng.normal(size=(size, 3 * size)))
    total, completed, spread = 0.0, [], 0.0
    for row, weight in zip(values, weights, strict=True):
        seen = ~np.isnan(row)
        block = covariance[np.ix_(seen, seen)]
        total += weight * stats.multivariate_normal(mean[seen], block).logpdf(row[seen])
        slopes = np.linalg.solve(block, covariance[seen])
        completed.append(mean + (row - mean)[seen] @ slopes)
        spread += weight / weights.sum() * (covariance - covariance[:, seen] @ slopes)

    em = _SaturatedEM(torch.tensor(values), torch.tensor(weights))
    log_likelihood, found = em.step(Gaussian(torch.tensor(mean), torch.tensor(covariance)))
    assert log_likelihood == pytest.approx(total, rel=1e-11)
    np.testing.assert_allclose(found.mean, np.average(completed, 0, weights), atol=1e-11)
    expected = np.cov(np.transpose(completed), aweights=weights, ddof=0) + spread
    np.testing.assert_allclose(found.covariance, expected, atol=1e-11)
    assert sum(len(batch.cells) for batch in em.batches) <= 20
    assert max(batch.cells.shape[1] for batch in em.batches) <= size / 2
