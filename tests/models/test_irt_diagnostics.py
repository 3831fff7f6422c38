"""The tests and statistics of item response theory, against sums over all patterns of answers."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, stats

import mixfa
from items import graded_items
from mixfa.models.classical.coordinates import Coordinates
from mixfa.models.classical.table import Kind
from mixfa.models.irt.collapsing import collapsed
from mixfa.models.irt.items import Items, log_probabilities
from mixfa.models.irt.m2 import m2_test
from mixfa.models.irt.residuals import standardised_log_likelihoods
from mixfa.models.irt.sum_scores import given_sums, s_x2, sum_score_tables


def simulate(rng, rows, highest, rank=1, gaps=0.0):
    """Graded items with these highest scores, whose factor depends on the column ``site``."""
    site, count = rng.integers(3, size=rows), len(highest)
    factors = rng.normal(size=(rows, rank)) + 0.6 * (site[:, None] - 1)
    slopes = np.linspace(1.0, 1.8, count)[:, None] * (
        np.arange(count)[:, None] % rank == range(rank)
    )
    steps = np.linspace(-0.6, 0.9, count)[:, None] + [0.5, -0.6, -1.5]
    table = graded_items(rng, factors, slopes, steps).clip(upper=highest)
    return table.mask(rng.random(table.shape) < gaps).assign(site=np.array([*"abc"])[site])


def fitted(table, **options):
    """Return the module and the encoded rows. Only groups or covariates use the column ``site``."""
    if not options.keys() & {"groups", "covariates"}:
        table = table.drop(columns="site")
    model = mixfa.IRT(compute_errors=False, random_state=0, **options).fit(table)
    return model.module_.requires_grad_(False), model.encoding_.encode(table)


def dense_m2(model, values, weights, by_level):
    """M2 as it is defined, from the probabilities that the model gives to every pattern."""
    items = Items.of(model)
    patterns = np.array(list(itertools.product(*map(range, items.n_levels.tolist()))), float)
    others = [column for column in range(model.n_columns) if column not in items.columns]
    strata, stratum = np.unique(values[:, others].numpy(), axis=0, return_inverse=True)
    everyone = values.new_empty(len(strata), len(patterns), model.n_columns)
    everyone[..., items.columns] = torch.from_numpy(patterns)
    everyone[..., others] = torch.from_numpy(strata)[:, None]
    coordinates = Coordinates(model.copy_for(values), values, weights)
    rule = model.rule(4)

    def probabilities(point):
        coordinates.store(point)
        logs = coordinates.model.log_prob(everyone.flatten(0, 1), rule)
        return logs.exp().view(len(strata), -1).numpy()

    def margins(codes, centre):
        columns = []
        for scores, count in zip(codes.T, items.n_levels.tolist(), strict=True):
            columns += (
                [(scores == k) + 0 * scores for k in range(1, count)] if by_level else [scores]
            )
        pairs = itertools.combinations((codes - centre).T, 2)
        return np.transpose(columns + [a * b for a, b in pairs])

    steps = 1e-4 * torch.eye(coordinates.size, dtype=torch.float64)
    # Free slopes and steps can do all that the covariates' coefficients do to the margins.
    steps[coordinates.source[:, model.table.kind == Kind.REGRESSION].flatten()] = 0.0
    slopes = np.stack([probabilities(step) - probabilities(-step) for step in steps], 2)
    masses, groups, parts = probabilities(0 * steps[0]), model.group_of(values).numpy(), []
    for group in np.unique(groups):
        at = groups == group
        counts, own = weights.numpy()[at], stratum.ravel()[at]
        centre = counts @ masses[own] @ patterns / counts.sum()
        each, seen = (
            margins(patterns, centre),
            margins(values[at][:, items.columns].numpy(), centre),
        )
        means, has = masses @ each, ~np.isnan(seen) * 1.0
        covariance = jacobian = 0.0
        for s in np.unique(own):
            together = has.T * (counts * (own == s)) @ has
            covariance += together * np.cov(each.T, aweights=masses[s], ddof=0)
            jacobian += together.diagonal()[:, None] * (each.T @ slopes[s])
        parts.append((counts @ np.nan_to_num(seen - means[own]), covariance, jacobian))
    residuals, covariances, jacobians = zip(*parts, strict=True)
    complement = linalg.null_space(np.vstack(jacobians).T, rcond=1e-8)
    projected = np.concatenate(residuals) @ complement
    covariance = complement.T @ linalg.block_diag(*covariances) @ complement
    return projected @ np.linalg.solve(covariance, projected), len(projected)


ANCHORS = {f"q{n}": {"discrimination": 1.0 + 0.2 * n, "difficulty": -0.3 * n} for n in range(3)}


@pytest.mark.parametrize(
    ("highest", "gaps", "options", "by_level"),
    [
        ([1] * 6, 0.0, {}, True),
        ([1, 3, 2, 1, 2], 0.25, {}, True),
        ([1, 2, 2, 1, 1, 1], 0.25, {}, False),
        ([1, 3, 2, 1, 2], 0.0, {"item_model": "partial_credit"}, True),
        ([1, 2, 2, 1, 1], 0.1, {"types": {"q2": "categorical"}}, True),
        ([1, 1, 2, 1], 0.2, {"item_model": "rasch"}, True),
        ([1] * 7, 0.0, {"item_model": "3pl"}, True),
        ([1] * 5, 0.2, {"anchors": ANCHORS}, True),
        ([1, 1, 2, 1, 1], 0.2, {"groups": "site", "invariance": "scalar"}, True),
        ([1, 1, 2, 1, 1], 0.0, {"covariates": ["site"]}, True),
        ([1] * 7, 0.2, {"n_components": 2}, True),
    ],
)
def test_m2_is_that_of_the_dense_matrices(highest, gaps, options, by_level):
    rng = np.random.default_rng(0)
    table = simulate(rng, 600, highest, options.get("n_components", 1), gaps)
    model, values = fitted(table, **options)
    weights = torch.from_numpy(rng.integers(1, 4, len(values))).double()
    found = m2_test(model, values, weights, by_level=by_level).indices
    statistic, df = dense_m2(model, values, weights, by_level)
    assert found["df"] == df
    assert found["chi2"] == pytest.approx(statistic, rel=2e-4)


def lord_wingersky(probabilities):
    """P(sum | node), of shape (nodes, sums), from each item's (nodes, levels)."""
    sums = np.ones((len(probabilities[0]), 1))
    for item in probabilities:
        most = item.shape[1] - 1
        sums = sum(np.pad(sums * item[:, [k]], [(0, 0), (k, most - k)]) for k in range(most + 1))
    return sums


def test_the_probabilities_given_a_sum_are_those_of_the_recursion():
    rng = np.random.default_rng(0)
    model, values = fitted(simulate(rng, 200, [1, 3, 2, 1] * 10, gaps=0.3))
    items, nodes = Items.of(model), np.linspace(-5, 5, 21)
    probabilities = log_probabilities(model.groups[0], torch.from_numpy(nodes[:, None])).exp()
    probabilities[:, :2] = 0.5  # whose characteristic function has a zero
    masses, scores = stats.norm.pdf(nodes) / 2, values[:6, items.columns]
    found = given_sums(
        items, torch.tensor(masses), probabilities, ~scores.isnan(), scores.nansum(1)
    )
    curves = [part.numpy() for part in probabilities.split(items.n_levels.tolist(), 1)]
    for row, answers in enumerate(scores.numpy()):
        answered, total = np.flatnonzero(~np.isnan(answers)), int(np.nansum(answers))
        joint = masses * lord_wingersky([curves[j] for j in answered])[:, total]
        assert found.probability[row] == pytest.approx(joint.sum(), rel=1e-9)
        rest = sum(x @ np.arange(x.shape[1]) for j, x in enumerate(curves) if j not in answered)
        assert found.remainder[row] == pytest.approx(joint @ rest / joint.sum(), rel=1e-9)
        for j in answered:
            others = lord_wingersky([curves[k] for k in answered if k != j])
            padded = np.pad(others, [(0, 0), (0, 3)])  # for the sums that the others cannot have
            expected = masses @ (curves[j] * padded[:, total - np.arange(curves[j].shape[1])])
            levels = found.levels[row, items.item == j]
            np.testing.assert_allclose(levels, expected / joint.sum(), atol=1e-10)


def test_rows_in_the_models_own_proportions_have_no_misfit():
    model, _ = fitted(simulate(np.random.default_rng(0), 300, [1, 2, 1, 2, 1]))
    complete = torch.tensor(list(itertools.product(*map(range, [2, 3, 2, 3, 2])))).double()
    booklets = [complete.index_fill(1, torch.tensor(gaps), torch.nan) for gaps in ([0], [1, 4])]
    values, weights = (
        torch.cat([complete, *booklets]),
        1e4 * model.log_prob(complete).exp().repeat(3),
    )
    observed, expected = sum_score_tables(model.groups[0], values, weights)
    torch.testing.assert_close(observed, expected, rtol=0, atol=1e-3)
    assert s_x2(model, values, weights)[0].max() < 1e-6
    assert m2_test(model, values, weights).indices["chi2"] < 1e-6


@pytest.mark.parametrize("seed", range(20))
def test_collapsing_keeps_the_counts_and_leaves_no_sparse_cell(seed):
    rng = np.random.default_rng(seed)
    totals, shares = rng.poisson(4, 40), rng.dirichlet(np.full(2 + seed % 5, 0.7), 40)
    table = np.stack([rng.multinomial(totals, shares), totals[:, None] * shares], 2)
    merged = collapsed(table)
    np.testing.assert_allclose(merged.sum((0, 1)), totals.sum())
    np.testing.assert_allclose(*merged.sum(1).T)
    observed, expected = merged.reshape(-1, 2).T
    assert (expected[expected > 0] >= 1).all()
    assert not observed[expected == 0].any()


@pytest.mark.parametrize("rank", [1, 2])
def test_both_forms_of_lz_are_standardised_at_the_true_factors(rank):
    model, _ = fitted(simulate(np.random.default_rng(0), 400, [1, 2] * 3, rank), n_components=rank)
    values = torch.tensor(list(itertools.product(*map(range, [2, 3] * 3)))).double()
    factors, items = values.new_full((len(values), rank), 0.4), Items.of(model)
    masses = (items.indicators(values) * log_probabilities(model.groups[0], factors)).sum(1).exp()
    found = standardised_log_likelihoods(model, values, factors)
    np.testing.assert_allclose(
        [masses @ found, masses @ found.square()], [[0, 0], [1, 1]], atol=1e-7
    )


def test_lz_star_is_that_of_snijders_at_the_maximum_likelihood_estimate():
    model, values = fitted(simulate(np.random.default_rng(0), 400, [1] * 12))
    answers = values[(values.sum(1) > 0) & (values.sum(1) < 12)][:20]
    odds = log_probabilities(model.groups[0], torch.tensor([[0.0], [1.0]]).double()).diff()
    steps, slopes, ability = odds[0, ::2], odds.diff(dim=0)[0, ::2], answers[:, :1] * 0
    for _ in range(30):
        chances = (ability * slopes + steps).sigmoid()
        variances = chances * (1 - chances)
        ability += ((answers - chances) @ slopes / (variances @ slopes**2))[:, None]
    logits = chances.logit()
    adjusted = logits - ((variances * logits) @ slopes / (variances @ slopes**2))[:, None] * slopes
    expected = ((answers - chances) * logits).sum(1) / (variances * adjusted**2).sum(1).sqrt()
    found = standardised_log_likelihoods(model, answers, ability)[:, 1]
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-6)


def with_booklets(table):
    """Each of three booklets lacks a third of the items."""
    blocks = np.arange(table.shape[1] - 1) % 3 == np.arange(len(table))[:, None] % 3
    return pd.concat([table.drop(columns="site").mask(blocks), table["site"]], axis=1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("highest", "gaps", "options"),
    [(1, 0.0, {}), (2, 0.3, {}), (1, "booklets", {"covariates": ["site"]})],
)
def test_true_models_are_rejected_at_about_the_nominal_level(highest, gaps, options):
    """The model is refitted to each sample. The limits are binomial ones of 99.9%."""
    rng, count, of_model, of_items = np.random.default_rng(0), 60, [], []
    for _ in range(count):
        table = simulate(rng, 800, [highest] * 12, gaps=0.0 if gaps == "booklets" else gaps)
        model, values = fitted(with_booklets(table) if gaps == "booklets" else table, **options)
        weights = torch.ones(len(values), dtype=torch.float64)
        of_model.append(m2_test(model, values, weights).indices["p_value"])
        of_items += stats.chi2.sf(*s_x2(model, values, weights)).tolist()
    assert stats.kstest(of_model, "uniform").pvalue > 0.001
    for p_values in of_model, of_items:
        low, high = stats.binom.interval(0.999, len(p_values), 0.05)
        assert low <= np.less(p_values, 0.05).sum() <= high
