"""MMFA's steps and integrals, against dense algebra and quadrature."""

import itertools

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from mixfa.heads import ProbitHead, RealHead, StudentHead, build_heads
from mixfa.models.mmfa.information import gaussian_information, simulated_information
from mixfa.models.mmfa.loadings import LoadingPosterior
from mixfa.models.mmfa.margins import match_margin
from mixfa.models.mmfa.model import MMFAModel
from mixfa.models.mmfa.scores import with_one
from mixfa.models.mmfa.start import start_from_spectrum
from mixfa.models.mmfa.steps import MMFASteps
from mixfa.models.mmfa.updates import Update
from mixfa.training.data import ChunkDataModule
from mixfa.training.em import EMPlan
from mixfa.training.run import run_trainer
from mixfa.utils.process_group import SINGLE_PROCESS
from mixfa_kernels.laplace import importance_weights
from tables import MODALITIES, modality_values

WITH_GLOBAL_BOUNDS = [name for name in MODALITIES if name not in ("poisson", "exponential")]


def started(names, rows=200, worst_case=False, **structure):
    values, kinds, sizes = modality_values(names, rows)
    heads = build_heads(kinds, sizes, {"ordinal": ProbitHead, "student": StudentHead})
    model, weights = MMFAModel(heads, 2, **structure), torch.ones(rows).double()
    model.calibrate(values, weights, worst_case)
    start_from_spectrum(model, values, weights, torch.Generator().manual_seed(0))
    return model, values, weights


def fitted(names, chunk_rows=1000, tol=1e-6, max_iter=500, point_scores=False, **options):
    model, values, weights = started(names, **options)
    plan = EMPlan(MMFASteps(model, point_scores), max_iter, tol, "objective")
    run_trainer(
        plan,
        ChunkDataModule(values, weights, SINGLE_PROCESS.chunks(len(values), chunk_rows)),
        None,
    )
    plan.finish()
    return plan, values, weights


@torch.no_grad()
def one_pass(steps, values, weights):
    steps.begin_pass()
    sums = steps.e_step(values, weights, 0)
    return steps.objective(sums), sums


@pytest.mark.parametrize(
    "names", [*([name] for name in MODALITIES), list(MODALITIES)], ids="+".join
)
def test_the_objective_never_falls_and_ends_at_a_stationary_point(names):
    plan, values, weights = fitted(names)
    curve = np.array(plan.curve)[:, 1]
    assert plan.converged
    assert np.diff(curve).min() > -1e-11
    assert curve[-1] > curve[0]
    # The plan discards a pass that fell, so check that it did not simply stall.
    best, generator = one_pass(plan.steps, values, weights)[0], torch.Generator().manual_seed(0)
    assert best == pytest.approx(curve[-1], abs=1e-4)
    loadings = plan.steps.model.loadings.data
    move = 0.01 * torch.randn(loadings.shape, generator=generator)
    for sign in (1, -2):
        loadings += sign * move
        assert one_pass(plan.steps, values, weights)[0] < best + 1e-5


@pytest.mark.parametrize("point_scores", [False, True])
@pytest.mark.parametrize(
    "penalty", [{}, {"lasso": 0.5, "nonnegative": True}], ids=["ridge", "lasso"]
)
def test_with_true_bounds_plain_steps_need_no_safeguard(point_scores, penalty):
    model, values, weights = started(WITH_GLOBAL_BOUNDS, worst_case=True, **penalty)
    steps, curve = MMFASteps(model, point_scores), []
    steps.assign_chunks([slice(0, len(values))])
    for _ in range(12):
        value, sums = one_pass(steps, values, weights)
        curve.append(value)
        steps.accept(sums)
        steps.m_step(0.5)
    assert np.diff(curve).min() > 0


def test_the_objective_is_the_evidence_bound_that_sampling_finds():
    plan, values, weights = fitted(["real"], max_iter=8, rows=30)
    steps, model, count = plan.steps, plan.steps.model.requires_grad_(False), 40_000
    objective, _ = one_pass(steps, values, weights)
    torch.manual_seed(0)
    head, identity = model.heads["real"], torch.eye(3).double()
    normal, divergence = torch.distributions.MultivariateNormal, torch.distributions.kl_divergence
    noise = head.log_noise_variance.exp()
    loadings = normal(
        model.loadings, precision_matrix=model.moments / noise[:, None, None] + identity
    )
    second = loadings.covariance_matrix + model.loadings[:, :, None] * model.loadings[:, None]
    precision = torch.tensordot(~values.isnan() / noise, second, 1) + identity
    scores = normal(steps.proposed_scores[:, :2], precision_matrix=precision[:, :2, :2])
    logs = head(values, with_one(scores.sample([count])) @ loadings.sample([count]).mT).sum((1, 2))
    costs = [
        divergence(q, normal(0 * q.mean, torch.eye(q.mean.shape[1]).double())).sum()
        for q in (loadings, scores)
    ]
    expected = logs.mean() - sum(costs) - (2 * noise.log() + 0.1 / noise).sum()
    assert 30 * objective == pytest.approx(float(expected), abs=4 * float(logs.std()) / count**0.5)


@pytest.mark.parametrize("bound", ["bohning", "bohning with a pivot", "margin"])
def test_the_structured_multinomial_posterior_is_the_dense_one(bound):
    torch.manual_seed(0)
    levels, width = 6, 4
    rows, mean, gradient = (torch.randn(n, width).double() for n in (50, levels, levels))
    moments, probabilities = 40 * rows.T @ rows, torch.rand(levels).double().softmax(0)
    half = torch.full_like(probabilities, 0.5)
    diagonal, rank_one = {
        "bohning": (half, (half / levels).sqrt()),
        "bohning with a pivot": (half, (half / (levels + 1)).sqrt()),
        "margin": (probabilities, probabilities),
    }[bound]
    curvature = diagonal.diag() - rank_one.outer(rank_one)
    deviations = torch.tensor([0.3, 2.0, 0.05, 1.0]).double()
    prior = deviations.repeat(levels) ** -2
    covariance = (torch.kron(curvature, moments.contiguous()) + prior.diag()).inverse()
    blocks = covariance.view(levels, width, levels, width)
    unit = torch.zeros(levels).long()
    posterior = LoadingPosterior(moments[None], diagonal, rank_one, unit, deviations[None])
    step = posterior.newton_step(gradient, 0 * gradient, torch.ones(levels, 1))
    torch.testing.assert_close(step.flatten(), covariance @ gradient.flatten())
    torch.testing.assert_close(
        posterior.variance_curvature()[0], torch.einsum("de,diej->ij", curvature, blocks)
    )
    torch.testing.assert_close(posterior.summed_covariance()[0], torch.einsum("didj->ij", blocks))
    divergence = prior @ (covariance.diagonal() + mean.flatten() ** 2) - mean.numel()
    divergence -= covariance.logdet() + prior.log().sum()
    torch.testing.assert_close(posterior.kl_divergence(mean), divergence / 2)
    draws = posterior.sample_deviations(100_000, None).flatten(1)
    assert (draws.T.cov() - covariance).abs().max() < 0.03 * covariance.max()


def test_a_rare_level_in_outlying_rows_does_not_damp_every_step():
    rng = np.random.default_rng(0)
    scores = rng.standard_t(3, size=3000)
    level = np.digitize(scores + rng.normal(size=3000), [-1, 0, 1])
    level[np.argsort(scores)[-12::3]] = 4
    level[np.argsort(scores)[:12:3]] = 5
    numbers = scores[:, None] + 0.3 * rng.normal(size=(3000, 3))
    values, weights = torch.tensor(np.column_stack([numbers, level])), torch.ones(3000).double()
    model = MMFAModel(build_heads(["real"] * 3 + ["categorical"], [0, 0, 0, 6]), 1)
    model.calibrate(values, weights)
    start_from_spectrum(model, values, weights, torch.Generator().manual_seed(0))
    steps, curve = MMFASteps(model), []
    steps.assign_chunks([slice(0, len(values))])
    for _ in range(30):
        value, sums = one_pass(steps, values, weights)
        curve.append(value)
        steps.accept(sums)
        steps.m_step(1.0)
    assert np.diff(curve[10:]).min() > -1e-9
    inflation = Update(model, sums, steps.frozen, 1.0).curvature_inflation()[:, 0]
    assert inflation[-2:].min() > 2 > inflation[4:6].max()


@pytest.mark.parametrize("is_warm", [False, True])
def test_only_a_warm_start_lengthens_the_loadings_step(is_warm, monkeypatch):
    """From a cold one, longer steps led a table of near-copies to a worse local optimum."""
    values = torch.tensor(np.random.default_rng(0).normal(size=(300, 5)).cumsum(1))
    weights = torch.ones(300).double()

    def after_one_step():
        model = MMFAModel(build_heads(["real"] * 5, [0] * 5), 2)
        model.calibrate(values, weights)
        start_from_spectrum(model, values, weights, torch.Generator().manual_seed(0))
        steps = MMFASteps(model, is_warm=is_warm)
        steps.assign_chunks([slice(0, len(values))])
        steps.accept(one_pass(steps, values, weights)[1])
        steps.m_step(1.0)
        return model.loadings

    found = after_one_step()
    monkeypatch.setattr("mixfa.models.mmfa.steps._RELAXATION", 0.0)
    assert torch.equal(found, after_one_step()) != is_warm


def test_heavy_weights_do_not_throw_a_rare_levels_start_far_out():
    values = torch.tensor(np.random.default_rng(0).normal(size=(2000, 3)).cumsum(1))
    values[:, 2] = (values[:, 2] > 0).double()
    values[values[:, 0].argmax(), 2] = 2
    model = MMFAModel(build_heads(["real", "real", "categorical"], [0, 0, 3]), 3)
    weights = torch.full((2000,), 1e4).double()
    model.calibrate(values, weights)
    start_from_spectrum(model, values, weights, torch.Generator().manual_seed(0))
    assert model.loadings.abs().max() < 8


def test_chunks_and_threads_do_not_change_the_fit(monkeypatch):
    names, threads = ["categorical", "positive", "poisson"], torch.get_num_threads()
    whole = fitted(names, max_iter=6)[0]
    monkeypatch.setattr("mixfa.models.mmfa.steps._MAX_CACHED_CELLS", 500)
    try:
        torch.set_num_threads(2)
        parts = fitted(names, chunk_rows=37, max_iter=6)[0]
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(parts.steps.model.loadings, whole.steps.model.loadings)


@pytest.mark.parametrize("name", MODALITIES)
def test_log_prob_matches_quadrature(name):
    plan, values, _ = fitted([name], max_iter=15)
    plan.steps.finish(torch.ones(len(values)).double())
    model, values = plan.steps.model.requires_grad_(False), values[:40]
    axis = torch.linspace(-6, 6, 161, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, axis)
    prior = stats.multivariate_normal(model.score_mean, model.score_covariance).logpdf(grid)
    (head,) = model.heads.values()
    logs = head(values, (with_one(grid) @ model.loadings.T)[:, None].expand(-1, 40, -1)).sum(2)
    expected = (logs + torch.tensor(prior)[:, None]).logsumexp(0) + 2 * (axis[1] - axis[0]).log()
    error = (model.log_prob(values) - expected).abs()
    points = grid[::500, None].expand(-1, 40, -1)
    torch.testing.assert_close(
        *(model.posterior()._log_likelihood(values, points, compiled) for compiled in (True, False))
    )
    assert error.mean() < {"real": 1e-6, "student": 0.05}.get(name, 0.015)


FUSED = ["real", "positive", "count", "binary", "ordinal", "categorical"]


@pytest.mark.parametrize("names", [FUSED, ["real"], ["poisson"], list(MODALITIES)], ids="+".join)
def test_the_fused_sampling_is_the_plain_one(names, monkeypatch):
    plan, values, weights = fitted(names, max_iter=15)
    plan.steps.finish(weights)
    model = plan.steps.model

    @torch.no_grad()
    def results():
        draws = model.impute_draws(values, 2, torch.Generator().manual_seed(0))
        return model.log_prob(values), model.impute(values), draws

    expected, calls = results(), []
    monkeypatch.setattr("mixfa.models.mmfa.posterior._MIN_COMPILED_ENTRIES", 0)
    monkeypatch.setattr(
        "mixfa.models.mmfa.posterior.importance_weights",
        lambda *arguments: calls.append(1) or importance_weights(*arguments),
    )
    torch.testing.assert_close(results(), expected, rtol=1e-5, atol=1e-5)
    assert len(calls) == 2
    assert torch.autograd.grad(model.log_prob(values).sum(), model.loadings)[0].any()


@pytest.mark.parametrize(
    "penalty", [{"ridge": 3.0}, {"lasso": 1.5}, {"nonnegative": True}], ids=str
)
def test_scores_are_the_penalised_modes(penalty):
    plan, values, _ = fitted(["binary", "poisson"], max_iter=10, **penalty)
    model = plan.steps.model.requires_grad_(False)
    scores = model.scores(values)
    assert (scores == 0).any() == ("ridge" not in penalty)
    for row, mode in itertools.islice(zip(values, scores, strict=True), 5):

        def loss(point, row=row):
            cells = [row[None, head.columns] for head, _ in model.parts()]
            cost = model.ridge * point @ point / 2 + model.penalty.lasso * np.abs(point).sum()
            return cost - model.posterior().expand(cells, torch.tensor(point)[None])[0].item()

        bounds = [(0, 9)] * 2 if "nonnegative" in penalty else None
        best = optimize.minimize(loss, [0.3, 0.3], method="Nelder-Mead", bounds=bounds)
        assert loss(mode.numpy()) < best.fun + 1e-9


def test_simulated_information_matches_the_closed_forms():
    generator = torch.Generator().manual_seed(0)
    scores, mean = torch.tensor([[0.8, -0.5]]).double(), torch.tensor([[1.0, 0.4]]).double()
    draws = mean + 0.6 * torch.randn(1000, 1, 2, generator=generator)
    mean, covariance = draws.mean(0), draws[:, 0].T.cov()[None]
    with torch.no_grad():
        simulated = simulated_information(RealHead([0]), scores, draws, 4000, generator)
        torch.testing.assert_close(
            simulated, gaussian_information(scores, mean, covariance, 1.0), rtol=0.1, atol=0.02
        )
        (head,) = build_heads(["categorical"], [3]).values()
        loadings = torch.randn(3, 2, generator=generator).double()
        probabilities = (loadings @ scores[0]).softmax(0)
        expected = (
            loadings.T @ (probabilities.diag() - probabilities.outer(probabilities)) @ loadings
        )
        simulated = simulated_information(head, scores, loadings[None], 40_000, generator)
    torch.testing.assert_close(simulated[0, 0], expected, rtol=0.05, atol=0.01)


def test_no_eigendecomposition_has_more_matrices_than_cusolver_takes(monkeypatch):
    sizes, eigh, n_columns = [], torch.linalg.eigh, 33_000
    monkeypatch.setattr(torch.linalg, "eigh", lambda x: sizes.append(len(x)) or eigh(x))
    model = MMFAModel({"real": RealHead(range(n_columns))}, 1)
    root = torch.randn(n_columns, 2, 2, generator=torch.Generator().manual_seed(0)).double()
    model.moments = root @ root.mT
    expected = torch.linalg.inv(model.moments + torch.eye(2)).sum(0)
    torch.testing.assert_close(model.loading_posterior().summed_covariance().sum(0), expected)
    monkeypatch.setattr("mixfa.models.mmfa.margins._MAX_DRAWS", 2)
    (head,) = build_heads(["categorical"] * n_columns, [2] * n_columns).values()
    values = root.new_zeros(2, n_columns)
    match_margin(head, root.flatten(0, 1), model.moments, values, values.new_ones(2))
    assert sum(sizes) == 2 * n_columns
    assert max(sizes) < 32_000
