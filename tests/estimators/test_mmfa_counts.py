"""MMFA's negative binomial columns, whose dispersions are learnt with the factors."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import mixfa
from mixfa.heads import NegativeBinomialHead
from mixfa.models.mmfa.dispersion import has_dispersion, update_dispersion

GENES = {"gene*": "negative binomial"}


def simulate(rows, columns, dispersion, rank=2):
    """Counts whose means run from 0.3 to 1e6, and their log-means."""
    rng = np.random.default_rng(0)
    log_mean = rng.normal(size=(rows, rank)) @ rng.normal(0, 0.6, (rank, columns))
    log_mean += np.linspace(np.log(0.3), np.log(1e6), columns)
    counts = rng.poisson(rng.gamma(1 / dispersion, dispersion * np.exp(log_mean)))
    return pd.DataFrame(counts).add_prefix("gene"), log_mean


def log_dispersions(model):
    return model.module_.heads["negative binomial"].log_dispersion.numpy(force=True)


@pytest.fixture(scope="module")
def fitted():
    table = simulate(300, 6, 0.3, rank=1)[0]
    table = table.mask(np.random.default_rng(1).random(table.shape) < 0.1)
    return mixfa.MMFA(1, modalities=GENES, random_state=0).fit(table), table


def test_dispersions_are_those_given_the_factors():
    truth = np.random.default_rng(1).normal(-2, 0.7, 40)
    table, log_mean = simulate(150, 40, np.exp(truth))
    model = mixfa.MMFA(2, modalities=GENES, random_state=0).fit(table)
    # From 150 large counts, log α has a standard error of √(2 / 150) = 0.12.
    errors = (log_dispersions(model) - truth)[log_mean.mean(0) > 4]
    assert abs(errors.mean()) < 0.07
    assert errors.std() < 0.18


def test_the_dispersions_of_few_rows_count_the_fitted_parameters():
    model = mixfa.MMFA(2, modalities=GENES, random_state=0).fit(simulate(12, 150, 0.1)[0])
    # Maximum likelihood would be too low by log(9 / 12) = −0.29.
    assert log_dispersions(model).mean() == pytest.approx(np.log(0.1), abs=0.15)


def test_poisson_counts_converge_to_no_dispersion():
    table = simulate(60, 30, 1e-12)[0].iloc[:, :15]
    model = mixfa.MMFA(2, modalities=GENES, random_state=0).fit(table)
    assert np.exp(log_dispersions(model)).max() < 0.01


def test_a_marker_is_predicted_in_its_cluster():
    rng = np.random.default_rng(0)
    is_on = np.arange(200) < 20
    means = np.where(is_on[:, None] & (np.arange(20) < 10), 40.0, np.repeat([0.1, 2.0], 10))
    table = pd.DataFrame(rng.negative_binomial(5, 5 / (5 + means))).add_prefix("gene")
    model = mixfa.MMFA(1, modalities=GENES, random_state=0).fit(table)
    imputed = model.impute(table.assign(gene0=np.nan))["gene0"]
    assert imputed[is_on].mean() == pytest.approx(table["gene0"][is_on].mean(), rel=0.2)
    assert imputed[~is_on].max() <= 1


def test_a_few_strong_markers_get_a_factor():
    table, rng = simulate(100, 60, 0.1)[0], np.random.default_rng(1)
    means = np.where(np.arange(100) < 10, 1000.0, 0.1)[:, None]
    table.iloc[:, :10] = rng.negative_binomial(10, 10 / (10 + means), (100, 10))
    model = mixfa.MMFA(4, modalities=GENES, views={"rna": ["gene*"]}, tol=1e-3, random_state=0)
    # Without that factor the markers' dispersions would be near 30.
    assert np.exp(log_dispersions(model.fit(table))[:10]).max() < 0.5


def test_the_likelihood_is_scipys_integral(fitted):
    model, table = fitted
    module, counts = model.module_, table[:20].to_numpy()
    nodes = np.linspace(-6, 6, 2001)
    slope, offset = module.loadings.numpy(force=True).T[[0, -1]]
    intercept = module.heads["negative binomial"].intercept.numpy(force=True)
    mean, shape = (
        np.exp(intercept + offset + nodes[:, None] * slope),
        np.exp(-log_dispersions(model)),
    )
    cells = stats.nbinom.logpmf(counts[:, None], shape, shape / (shape + mean))
    prior = stats.norm(module.score_mean.item(), module.score_covariance.sqrt().item())
    expected = special.logsumexp(np.nansum(cells, 2) + prior.logpdf(nodes), 1, b=0.006)
    np.testing.assert_allclose(model.score_samples(table[:20]), expected, atol=0.02)


def test_samples_have_the_tables_spread_after_loading(fitted, tmp_path):
    model, table = fitted
    model.save(tmp_path / "model.safetensors")
    loaded = mixfa.load(tmp_path / "model.safetensors")
    np.testing.assert_array_equal(loaded.score_samples(table), model.score_samples(table))
    drawn, logs = np.log1p(loaded.sample(3000, random_state=0).astype(float)), np.log1p(table)
    np.testing.assert_allclose(drawn.mean(), logs.mean(), atol=0.1)
    np.testing.assert_allclose(drawn.std(), logs.std(), rtol=0.15)


def test_fine_tuning_moves_the_dispersions_unless_the_heads_are_frozen(fitted):
    model, noisier = fitted[0], simulate(300, 6, 1.5, rank=1)[0]
    frozen = copy.deepcopy(model).finetune(noisier, freeze=["heads"], prior_rows=0)
    np.testing.assert_array_equal(log_dispersions(frozen), log_dispersions(model))
    tuned = copy.deepcopy(model).finetune(noisier, prior_rows=0)
    # One column all but defines the factor, so the data hardly determine its dispersion.
    assert np.median(log_dispersions(tuned)) == pytest.approx(np.log(1.5), abs=0.2)


def test_fine_tuning_follows_a_deeper_sequencing():
    table, log_mean = simulate(80, 40, 0.05, rank=3)
    model = mixfa.MMFA(3, modalities=GENES, views={"rna": ["gene*"]}, tol=1e-3, random_state=0)
    model.fit(table)
    counts = np.random.default_rng(1).negative_binomial(20, 20 / (20 + 20 * np.exp(log_mean)))
    model.finetune(pd.DataFrame(counts, columns=table.columns), prior_rows=0)
    assert log_dispersions(model).mean() == pytest.approx(np.log(0.05), abs=0.2)


@torch.no_grad()
def test_the_step_is_newtons_in_the_dispersions_and_their_centre():
    head = NegativeBinomialHead(range(4))
    logs = torch.tensor([-1.0, -0.8, -1.3, -1.1]).double()
    head.log_dispersion.copy_(logs)
    score, information = torch.tensor([[-0.5, -0.1, -2.0, -0.3], [3.0, 0.1, 20.0, 1.0]]).double()
    centring, is_free = torch.eye(4).double() - 0.25, torch.arange(4) < 3
    update_dispersion(head, score, information, 0 * score, 1 + 0 * score, ~is_free, damping=1.0)
    hessian, gradient = information.diag() + centring, score - centring @ logs
    logs[:3] += torch.linalg.solve(hessian[:3, :3], gradient[:3])
    torch.testing.assert_close(head.log_dispersion.data, logs)


def test_a_subclass_with_another_likelihood_keeps_its_calibrated_dispersion():
    class Shifted(NegativeBinomialHead):
        def terms(self, values, linked):
            return super().terms(values + 1, linked)

    assert has_dispersion(NegativeBinomialHead([0]))
    assert not has_dispersion(Shifted([0]))
