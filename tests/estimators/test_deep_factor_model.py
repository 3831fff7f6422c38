"""The deep factor model against quadrature, closed forms, the exact fit and simulated truths."""

import copy
import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.stats import multivariate_normal, ortho_group
from torch import nn

import mixfa

SMALL = {"hidden_size": 32, "n_blocks": 1, "tol": 0.003, "random_state": 0}
LOADINGS = np.kron(np.eye(2), [[0.8], [0.7], [0.6], [0.5]])


def responses(n_rows=6000, seed=0):
    rng = np.random.default_rng(seed)
    factors = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], n_rows)
    noise = rng.standard_normal((n_rows, 8)) * np.sqrt(1 - (LOADINGS**2).sum(1))
    return pd.DataFrame(factors @ LOADINGS.T + noise).add_prefix("q")


def items():
    table = responses().apply(lambda cells: np.digitize(cells, [-0.8, 0, 0.9]))
    return table.mask(np.random.default_rng(1).random(table.shape) < 0.1)


def mean_correlation(scores, sources):
    count = sources.shape[1]
    correlations = np.abs(np.corrcoef(sources.T, scores.T)[:count, count:])
    return correlations[linear_sum_assignment(-correlations)].mean()


@pytest.mark.parametrize(
    "item_model", ["partial_credit", pytest.param("probit", marks=pytest.mark.long)]
)
def test_a_linear_decoder_gives_the_exact_fit(item_model):
    table, shared = items(), {"rotation": "oblimin", "item_model": item_model, "random_state": 0}
    shared["types"] = {"q*": "ordinal"}
    exact = mixfa.MixedFactorAnalysis(2, prior="normal", n_init=1, **shared).fit(table)
    model = mixfa.DeepFactorModel(2, decoder="linear", **shared).fit(table)
    found = model.standardised_loadings_.to_numpy()
    order = linear_sum_assignment(-exact.standardised_loadings_.to_numpy().T @ found)[1]
    np.testing.assert_allclose(found[:, order], exact.standardised_loadings_, atol=0.03)
    np.testing.assert_allclose(
        model.loadings_.iloc[:, order], exact.loadings_, rtol=0.08, atol=0.05
    )
    np.testing.assert_allclose(model.factor_correlation_, exact.factor_correlation_, atol=0.03)
    assert model.score(table) == pytest.approx(exact.score(table), abs=0.01)
    errors = model.transform(table).to_numpy()[:, order] - exact.transform(table).to_numpy()
    assert np.sqrt(np.mean(errors**2)) < 0.12  # the posterior's own deviation is 0.5


def test_the_reliability_of_rotated_factors_is_that_of_the_gaussian_posterior():
    """Cov(z | x) = (Φ⁻¹ + ΛᵀΛ)⁻¹, for loadings in noise deviations and unit variances.

    One factor is measured far more precisely, so the principal axes' errors are correlated.
    """
    rng = np.random.default_rng(0)
    loadings = np.array([[0.97, 0]] * 2 + [[0.5, 0]] + [[0, 0.6]] * 5)
    factors = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], 5000)
    noise = rng.standard_normal((5000, 8)) * np.sqrt(1 - (loadings**2).sum(1))
    model = mixfa.DeepFactorModel(2, decoder="linear", rotation="oblimin", random_state=0)
    model.fit(pd.DataFrame(factors @ loadings.T + noise).add_prefix("q"))
    precision = np.linalg.inv(model.factor_correlation_) + model.loadings_.T @ model.loadings_
    np.testing.assert_allclose(model.reliability_, 1 - np.diag(np.linalg.inv(precision)), atol=0.02)


@pytest.fixture(scope="module")
def model():
    return mixfa.DeepFactorModel(decoder="linear", random_state=0).fit(responses())


class TestGaussianColumns:
    def moments(self, model):
        readout = model.module_.decoder.readout
        (head,) = readout.likelihood.heads
        slopes = (readout.linear.weight * head.scale[:, None]).detach().numpy()
        noise = (head.log_noise_variance.exp() * head.scale**2).detach().numpy()
        mean = (head.centre + head.scale * head.intercept).detach().numpy()
        return mean, slopes @ slopes.T + np.diag(noise)

    def test_auto_finds_the_rank(self, model):
        assert (model.n_components_, model.collapsed_) == (2, [])

    def test_the_estimate_is_the_closed_form_and_its_error_is_reported(self, model):
        rows = responses(300, seed=1)
        errors = model.score_samples(rows) - multivariate_normal(*self.moments(model)).logpdf(rows)
        assert np.abs(errors).mean() < 0.03
        assert model.log_likelihood_error_ == pytest.approx(-errors.mean(), abs=0.01)

    def test_gaps_that_the_fit_never_saw_get_the_conditional_mean(self, model):
        rows, (mean, covariance) = responses(200, seed=1), self.moments(model)
        filled = model.impute(rows.assign(q0=np.nan, q1=np.nan, q2=np.nan))["q0"]
        slopes = np.linalg.solve(covariance[3:, 3:], covariance[3:, 0])
        expected = mean[0] + (rows.iloc[:, 3:] - mean[3:]) @ slopes
        assert (filled - expected).abs().mean() < 0.03

    def test_a_short_form_gets_its_posterior_means(self, model):
        rows, (mean, covariance) = responses(200, seed=1), self.moments(model)
        readout = model.module_.decoder.readout
        slopes = (
            (readout.linear.weight * readout.likelihood.heads[0].scale[:, None]).detach().numpy()
        )
        expected = (rows.to_numpy()[:, :2] - mean[:2]) @ np.linalg.solve(
            covariance[:2, :2], slopes[:2]
        )
        found = model.transform(rows[["q0", "q1"]].reindex(columns=rows.columns))
        assert np.abs(found - expected @ model._axes.numpy()).mean(axis=None) < 0.05

    def test_a_poor_encoder_shows_in_the_error(self, model):
        from mixfa.models.deep.diagnostics import likelihood_error

        network, values = copy.deepcopy(model.module_), model.encode(responses(200, seed=1))
        network.encoder.linear.bias.data[:2] += 5
        network.n_draws = 16
        with torch.no_grad():
            lost = model.module_.log_prob(values).mean() - network.log_prob(values).mean()
            error = likelihood_error(network, values, torch.ones(200).double())
        assert 0.1 < error == pytest.approx(float(lost), rel=0.5)


def test_a_frozen_decoder_keeps_its_axes_when_a_column_is_added(model):
    rows = responses(500, seed=2)
    rows["new"] = -rows.iloc[:, 4:].sum(axis=1) + np.random.default_rng(0).normal(size=500)
    tuned = (
        copy.deepcopy(model).set_params(tol=0.1).finetune(rows, ["decoder"], types={"new": "real"})
    )
    pd.testing.assert_frame_equal(tuned.loadings_[:8], model.loadings_)
    assert tuned.loadings_.loc["new"].abs().max() > 0.5


@pytest.mark.long
def test_items_of_unequal_difficulty_have_one_factor_whatever_the_rotation():
    rng = np.random.default_rng(0)
    logits = 1.8 * (rng.standard_normal((4000, 1)) - np.linspace(-2, 2, 60))
    table = pd.DataFrame(rng.logistic(size=logits.shape) < logits)
    arguments = {"decoder": "linear", "rotation": "varimax", "random_state": 0}
    assert mixfa.DeepFactorModel(**arguments).fit(table).n_components_ == 1
    with pytest.warns(mixfa.IdentifiabilityWarning, match="collapsed"):
        mixfa.DeepFactorModel(2, **arguments).fit(table)


def test_more_loadings_than_correlations_get_a_warning():
    with pytest.warns(mixfa.IdentifiabilityWarning, match="too few correlations"):
        mixfa.DeepFactorModel(1, decoder="linear", tol=1).fit(responses(300).iloc[:, :2])


class TestNeuralDecoder:
    def test_probabilities_match_quadrature_and_sum_to_one(self):
        table = (responses(3000).iloc[:, :4] > 0).astype(int)
        model = mixfa.DeepFactorModel(1, **SMALL).fit(table)
        rows = pd.DataFrame(itertools.product([0, 1], repeat=4), columns=table.columns)
        network, grid = model.module_, torch.linspace(-12, 12, 4001).double()[:, None, None]
        mixture = torch.distributions.MixtureSameFamily(
            torch.distributions.Categorical(logits=network.prior.logits),
            torch.distributions.Normal(
                network.prior.mean[:, 0], network.prior.log_scale[:, 0].exp()
            ),
        )
        with torch.no_grad():
            given = network.decoder(grid, torch.empty(1, 0)).log_prob(model.encode(rows))
            exact = (given + mixture.log_prob(grid[:, 0])).exp().sum(0) * 0.006
        assert float(exact.sum()) == pytest.approx(1, abs=1e-6)
        np.testing.assert_allclose(np.exp(model.score_samples(rows)), exact, rtol=0.03)

    @pytest.mark.long
    def test_it_follows_a_ring_that_no_linear_model_can(self):
        rng = np.random.default_rng(0)
        angle = rng.uniform(0, 2 * np.pi, 3000)
        ring = pd.DataFrame(np.c_[np.cos(angle), np.sin(angle)] + rng.normal(0, 0.05, (3000, 2)))
        radii = np.hypot(
            *mixfa.DeepFactorModel(tol=3e-4, random_state=0).fit(ring).sample(2000).to_numpy().T
        )
        assert np.mean(np.abs(radii - 1) < 0.15) > 0.9  # a Gaussian has 0.22 there

    def test_surplus_factors_are_reported_as_collapsed(self):
        with pytest.warns(mixfa.IdentifiabilityWarning, match="of the 6 factors collapsed"):
            model = mixfa.DeepFactorModel(6, prior="normal", **SMALL).fit(
                responses(3000).iloc[:, :4]
            )
        spread = model.transform(responses(500, 1).iloc[:, :4]).std()
        assert spread[model.collapsed_].max() < 0.3 < spread.max()
        with pytest.raises(AttributeError, match="decoder='linear'"):
            model.loadings_  # noqa: B018


class TestOwnModules:
    def modules(self, width=8):
        decoder = nn.Sequential(nn.Linear(2, width), nn.BatchNorm1d(width), nn.Tanh())
        return {"decoder": decoder, "encoder": nn.Sequential(nn.Linear(12, 6), nn.ReLU())}

    def test_copies_are_trained_and_the_file_opens_with_new_ones(self, tmp_path):
        modules, table = self.modules(), responses(1000)
        before = copy.deepcopy(modules["decoder"].state_dict())
        model = mixfa.DeepFactorModel(2, **modules, tol=0.1, random_state=0).fit(table)
        torch.testing.assert_close(modules["decoder"].state_dict(), before)
        assert model.module_.decoder.body[1].running_mean.any()
        tuned = copy.deepcopy(model).finetune(table + 1, ["decoder"])
        torch.testing.assert_close(*(x.module_.decoder.state_dict() for x in (tuned, model)))
        model.save(path := tmp_path / "model.safetensors")
        loaded = mixfa.load(path, **self.modules())
        np.testing.assert_array_equal(
            loaded.score_samples(table[:9]), model.score_samples(table[:9])
        )
        with pytest.raises(mixfa.DataError, match=r"load\(path, decoder=Sequential"):
            mixfa.load(path)
        with pytest.raises(mixfa.DataError, match="as they were"):
            mixfa.load(path, **self.modules(width=9))

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            ({"n_components": 3, "decoder": nn.Linear(2, 4)}, r"shape \(rows, 3\)"),
            ({"decoder": nn.Linear(2, 4)}, "Set n_components"),
            ({"decoder": nn.Linear}, "instance"),
            ({"rotation": "varimax"}, "decoder='linear'"),
            ({"segment": "q0", "prior": "mixture"}, "Leave prior out"),
            ({"segment": "q0", "covariates": ["q0"]}, "both"),
        ],
    )
    def test_what_cannot_work_is_refused(self, arguments, message):
        with pytest.raises(mixfa.DataError, match=message):
            mixfa.DeepFactorModel(**arguments).fit(responses(50))


class TestSegments:
    def mixed(self):
        rng, segments = np.random.default_rng(0), np.arange(20).repeat(400)
        sources = rng.standard_normal((8000, 3)) * rng.uniform(0.1, 3, (20, 3))[segments]
        cells = sources
        for _ in range(2):
            cells = np.maximum(cells, 0.2 * cells) @ ortho_group.rvs(3, random_state=rng)
        return pd.DataFrame(cells).add_prefix("x").assign(site=segments), sources

    @pytest.mark.long
    def test_they_identify_sources_that_were_mixed_nonlinearly(self):
        table, sources = self.mixed()
        shuffled = table.assign(site=np.random.default_rng(0).permutation(table["site"]))
        true, control = (
            mean_correlation(
                mixfa.DeepFactorModel(3, segment="site", random_state=0).fit_transform(x), sources
            )
            for x in (table, shuffled)
        )
        assert true > 0.9 > control + 0.05

    def test_a_missing_segment_is_averaged_over_and_can_be_predicted(self):
        table = self.mixed()[0].assign(site=lambda rows: rows["site"] % 3)
        model = mixfa.DeepFactorModel(3, segment="site", n_draws=1024, **SMALL | {"tol": 0.1})
        rows, shares = table[::400], table["site"].value_counts(normalize=True).sort_index()
        model.fit(table)
        joint = (
            np.exp([model.score_samples(rows.assign(site=x)) for x in range(3)]).T * shares.values
        )
        np.testing.assert_allclose(
            np.exp(model.score_samples(rows.assign(site=None))), joint.sum(1), rtol=0.1
        )
        np.testing.assert_allclose(
            model.predict_column(rows, "site"), joint / joint.sum(1)[:, None]
        )
        assert (
            model.sample(5000)["site"].value_counts(normalize=True).sub(shares).abs().max() < 0.03
        )

    def test_discrete_columns_get_no_claim_of_identifiability(self):
        table = items()[:300].assign(site=np.arange(300) % 5)
        with pytest.warns(mixfa.IdentifiabilityWarning, match="only from continuous"):
            mixfa.DeepFactorModel(1, segment="site", **SMALL | {"tol": 1}).fit(table)

    def test_the_correlated_proposal_is_a_multivariate_normal(self):
        from mixfa.models.deep.networks import Proposal

        generator = torch.Generator().manual_seed(0)
        mean, log_scale, entries, noise = (
            torch.randn(shape, generator=generator).double()
            for shape in ((5, 3), (5, 3), (5, 3, 3), (7, 5, 3))
        )
        proposal = Proposal(mean, log_scale, entries.tril(-1) + torch.eye(3))
        normal = torch.distributions.MultivariateNormal(
            mean, scale_tril=log_scale.exp()[..., None] * proposal.shear
        )
        draws = proposal.draw(noise)
        torch.testing.assert_close(proposal.log_prob(draws), normal.log_prob(draws))
        torch.testing.assert_close(proposal.log_prob_of_noise(noise), normal.log_prob(draws))
