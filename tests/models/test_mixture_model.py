"""The mixture's compiled filter and M-step, against SciPy, quadrature and scikit-learn."""

import itertools

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.integrate import simpson
from sklearn.decomposition import FactorAnalysis

from mixfa import DataError, FactorMixture
from mixfa.models.mixture import filtering, steps
from mixfa.models.mixture.balancing import balanced_sample
from mixfa.models.mixture.coding import Cells, LatentCoding
from mixfa.models.mixture.drawing import count_covered
from mixfa.models.mixture.growth import Shrinkage, start_member
from mixfa.models.mixture.lineage import MemberState
from mixfa.models.mixture.member import Member
from mixfa.models.mixture.model import MixtureEnsemble
from mixfa.models.mixture.stacking import stack
from tables import modality_values

BASIC_TYPES = ["real", "positive", "count", "ordinal", "binary", "categorical"]


def coded(values, kinds, sizes):
    coding, weights = LatentCoding(kinds, sizes, warped=False), torch.ones(len(values)).double()
    coding.calibrate(values, weights)
    return coding, coding.assign_leaves(values, weights, np.random.default_rng(0))


def random_ensemble(values, kinds, sizes, rank=2):
    coding, _ = coded(values, kinds, sizes)
    model = MixtureEnsemble([coding], [0], [[3, coding.n_entries, rank]], 0, 2)
    torch.manual_seed(0)
    for parameter in model.members.parameters():
        parameter.data.normal_(0, 0.5)
    return model.requires_grad_(False)


@torch.no_grad()
def test_real_columns_are_a_gaussian_mixture():
    values, kinds, sizes = modality_values(["real", "real"], 60, gaps=0.3)
    model = random_ensemble(values, kinds, sizes, rank=11)
    coding, member, filled = model.coding(0), model.member(0), model.impute(values)
    head = coding.numeric_heads[0]
    means = (head.centre + head.scale * member.means).numpy()
    standard = member.loadings @ member.loadings.mT + member.log_noise_variance.exp().diag_embed()
    covariances = (standard * head.scale.outer(head.scale)).numpy()
    for row, log_prob, guess in zip(values.numpy()[:12], model(values), filled, strict=False):
        seen, joint, expected = ~np.isnan(row), [], []
        for proportion, mean, covariance in zip(
            member.logits.softmax(0), means, covariances, strict=True
        ):
            observed_block = covariance[seen][:, seen]
            joint.append(
                proportion * stats.multivariate_normal(mean[seen], observed_block).pdf(row[seen])
            )
            expected.append(
                mean + covariance[:, seen] @ np.linalg.solve(observed_block, (row - mean)[seen])
            )
        assert log_prob.item() == pytest.approx(np.log(np.sum(joint)), abs=1e-7)
        np.testing.assert_allclose(guess, np.average(expected, 0, joint), atol=1e-3)


def test_every_type_is_close_to_quadrature_and_the_same_in_torch():
    values, kinds, sizes = modality_values(BASIC_TYPES, 200)
    model, values = random_ensemble(values, kinds, sizes), values[:30]
    with torch.no_grad():
        compiled = model(values)
    torch.testing.assert_close(model(values), compiled, atol=1e-7, rtol=0)
    coding, member = model.coding(0), model.member(0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(50)
    points = np.array(list(itertools.product(nodes, nodes)))
    centres = member.means.numpy()[..., None] + member.loadings.numpy() @ points.T
    noise = (0.5 * member.log_noise_variance).exp().numpy()[..., None]
    expected = []
    for entries, lower, upper, log_jacobian in zip(*coding.read(values), strict=True):
        mass = np.outer(member.logits.softmax(0), np.outer(weights, weights) / weights.sum() ** 2)
        for entry, low, high in zip(entries.tolist(), lower.tolist(), upper.tolist(), strict=True):
            if low == high:
                mass *= stats.norm.pdf(low, centres[:, entry], noise[:, entry])
            elif low < high:
                mass *= np.diff(
                    stats.norm.cdf([[[low]], [[high]]], centres[:, entry], noise[:, entry]), axis=0
                )[0]
        expected.append(np.log(mass.sum()) + log_jacobian)
    assert np.abs(compiled.numpy() - expected).mean() < 0.02


@pytest.mark.parametrize("rank", [1, 5, 9])
def test_a_pairs_posterior_is_the_torch_forms_whatever_its_batch(rank):
    values, kinds, sizes = modality_values(BASIC_TYPES, 45, gaps=0.3)
    model = random_ensemble(values, kinds, sizes, rank)
    member, constraints = model.member(0), model.coding(0).read(values)[:3]
    rng = np.random.default_rng(0)
    candidates = np.c_[rng.integers(3, size=45), rng.integers(-1, 3, (45, 2))].astype(np.int32)

    def log_joints(rows):
        cells, _ = model.coding(0).read_cells(values)
        parameters, found = member.as_arrays(), []
        batch = filtering.new_batch(cells, parameters, candidates)
        for chosen in np.array_split(rows, -(-len(rows) // filtering.LANES)):
            filtering.filter_batch(cells, parameters, candidates, chosen, np.inf, batch)
            found.append(batch.log_joint.T[: len(chosen)].copy())
        return np.vstack(found)

    together, rows = log_joints(np.arange(45)), rng.permutation(45)[:23]
    expected = np.take_along_axis(member(*constraints).numpy(), candidates, 1)
    np.testing.assert_allclose(together, np.where(candidates < 0, -np.inf, expected), atol=1e-7)
    np.testing.assert_allclose(log_joints(rows), together[rows], rtol=1e-12)
    np.testing.assert_allclose(log_joints(rows[:1]), together[rows[:1]], rtol=1e-12)


def test_one_cell_of_any_kind_has_scipys_mass_and_moments_far_into_the_tails():
    member = Member(1, 1, 1).requires_grad_(False)
    member.loadings.fill_(0.6), member.log_noise_variance.fill_(np.log(0.64))
    parameters, candidates = member.as_arrays(), np.zeros((1, 1), np.int32)
    half_lines = [(-np.inf, x) for x in (-60, -1, 40)] + [(x, np.inf) for x in (-40, 0, 60)]
    bounded = [(-50, -49.9), (-1, 2), (3, 3 + 1e-7), (8, 30), (-np.inf, np.inf)]
    for limits in half_lines, half_lines + bounded:
        lower, upper = np.array(limits).T[..., None].copy()
        cells = Cells(np.zeros(lower.shape, np.int32), lower, upper)
        batch = filtering.new_batch(cells, parameters, candidates)
        filtering.filter_batch(cells, parameters, candidates, np.arange(len(limits)), 9.0, batch)
        for lane, (low, high) in enumerate(limits):
            near = np.clip(0, low, high)
            grid = np.linspace(max(low, near - 12), min(high, near + 12), 200_001)
            density = np.exp(0.5 * (near**2 - grid**2))
            mass, first, second = (simpson(density * (grid - near) ** n, x=grid) for n in range(3))
            mean, variance = near + first / mass, second / mass - (first / mass) ** 2
            expected = np.log(mass) + stats.norm.logpdf(near), 0.6 * mean, 0.64 + 0.36 * variance
            found = batch.log_prob[lane], *batch.states[0, [0, 2], lane]
            np.testing.assert_allclose(found, expected, atol=1e-7)


@torch.no_grad()
def test_a_cell_that_overflows_is_not_taken_for_a_gap():
    values, kinds, sizes = modality_values(["real"], 40, gaps=0)
    model = random_ensemble(1e-3 * values, kinds, sizes)
    values[:2, 0] = values.new_tensor([1e308, -1e308])
    assert model(values).isfinite().tolist() == [False] * 2 + [True] * 38


def test_gaps_take_no_steps_and_a_long_job_is_cut_into_short_runs():
    values = torch.randn(32, 60, generator=torch.Generator().manual_seed(0)).double()
    values[torch.arange(32)[:, None] % 10 != torch.arange(60) // 6] = torch.nan
    model = random_ensemble(values, ["real"] * 60, [0] * 60)
    cells, parameters = model.coding(0).read_cells(values)[0], model.member(0).as_arrays()
    candidates = np.zeros((1, 1), np.int32)
    batch = filtering.new_batch(cells, parameters, candidates)
    filtering.filter_batch(cells, parameters, candidates, np.arange(16), 9.0, batch)
    assert batch.sites[0].any((1, 2)).sum() == 6
    runs = list(filtering.short_runs(np.arange(10**5), parameters, np.zeros((1, 320), np.int32)))
    assert max(map(len, runs)) < 1000
    assert np.array_equal(np.concatenate(runs), np.arange(10**5))


@pytest.mark.parametrize("rank", [3, 9])
def test_an_em_step_with_shrinkage_is_the_dense_formulas(rank):
    values, kinds, sizes = modality_values(["real"] * 4, 70, gaps=0.3)
    model, rng = random_ensemble(values, kinds, sizes, rank), np.random.default_rng(0)
    member, cells = model.member(0), model.coding(0).read_cells(values)[0]
    weights, n_entries = rng.uniform(0.5, 2, 70), member.shape[1]
    shares = model.responsibilities(values, 0).numpy()
    counts, scatters = weights @ (shares * (shares > 1e-3)), []
    for component, share in enumerate(shares.T):  # of the vector (z, x)
        loadings = np.vstack([np.eye(rank), member.loadings[component]])
        noise = np.r_[np.zeros(rank), member.log_noise_variance[component].exp()]
        mean, covariance = np.r_[np.zeros(rank), member.means[component]], np.diag(noise)
        covariance, first, second = covariance + loadings @ loadings.T, 0, 0
        for row, weight in zip(cells.lower, weights * share * (share > 1e-3), strict=True):
            seen = rank + np.flatnonzero(~np.isnan(row))
            gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen]).T
            filled = mean + gain @ (row[seen - rank] - mean[seen])
            first += weight * filled
            second += weight * (np.outer(filled, filled) + covariance - gain @ covariance[seen])
        scatters.append(second - np.outer(first, first) / counts[component])
    ancestors = torch.tensor([[0, 0, 0], [0, 0, 2], [0, 1, 2]])
    state = MemberState(0, member, list(ancestors), Shrinkage(7.0, 2.0))
    state.m_step(state.e_step(cells, weights, 0)[0])
    for component in range(3):
        shrunk = np.eye(rank + n_entries)
        for groups, strength in zip(ancestors.numpy(), (2.0, 7.0, 7.0), strict=True):
            peers = groups == groups[component]
            shrunk = np.array(scatters)[peers].sum(0) + strength * shrunk
            shrunk /= counts[peers].sum() + strength
        loadings = np.linalg.solve(np.linalg.cholesky(shrunk[:rank, :rank]), shrunk[:rank, rank:]).T
        noise = shrunk.diagonal()[rank:] - (loadings**2).sum(1)
        np.testing.assert_allclose(member.loadings[component], loadings, atol=1e-9)
        np.testing.assert_allclose(member.log_noise_variance[component].exp(), noise, atol=1e-9)


def test_a_long_tables_minibatches_see_each_row_once_and_fit_as_well(monkeypatch):
    rng = np.random.default_rng(0)
    angles = rng.uniform(0, 6, 4200)
    table = rng.normal(np.c_[np.cos(angles), np.sin(angles), np.cos(2 * angles)], 0.1)
    e_step, passes = MemberState.e_step, []

    def recorded(state, cells, weights, first_row, *others):
        if state.member.shape[0] == 16:
            passes.append((weights, state.candidates[first_row].shape[1]))
        return e_step(state, cells, weights, first_row, *others)

    def held_out_score():
        model = FactorMixture(n_clusters=1, n_init=1, max_size=16, random_state=0)
        return model.fit(table[:2100]).score(table[2100:])

    whole = held_out_score()
    monkeypatch.setattr(steps, "_SUBSAMPLE_ROWS", 300)
    monkeypatch.setattr(MemberState, "e_step", recorded)
    assert held_out_score() > whole - 0.05
    weights, n_candidates = zip(*passes[:8], strict=True)
    assert (np.count_nonzero(weights[:7], 0) == 1).all()
    assert [part.sum() for part in weights] == [2100] * 8
    assert n_candidates == (16,) * 7 + (8,)


@pytest.mark.parametrize("levels", [2, 3, 7, 8, 9])
@torch.no_grad()
def test_a_tree_of_levels_is_normalised_and_sampled_as_scored(levels):
    values = torch.arange(levels).double()[:, None]
    model = random_ensemble(values, ["categorical"], [levels], rank=1)
    probabilities = model(values).exp()
    assert probabilities.sum() == pytest.approx(1, abs=1e-8)
    drawn = model.sample(40_000, torch.Generator().manual_seed(0))[:, 0].long().bincount() / 40_000
    torch.testing.assert_close(drawn.double(), probabilities, atol=0.01, rtol=0)


def fit_one(values, kinds, sizes, rank, passes):
    coding, means = coded(values, kinds, sizes)
    member = start_member(means, rank, np.random.default_rng(0))
    state = MemberState(0, member, [torch.zeros(1).long()], Shrinkage(0.0, 1e-9))
    cells, log_jacobian = coding.read_cells(values)
    for _ in range(passes):
        sums, total = state.e_step(cells, np.ones(len(values)), 0)
        state.m_step(sums)
    return member, (total + log_jacobian.sum()) / len(values)


def test_one_component_without_shrinkage_is_ordinary_factor_analysis():
    values, kinds, sizes = modality_values(["real", "real", "real"], 500, gaps=0)
    expected = FactorAnalysis(2, tol=1e-9, svd_method="lapack").fit(values).score(values)
    assert fit_one(values, kinds, sizes, 2, 300)[1] == pytest.approx(expected, abs=1e-5)


def test_latent_correlations_are_recovered_from_intervals_with_gaps():
    rng, true_loadings = np.random.default_rng(0), np.array([0.8, 0.7, -0.6, 0.5])
    latent = rng.normal(
        np.outer(rng.normal(size=8000), true_loadings), np.sqrt(1 - true_loadings**2)
    )
    cells = np.c_[latent[:, 0], np.digitize(latent[:, 1:], [-0.5, 0.8])]
    values = torch.tensor(np.where(rng.random(cells.shape) < 0.3, np.nan, cells))
    member, _ = fit_one(values, ["real"] + ["ordinal"] * 3, [0, 3, 3, 3], 1, 60)
    loadings = member.loadings[0, :, 0]
    loadings = loadings / (loadings**2 + member.log_noise_variance[0].exp()).sqrt()
    np.testing.assert_allclose(loadings * loadings[0].sign(), true_loadings, atol=0.04)


def test_stacking_weighs_independent_errors_by_their_precision():
    products = torch.tensor([[1.0, 0, 1.5], [0, 3, 0], [1.5, 0, 9]]).double()
    np.testing.assert_allclose(stack(products, 1e9), [0.75, 0.25, 0], atol=0.002)


@pytest.mark.parametrize("n_rows", [1, 200])
def test_balanced_rows_keep_their_distribution_and_lose_most_noise_in_their_margins(n_rows):
    generator = torch.Generator().manual_seed(0)

    def draw(count):
        x, noise = torch.randn(2, count, generator=generator, dtype=torch.float64)
        return torch.stack([x, (x + noise).floor().clamp(-1, 1)], 1)

    samples = torch.stack(
        [balanced_sample(draw, n_rows, [True, False], generator) for _ in range(400)]
    )
    assert stats.kstest(samples[:, -1, 0], "norm").pvalue > 0.001
    variances = (
        (samples > 0.5).double().mean(1).var(0) * n_rows / (draw(10**5) > 0.5).double().var(0)
    )
    assert ((variances < 0.3) == (n_rows > 1)).all()


def test_coverage_is_nominal_even_with_ties():
    cells = torch.tensor(np.random.default_rng(0).poisson(0.3, (20, 50_000)))
    assert count_covered(cells[1:], cells[0]) / 50_000 == pytest.approx(0.9, abs=0.005)


@pytest.mark.parametrize("name", ["unheard_of", "poisson"])
def test_a_type_that_the_coding_cannot_read_is_refused_by_name(name):
    with pytest.raises(DataError, match=name):
        LatentCoding(["real", name], [0, 0], warped=False)
