"""TableLikelihood and its distribution, against SciPy and against the tables that made the data."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import mixfa
from likelihoods import encoded, every_setting, network_of, random_predictor
from mixfa import DataError, heads, nn
from tables import mixed_table


@every_setting
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_network_learns_each_type_of_column_from_the_others(options, dtype):
    table = mixed_table(4000)
    encoding, values = encoded(table, dtype=dtype)
    network, new = network_of(encoding, values[:3000], **options), values[3000:]
    optimizer = torch.optim.Adam(network.parameters(), 0.005)
    for batch in values[:3000].repeat(4, 1).split(100):
        is_hidden = torch.rand(batch.shape) < 0.3
        distribution = network(batch.masked_fill(is_hidden, torch.nan))
        optimizer.zero_grad()
        distribution.log_prob(batch.masked_fill(~is_hidden, torch.nan)).mean().neg().backward()
        optimizer.step()

    margins = network_of(encoding, values[:3000], **options)[-1]
    baseline = margins(new.new_zeros(margins.n_entries)).column_log_prob(new).mean(0)
    without_each = new.masked_fill(torch.eye(8, dtype=bool)[:, None], torch.nan)
    gains = network(without_each).column_log_prob(new).mean(1).diagonal() - baseline
    assert (gains > 0.05).all(), gains

    distribution = network(values)
    assert isinstance(distribution, torch.distributions.Distribution)
    assert (distribution.batch_shape, distribution.event_shape) == ((4000,), (8,))
    assert distribution.log_prob(values).dtype == dtype
    for cells in (distribution.mode, distribution.best_guess, distribution.sample()):
        rows = encoding.decode(cells, table.index)
        assert rows.dtypes.equals(table.dtypes)
        assert not rows.isna().any(axis=None)


def test_the_terms_are_scipys():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "colour": rng.choice(list("abc"), 200),
            "length": rng.normal(30, 4, 200),
            "reads": rng.negative_binomial(3, 0.2, 200),
            "flag": rng.random(200) < 0.3,
            "width": rng.normal(-2, 0.1, 200),
        }
    )
    encoding, values = encoded(table, {"length": "real", "reads": "count"}, torch.float64)
    likelihood = nn.TableLikelihood(
        encoding,
        values,
        heads={"reads": heads.NegativeBinomialHead},
        heteroscedastic=["length", "reads"],
    )
    predictor = 0.1 * random_predictor(likelihood, 200)
    of = {name: predictor.numpy()[:, at] for name, at in likelihood.overview()["entries"].items()}

    def normal(name, log_variance):
        mean, deviation = table[name].mean(), table[name].std(ddof=0)
        scale = deviation * np.exp(log_variance / 2)
        return stats.norm(mean + deviation * of[name][:, 0], scale).logpdf(table[name])

    margin = np.log(table["colour"].value_counts(normalize=True).sort_index().to_numpy())
    mean = table["reads"].mean() * np.exp(of["reads"][:, 0])
    shape = np.exp(-likelihood.heads[2].log_dispersion.item() - of["reads"][:, 1])
    odds = special.logit(table["flag"].mean()) + of["flag"][:, 0]
    expected = [
        special.log_softmax(margin + of["colour"], 1)[range(200), values[:, 0].long()],
        normal("length", of["length"][:, 1]),
        stats.nbinom(shape, shape / (shape + mean)).logpmf(table["reads"]),
        stats.bernoulli(special.expit(odds)).logpmf(table["flag"]),
        normal("width", 0.0),
    ]
    found = likelihood(predictor).column_log_prob(values).detach()
    # The margin of a count has half a row added, and a noise's entry is squashed a little.
    np.testing.assert_allclose(found, np.stack(expected, 1), rtol=3e-3)
    np.testing.assert_allclose(found[:, [0, 3, 4]], np.stack(expected, 1)[:, [0, 3, 4]], atol=1e-9)


@every_setting
@pytest.mark.parametrize(
    ("batch", "rows"),
    [((), ()), ((), (5,)), ((5,), ()), ((3, 5), (5,)), ((5,), (2, 5)), ((1,), (5,))],
)
def test_shapes_broadcast_as_in_torch(options, batch, rows):
    encoding, values = encoded()
    likelihood = nn.TableLikelihood(encoding, values, **options)
    predictor = random_predictor(likelihood, *batch)
    given = values[: int(np.prod(rows))].view(*rows, -1)
    distribution, shape = likelihood(predictor), torch.broadcast_shapes(batch, rows)
    found = distribution.column_log_prob(given)
    pairs = zip(
        *(x.expand(*shape, -1).reshape(-1, x.shape[-1]) for x in (predictor, given)), strict=True
    )
    one_by_one = torch.cat([likelihood(x[None]).column_log_prob(y[None]) for x, y in pairs])
    torch.testing.assert_close(found, one_by_one.view(*shape, 8), rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(found.sum(-1), distribution.log_prob(given))
    assert not found[given.isnan().expand_as(found)].any()
    assert distribution.sample((2, 4)).shape == (2, 4, *batch, 8)
    assert distribution.expand((7, *batch)).mode.shape == (7, *batch, 8)
    assert distribution.probabilities("size").shape == (*batch, 3)


@every_setting
def test_draws_have_the_probabilities_of_the_levels(options):
    encoding, values = encoded()
    likelihood = nn.TableLikelihood(encoding, values, **options)
    distribution = likelihood(random_predictor(likelihood))
    draws = encoding.decode(distribution.sample((20_000,), generator=torch.manual_seed(0)))
    modes = encoding.decode(distribution.mode[None]).iloc[0]
    for name, levels in encoding.levels.items():
        probabilities = distribution.probabilities(name).detach()
        shares = [(draws[name] == level).mean() for level in levels]
        np.testing.assert_allclose(probabilities, shares, atol=0.012)
        assert modes[name] == levels[probabilities.argmax()]


@every_setting
def test_no_rows_give_no_results(options):
    encoding, values = encoded()
    distribution = network_of(encoding, values, **options)(values[:0])
    assert distribution.log_prob(values[:0]).shape == (0,)
    assert len(encoding.decode(distribution.sample())) == len(distribution.mode) == 0


def test_a_size_factor_recovers_rates_and_dispersions():
    rng = np.random.default_rng(0)
    sizes, rates, dispersions = rng.lognormal(7, 1, 4000), [0.001, 0.05], np.array([0.8, 0.1])
    counts = rng.poisson(
        sizes[:, None] * rates * rng.gamma(1 / dispersions, dispersions, (4000, 2))
    )
    table = pd.DataFrame(counts).assign(age=rng.normal(size=4000))
    encoding, values = encoded(table, {0: "count", 1: "count"})
    likelihood = nn.TableLikelihood(
        encoding,
        values,
        default_heads={"count": heads.NegativeBinomialHead},
        size_factor=torch.tensor(sizes),
    ).requires_grad_(False)
    np.testing.assert_allclose(likelihood.heads[0].intercept.exp(), rates, rtol=0.08)
    np.testing.assert_allclose(likelihood.heads[0].log_dispersion.exp(), dispersions, rtol=0.12)
    guesses = likelihood(torch.zeros(2, 3), torch.tensor([1e4, 1e6])).best_guess
    np.testing.assert_allclose(guesses[:, 1], [500, 50_000], rtol=0.08)
    assert guesses[0, 2] == guesses[1, 2]
    assert likelihood(torch.zeros(3), torch.tensor(0.0)).column_log_prob(torch.zeros(3))[0] > -1e-6
    with pytest.raises(DataError, match="calibrated with a size_factor"):
        likelihood(torch.zeros(2, 3))


def test_a_flexible_head_learns_two_modes_a_heap_and_a_bound_that_a_gaussian_cannot():
    """Group 0 is one sharp peak, and group 1 has two wide ones and a heap at the upper bound."""
    rng = np.random.default_rng(0)
    group, kind = rng.integers(2, size=6000), rng.choice(3, 6000, p=[0.4, 0.4, 0.2])
    parts = stats.norm(0.5, 0.004), stats.beta(2, 12), stats.beta(12, 4)
    peak, low, high = (part.rvs(6000, rng) for part in parts)
    share = np.where(group, np.choose(kind, [low, high, 1.0]), peak)
    mixture = np.where(share == 1, 0.2, 0.4 * (parts[1].pdf(share) + parts[2].pdf(share)))
    truth = np.log(np.where(group, mixture, parts[0].pdf(share)))[3000:].mean()

    encoding, values = encoded(pd.DataFrame({"share": share}), {"share": "real"})
    scores, group = {}, torch.tensor(group)
    for name, options in (
        ("gaussian", {"heteroscedastic": True}),
        ("flexible", {"bounds": {"share": (0, 1)}}),
    ):
        likelihood = nn.TableLikelihood(encoding, values[:3000], **options)
        predictor = torch.zeros(2, likelihood.n_entries, requires_grad=True)
        optimizer = torch.optim.Adam([predictor], 0.1)
        for _ in range(150):
            optimizer.zero_grad()
            likelihood(predictor[group[:3000]]).log_prob(values[:3000]).mean().neg().backward()
            optimizer.step()
        scores[name] = likelihood(predictor[group[3000:]]).log_prob(values[3000:]).mean().item()
    assert truth - 0.06 < scores["flexible"] < truth + 0.01
    draws = likelihood(predictor[1]).sample((20_000,))[:, 0]
    assert (draws.min() >= 0, draws.max()) == (True, 1)
    assert (draws == 1).float().mean() == pytest.approx(0.2, abs=0.02)
    assert ((draws - 0.42).abs() < 0.04).float().mean() < 0.03
    assert likelihood(predictor[1]).log_prob(torch.tensor([1.01])) == -torch.inf


@pytest.mark.parametrize("shift", [-1e3, -8.0, 8.0, 1e3])
@torch.no_grad()
def test_a_bounded_column_stays_normalised_when_the_network_pushes_past_a_bound(shift):
    table = pd.DataFrame({"score": np.random.default_rng(0).integers(3, 18, 500)})
    encoding, values = encoded(table, {"score": "count"})
    likelihood = nn.TableLikelihood(encoding, values, bounds={"score": (1, 20)})
    predictor = 3 * random_predictor(likelihood, 50, 1)
    predictor[..., 0] = shift
    totals = likelihood(predictor).log_prob(torch.arange(30.0)[:, None]).exp().sum(1)
    torch.testing.assert_close(totals, torch.ones(50), rtol=0, atol=2e-3)
    draws = likelihood(predictor).sample((20,))
    assert 1 <= draws.min() <= draws.max() <= 20


def test_each_key_makes_one_group_whose_columns_share_its_term():
    rng = np.random.default_rng(0)
    angles = rng.vonmises(0, 2, (2, 200))
    table = pd.DataFrame(rng.poisson([8, 3, 1], (200, 3))).add_prefix("word_")
    for name, angle in zip(("wind", "wave"), angles, strict=True):
        table[f"{name}_x"], table[f"{name}_y"] = np.cos(angle), np.sin(angle)
    encoding, values = encoded(table, {"word_*": "count", "w*_[xy]": "real"}, torch.float64)
    chosen = {"wind_*": heads.DirectionHead, ("wave_x", "wave_y"): heads.DirectionHead}
    likelihood = nn.TableLikelihood(encoding, values, heads=chosen | {"word_*": "MultinomialHead"})
    distribution = likelihood(torch.zeros(200, likelihood.n_entries))
    terms = distribution.column_log_prob(values).detach()
    natural = likelihood.heads[2].intercept.detach().numpy()
    wave = stats.vonmises(np.hypot(*natural), np.arctan2(natural[1], natural[0]))
    np.testing.assert_allclose(2 * terms[:, 6], wave.logpdf(angles[1]), atol=1e-9)
    torch.testing.assert_close(terms.sum(1), distribution.log_prob(values))
    assert distribution.sample()[:, 3:5].norm(dim=1).allclose(torch.ones(()).double())


class LaplaceHead(heads.Head):
    """A user's head, written in torch's default dtype."""

    fill = 0.0

    def __init__(self, columns):
        super().__init__(columns)
        self.location = torch.nn.Parameter(torch.zeros(len(columns)))
        self.log_noise_variance = torch.nn.Parameter(torch.zeros(len(columns)))

    def calibrate(self, values, weights):
        self.location.copy_(values.nanmedian(0).values)

    def log_prob(self, values, predictor):
        scale = (self.log_noise_variance / 2).exp()
        distance = (values.nan_to_num(self.fill) - self.predict(predictor)).square().sqrt()
        return (-distance / scale - (2 * scale).log()).masked_fill(values.isnan(), 0)

    def predict(self, predictor):
        return self.location + predictor + 1e-3

    def sample(self, predictor, generator=None):
        scale = (self.log_noise_variance / 2).exp()
        return torch.distributions.Laplace(self.predict(predictor), scale).sample()


class CarelessHead(LaplaceHead):
    fill = torch.nan


class GuessingBinaryHead(heads.BinaryHead):
    def log_prob(self, values, predictor):
        right = 0.6 + 0.4 * super().log_prob(torch.ones_like(values), predictor).exp()
        return torch.where(values == 1, right, 1 - right).log().masked_fill(values.isnan(), 0)


def test_a_users_own_heads_are_scored_drawn_from_and_driven():
    encoding, values = encoded()
    own = {"height": LaplaceHead, "smoker": GuessingBinaryHead}
    likelihood = nn.TableLikelihood(encoding, values, heads=own, heteroscedastic=["height"])
    predictor = torch.full((likelihood.n_entries,), -9.0)
    predictor[likelihood.overview()["entries"]["height"]] = torch.tensor([0.0, 1.0])
    distribution = likelihood(predictor)
    expected = stats.laplace(values[:, 0].nanmedian() + 1e-3, np.exp(0.5)).logpdf(values[:, 0])
    found = distribution.column_log_prob(values)[:, 0].detach()
    np.testing.assert_allclose(found, np.nan_to_num(expected), rtol=3e-3)
    assert distribution.mode[1] == 1
    assert distribution.sample((4000,))[:, 1].mean() == pytest.approx(0.6, abs=0.03)


def test_a_subclass_that_changes_the_transform_loses_its_parents_shortcut():
    class LogHead(heads.RealHead):
        warp, unwarp = staticmethod(torch.log), staticmethod(torch.exp)

        def log_slope(self, values):
            return -values.log()

    values = torch.tensor([[0.5], [4.0]]).double()
    found = LogHead([0]).log_prob(values, torch.zeros(2, 1)).detach()
    np.testing.assert_allclose(found, stats.lognorm(1).logpdf(values))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"heads": {"hight": heads.RealHead}}, "Did you mean 'height'"),
        ({"heads": {"region": heads.RealHead}}, "RealHead is for numbers"),
        ({"heads": {"height": heads.RealHead([0])}}, "Give a subclass"),
        ({"heads": {"height": heads.PoissonHead}}, "'height' has .* whole numbers"),
        ({"heads": {"height": CarelessHead}}, "finite gradient"),
        ({"heads": {"visits": heads.MultinomialHead}}, "in one key"),
        ({"heads": {"cost": partial(heads.FlexibleHead, n_bins=1)}}, "n_bins"),
        ({"heads": [heads.RealHead]}, "must be a dict"),
        ({"default_heads": {"height": heads.RealHead}}, "name columns in heads"),
        ({"heteroscedastic": ["region"]}, "no noise"),
        ({"bounds": {"height": (0, 180)}}, "outside its bounds"),
        ({"bounds": {"height": (0, 300)}, "heads": {"height": heads.RealHead}}, "cannot keep to"),
        ({"size_factor": torch.ones(300)}, "No head takes a size_factor"),
        ({"size_factor": torch.zeros(300), "heads": {"visits": heads.PoissonHead}}, "positive"),
        ({"size_factor": torch.ones(300, 1), "heads": {"visits": heads.PoissonHead}}, "each row"),
        ({"sample_weight": np.ones(3)}, "one weight for each row"),
    ],
)
def test_a_bad_argument_is_refused_with_its_fix(options, message):
    with pytest.raises(DataError, match=message):
        nn.TableLikelihood(*encoded(), **options)


@pytest.mark.parametrize("part", [nn.TableLikelihood, partial(nn.TableEmbedding, embedding_dim=4)])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda values: mixed_table(), "encoding.encode"),
        (lambda values: values[:, 1:], "8 modelled columns"),
        (lambda values: values.bfloat16(), "autocast"),
        (lambda values: values - values.nanmean(0), "'smoker'.* positions of its levels"),
        (lambda values: values.index_fill(1, torch.tensor(2), torch.nan), "'cost' has no cell"),
        (lambda values: values.index_fill(1, torch.tensor(0), torch.inf), "'height'.* infinite"),
    ],
)
def test_values_that_are_not_of_the_encoding_are_refused(part, change, message):
    encoding, values = encoded()
    with pytest.raises(DataError, match=message):
        part(encoding, change(values))


def test_misuse_in_a_step_is_refused():
    encoding, values = encoded()
    network = network_of(encoding, values)
    with pytest.raises(DataError, match="n_entries outputs"):
        network[-1](torch.zeros(5, 8))
    with pytest.raises(DataError, match="no levels"):
        network(values).probabilities("height")
    with pytest.raises(DataError, match="Flatten"):
        encoding.decode(network(values).sample((2,)))
    with pytest.raises(DataError, match="bf16-mixed"):
        network.bfloat16()(values)


def test_a_column_that_float32_blurs_is_named():
    table = pd.DataFrame({"time": 1.7e9 + np.random.default_rng(0).normal(0, 300, 100)})
    with pytest.warns(mixfa.DataWarning, match="'time'.* Subtract a constant"):
        nn.TableLikelihood(*encoded(table, {"time": "real"}))


@pytest.mark.parametrize("kind", ["count", "positive"])
@pytest.mark.parametrize("share", [0.004, 0.06, 0.6])
def test_a_predictor_of_zero_gives_the_margin_of_a_column_of_mostly_zeros(kind, share):
    rng = np.random.default_rng(0)
    cells = {"small": 1 + rng.poisson(0.3, 5000), "large": rng.gamma(4, 500, 5000).round()}
    table = pd.DataFrame(cells).mul(rng.random(5000) < share, axis=0)
    encoding, values = encoded(table, {"*": kind})
    margins = nn.TableLikelihood(encoding, values)(torch.zeros(2))
    draws = margins.sample((200_000,), generator=torch.manual_seed(0))
    np.testing.assert_allclose((draws > 0).float().mean(0), (table > 0).mean(), rtol=0.15)
    np.testing.assert_allclose(draws.mean(0), table.mean(), rtol=0.25)


def test_a_column_that_is_constant_in_the_rows_is_refused_unless_it_is_a_count():
    encoding, values = encoded()
    with pytest.raises(DataError, match="'height' has only one value"):
        nn.TableLikelihood(encoding, values.index_fill(1, torch.tensor(0), 0.1))
    for count in (0.0, 3.0):
        likelihood = nn.TableLikelihood(encoding, values.index_fill(1, torch.tensor(4), count))
        other = values.index_fill(1, torch.tensor(4), count + 1)
        assert likelihood(torch.zeros(likelihood.n_entries)).column_log_prob(other)[0, 4] > -12


def test_a_part_without_values_runs_only_once_it_is_loaded():
    encoding, values = encoded()
    fitted = network_of(encoding, values)
    for index, empty in (
        (0, nn.TableEmbedding(encoding, None, 64)),
        (-1, nn.TableLikelihood(encoding, None)),
    ):
        given = fitted[:index](values)
        with pytest.raises(DataError, match="values=None"):
            empty(given)
        empty.load_state_dict(fitted[index].state_dict())
        empty(given)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_it_works_with_torchs_mixtures_and_per_row_gradients():
    encoding, values = encoded()
    likelihood = nn.TableLikelihood(encoding, values)
    predictor, rows = random_predictor(likelihood, 4), values[:4]
    classes = torch.distributions.Categorical(torch.ones(4))
    mixture = torch.distributions.MixtureSameFamily(classes, likelihood(predictor))
    expected = likelihood(predictor).log_prob(values[:, None]).logsumexp(1) - np.log(4)
    torch.testing.assert_close(mixture.log_prob(values), expected)

    gradient = torch.func.grad(lambda own, cells: likelihood(own).log_prob(cells).sum())
    torch.testing.assert_close(torch.vmap(gradient)(predictor, rows), gradient(predictor, rows))
