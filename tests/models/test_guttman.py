import itertools

import numpy as np
import pytest
import torch

from mixfa.distributions import Grassmann
from mixfa.models.grassmann.guttman import GuttmanScale, fit_guttman_scales, guttman_factors
from mixfa.models.grassmann.model import GrassmannModule, dominant_factors, dominant_odds
from mixfa.models.grassmann.objective import BinaryObjective, MixedObjective
from mixfa.models.grassmann.starts import starting_points


def random_scales(sizes, seed):
    """Independent scales over shuffled columns, of which about half are reversed."""
    rng, scales = np.random.default_rng(seed), []
    for columns in np.split(rng.permutation(sum(sizes)), np.cumsum(sizes)[:-1]):
        rates = rng.uniform([[0.85], [0.03]], [[0.97], [0.15]], (2, len(columns)))
        rates = np.where(rng.random(len(columns)) < 0.5, rates, 1 - rates)
        cuts = rng.dirichlet(np.full(len(columns) + 1, 10))
        scales.append(GuttmanScale(*map(torch.tensor, (columns, cuts, rates)), 0.0))
    return scales


def probability(scales, row):
    """By the model's definition, as a sum over each scale's cut."""
    total = 1.0
    for columns, cuts, rates, _ in scales:
        cells, terms = np.asarray(row)[columns.numpy()], []
        for k, share in enumerate(cuts.tolist()):
            ones = np.concatenate([rates[0, :k].numpy(), rates[1, k:].numpy()])
            terms.append(share * np.nanprod(np.abs(1 - cells - ones)))
        total *= sum(terms)
    return total


def as_grassmann(scales):
    b, c = guttman_factors(scales)
    return Grassmann(c @ torch.linalg.inv(b + c))


def rows_with_gaps(scales, count):
    generator = torch.Generator().manual_seed(0)
    rows = as_grassmann(scales).sample((count,), generator)
    return rows.masked_fill(torch.rand(rows.shape, generator=generator) < 0.1, torch.nan)


@pytest.mark.parametrize("sizes", [(1,), (2,), (6,), (3, 1, 3)])
def test_the_matrix_has_the_probabilities_of_the_scales(sizes):
    scales = random_scales(sizes, seed=sum(sizes))
    states = list(itertools.product([0.0, 1.0], repeat=sum(sizes)))
    result = as_grassmann(scales).log_prob(torch.tensor(states)).exp()
    np.testing.assert_allclose(result, [probability(scales, x) for x in states], rtol=1e-9)


def test_the_likelihood_marginalises_gaps_and_counts_weights_as_repeats():
    rows = rows_with_gaps(random_scales((5,), seed=0), 200)
    repeats = torch.arange(200) % 3 + 1
    scales = fit_guttman_scales(rows, repeats.double())[0]
    expected = np.average([np.log(probability(scales, row)) for row in rows], weights=repeats)
    assert sum(scale.log_likelihood for scale in scales) == pytest.approx(expected)
    repeated = rows.repeat_interleave(repeats, 0)
    twin = fit_guttman_scales(repeated, repeated.new_ones(len(repeated)))[0]
    np.testing.assert_allclose(guttman_factors(twin), guttman_factors(scales), atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_the_blocks_of_a_table_with_two_dimensions_are_found(seed):
    truth = random_scales((6, 5), seed)
    rows = rows_with_gaps(truth, 2000)
    scales = fit_guttman_scales(rows, rows.new_ones(len(rows)))[0]
    found, expected = ({frozenset(s.columns.tolist()) for s in part} for part in (scales, truth))
    assert found == expected
    true_score = float(as_grassmann(truth).log_prob(rows).mean())
    assert sum(scale.log_likelihood for scale in scales) > true_score - 0.03


@pytest.mark.parametrize("slack", [0.5, 1e-3, 1e-6])
def test_dominant_factors_survive_the_round_trip_through_weights_and_a_point(slack):
    factors = guttman_factors(random_scales((4, 3), seed=0))
    factors = factors * (1 - slack * (1 - torch.eye(7).double()))
    module = GrassmannModule([True] * 7, dominant=True)
    objective = BinaryObjective(module, 1.0)
    point = objective.pack(module.weights()._replace(odds=dominant_odds(factors)))
    result = torch.stack(dominant_factors(objective.unpack(point).odds))
    np.testing.assert_allclose(result, factors, atol=1e-10)


@pytest.mark.parametrize("dominant", [True, False])
@pytest.mark.parametrize("n_real", [0, 1])
def test_starts_ignore_the_order_of_rows_and_the_names_of_levels(dominant, n_real):
    rows = rows_with_gaps(random_scales((6,), seed=1), 300)
    rows[:, 0] = (rows[:, 1:].nansum(1).argsort().argsort() < 150).double()  # no majority level
    rows = torch.cat([rows, (torch.arange(300.0) % 4)[:, None].expand(-1, n_real)], 1)
    recoded = rows.flip(0)
    recoded[:, [0, 3]] = 1 - recoded[:, [0, 3]]

    def starts(values):
        module = GrassmannModule([True] * 6 + [False] * n_real, dominant)
        weights = values.new_ones(len(values))
        module.calibrate(values, weights)
        objective = (MixedObjective if n_real else BinaryObjective)(module, 300.0)
        return starting_points(objective, values, weights, 4, torch.Generator().manual_seed(0))

    assert len(starts(rows)) > 4
    np.testing.assert_allclose(starts(recoded), starts(rows), atol=1e-8)


def test_the_points_of_a_checkpoint_without_coordinates_are_the_weights():
    module = GrassmannModule([True] * 3, dominant=True)
    objective = BinaryObjective(module, 10.0, {})
    point = torch.linspace(-1, 1, module.odds.numel(), dtype=torch.float64)
    assert not torch.equal(objective.unpack(point).odds.flatten(), point)
    objective.load_state_dict(
        {k: v for k, v in objective.state_dict().items() if k != "is_coupling"}
    )
    assert torch.equal(objective.unpack(point).odds.flatten(), point)
