"""What a network may rely on in every head: precision, gradients, normalisation and compiling."""

import inspect
import itertools

import numpy as np
import pytest
import torch
from scipy import integrate

from head_cases import HEAD_CASES
from mixfa import heads
from mixfa.heads.base import with_noise_shift
from other_device import DEVICE, OtherDevice

every_head = pytest.mark.parametrize("case", HEAD_CASES, ids=str)


def predictors(head, n_rows, scale=1.0):
    generator = torch.Generator().manual_seed(1)
    return scale * torch.randn(n_rows, sum(head.widths), generator=generator)


def value_and_gradients(head, values, predictor):
    predictor = predictor.detach().requires_grad_()
    log_prob = head(values, predictor)
    return log_prob, *torch.autograd.grad(log_prob.sum(), [predictor, *head.parameters()])


def test_every_public_head_has_a_case():
    exports = (getattr(heads, name) for name in heads.__all__)
    concrete = {x for x in exports if inspect.isclass(x) and issubclass(x, heads.Head)}
    tested = {getattr(case.head, "func", case.head) for case in HEAD_CASES}
    assert {head for head in concrete if not inspect.isabstract(head)} <= tested


@every_head
@pytest.mark.parametrize("scale", [0.0, 1.0, 8.0])
def test_float32_gives_the_values_and_gradients_of_float64(case, scale):
    single, double = case.calibrated(torch.float32), case.calibrated(torch.float64)
    scale = min(scale, 3.0) if case.name.startswith(("Poisson", "Exponential")) else scale
    predictor = predictors(single[0], len(single[1]), scale)
    found = value_and_gradients(*single, predictor)
    expected = value_and_gradients(*double, predictor.double())
    assert found[0].dtype == torch.float32
    torch.testing.assert_close(found[0].double(), expected[0], rtol=1e-3, atol=2e-3)
    # Beside the column's typical gradient, as that of a count of 200,000 is some hundreds.
    typical = expected[1].abs().mean(0).clamp_min(1.0)
    torch.testing.assert_close(found[1] / typical, expected[1] / typical, rtol=2e-3, atol=2e-3)


@every_head
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])
@pytest.mark.parametrize("scale", [30.0, 1e4])
def test_values_gradients_and_draws_are_finite_far_into_the_tails(case, dtype, scale):
    head, values = case.calibrated(dtype)
    if case.support == "continuous" or (case.support == "counts" and not case.sizes):
        values[:20] *= 1e4
    predictor = predictors(head, len(values), scale).to(dtype)
    shifts = [0.0, -12.0, 12.0] if hasattr(head, head.noise_parameter) else [0.0]
    for own in (with_noise_shift(head, shift) if shift else head for shift in shifts):
        log_prob, *gradients = value_and_gradients(own, values, predictor)
        assert all(tensor.isfinite().all() for tensor in (log_prob, *gradients))
        with torch.no_grad():
            for cells in (own.sample(predictor), own.mode(predictor), own.predict(predictor)):
                assert cells.isfinite().all()
                assert own(cells, predictor).isfinite().all()


@every_head
def test_the_gradient_leads_back_from_far_in_the_tails(case):
    """A clamp would keep the gradient finite, and leave a network stuck."""
    head, values = case.calibrated(torch.float32)
    predictor = predictors(head, len(values), 300.0)
    if case.name.startswith(("Flexible", "Argmax", "Direction", "Multinomial")):
        predictor /= 30
    log_prob, gradient, *_ = value_and_gradients(head, values, predictor)
    is_unlikely = log_prob.sum(1) < -50
    assert is_unlikely.any() or case.name.startswith(("Student", "Direction"))
    with torch.no_grad():
        step = 0.1 * gradient / gradient.abs().amax(1, keepdim=True).clamp_min(1e-30)
        head, values, predictor = head.double(), values.double(), predictor.double()
        gain = (head(values, predictor + step) - head(values, predictor)).sum(1)
    assert (gain[is_unlikely] > 0).all()


@every_head
def test_under_bfloat16_autocast_only_the_predictor_is_rounded(case):
    head, values = case.calibrated(torch.float32)
    layer = torch.nn.Linear(4, sum(head.widths))
    with torch.autocast("cpu", torch.bfloat16):
        predictor = layer(5 * torch.randn(len(values), 4))
        log_prob = head(values, predictor)
    assert (predictor.dtype, log_prob.dtype) == (torch.bfloat16, torch.float32)
    torch.testing.assert_close(log_prob, head(values, predictor.float()))
    log_prob.sum().backward()
    assert layer.weight.grad.isfinite().all()


@every_head
def test_a_gap_adds_nothing(case):
    head, values = case.calibrated(torch.float32)
    values[:50] = torch.nan
    log_prob, gradient, *_ = value_and_gradients(head, values, predictors(head, len(values)))
    assert not log_prob[:50].any()
    assert not gradient[:50].any()


def masses(head, predictor, column, points):
    """exp(log_prob) of one column's values, under one row of the predictor."""
    values = torch.full((len(points), len(head.columns)), torch.nan, dtype=predictor.dtype)
    values[:, column] = torch.as_tensor(points)
    return head(values, predictor.expand(len(points), -1))[:, column].double().exp().numpy()


def distribution(case, head, values, predictor, column):
    """Points of one column, and the probability that each stands for, from ``log_prob`` alone."""
    seen = values[:, column].double().numpy()
    seen = seen[~np.isnan(seen)]
    margin = getattr(head, "margin", head)
    step = float(margin.step[column]) if hasattr(margin, "step") else 0.0
    if case.support == "levels":
        points, step = np.arange(head.levels[column]), 1.0
    elif case.support == "counts":
        reach = 30 * np.ptp(seen)
        top = case.sizes[column] if case.sizes else seen.max() + reach
        points, step = np.arange(max(0, seen.min() - reach), top + 1), 1.0
    elif step:
        reach = round(5 * np.ptp(seen) / step)
        points = seen.min() + step * np.arange(-reach, reach)
        if "positive" in case.name:  # where zero has a probability, and no density
            points = np.r_[0.0, points[points > step / 100]]
            step = np.where(points > 0, step, 1.0)
    if np.any(step):
        return points, step * masses(head, predictor, column, points)

    # The midpoint rule, on a grid that is dense near the data and reaches far out.
    distinct, counts = np.unique(seen, return_counts=True)
    tail = np.ptp(seen) * np.geomspace(1e-4, 1e3, 5000)
    inner = np.interp(np.linspace(0, 1, 40_000), np.linspace(0, 1, len(distinct)), distinct)
    edges = np.r_[seen.min() - tail[::-1], inner, seen.max() + tail]
    if "positive" in case.name:
        edges = np.r_[
            np.linspace(0, seen[seen > 0].min(), 2000), edges[edges > seen[seen > 0].min()]
        ]
    edges = np.unique(torch.tensor(edges).to(predictor.dtype).double().numpy())
    atoms = distinct[counts > 1] if hasattr(margin, "step") else np.zeros(0)
    if "positive" in case.name and not isinstance(head, heads.ExponentialHead):
        atoms = np.union1d(atoms, [0.0])
    middles = torch.tensor(edges[:-1] + np.diff(edges) / 2).to(predictor.dtype).double().numpy()
    widths = np.diff(edges) * ~np.isin(middles, atoms)
    points = np.r_[middles, atoms]
    return points, np.r_[widths, np.ones(len(atoms))] * masses(head, predictor, column, points)


@pytest.mark.parametrize(
    "case", [x for x in HEAD_CASES if x.support not in ("words", "sphere")], ids=str
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])
@torch.no_grad()
def test_a_column_is_normalised_and_its_draws_and_mode_follow_it(case, dtype):
    head, values = case.calibrated(dtype)
    predictor = predictors(head, 1, 0.5).to(dtype)
    if "positive_grid" in case.name:  # with most of the mass at the lower end
        predictor[:, :: head.widths[0]] = -3.0
    draws = head.sample(predictor.expand(40_000, -1), torch.Generator().manual_seed(0))
    # Enumerating the other column of large values would take millions of terms.
    columns = {"large_counts": [1], "fine_grid": [0]}.get(getattr(case.cells, "__name__", ""))
    for column in columns or range(values.shape[1]):
        points, probabilities = distribution(case, head, values, predictor, column)
        # QuantileHead scores a narrow bin of a grid by the density at its middle.
        tolerance = 1e-2 if isinstance(head, heads.QuantileHead) else 1e-3
        assert probabilities.sum() == pytest.approx(1, abs=tolerance)
        for limit in np.quantile(draws[:, column].double().numpy(), [0.05, 0.3, 0.6, 0.95]):
            limit += 1e-6 * abs(limit)
            share = (draws[:, column] <= limit).double().mean().item()
            assert probabilities[points <= limit].sum() == pytest.approx(share, abs=0.012)

        mode = head.mode(predictor)[0, column].item()
        if case.support == "continuous" and not isinstance(head, heads.FlexibleHead):
            assert probabilities[points < mode - 1e-6 * abs(mode)].sum() < 0.51
            assert probabilities[points > mode + 1e-6 * abs(mode)].sum() < 0.51
        elif not case.name.startswith(("Flexible", "Quantile", "Warped")):
            assert probabilities[points == mode] == pytest.approx(probabilities.max(), rel=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])
@torch.no_grad()
def test_the_heads_of_groups_are_normalised(dtype):
    words = heads.MultinomialHead(range(3)).to(dtype)
    grid = torch.tensor(list(itertools.product(range(30), repeat=3)), dtype=dtype)
    assert words(grid, predictors(words, 1)).exp().sum() == pytest.approx(1, abs=1e-5)

    sphere = heads.DirectionHead(range(3)).to(dtype)
    points, weights = (torch.tensor(x, dtype=dtype) for x in integrate.lebedev_rule(47))
    density = sphere(points.T, predictors(sphere, 1, 4.0)).exp()[:, 0]
    assert weights @ density == pytest.approx(1, abs=1e-5)


@every_head
def test_a_step_on_a_device_makes_no_synchronisation_and_gives_the_same(case, one_thread):
    head, values = case.calibrated(torch.float32)
    predictor = predictors(head, len(values), 3.0)
    expected = value_and_gradients(head, values, predictor)
    with OtherDevice(as_cuda=True) as device:
        there = head.to(DEVICE), values.to(DEVICE), predictor.to(DEVICE)
        device.reset_counts()
        found = value_and_gradients(*there)
        assert (dict(device.synchronisations), device.uploads) == ({}, [])
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "case", {case.name.split("-")[0]: case for case in HEAD_CASES}.values(), ids=str
)
def test_log_prob_compiles_as_one_graph(case):
    head, values = case.calibrated(torch.float32)
    predictor = predictors(head, len(values))
    torch.compiler.reset()
    compiled = torch.compile(lambda x, y: head(x, y), fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(values, predictor), head(values, predictor))
