"""Copying parts into wider ones, and taking one column out of them."""

import numpy as np
import pandas as pd
import pytest
import torch

import mixfa
from mixfa import nn
from mixfa.heads import FlexibleHead
from mixfa.heads.discrete import FreeOrdinalHead
from mixfa.nn.layers import Readout

FLEXIBLE = {"real": FlexibleHead, "count": FlexibleHead, "ordinal": FreeOrdinalHead}


def table_of(grades, seed):
    rng = np.random.default_rng(seed)
    numbers = {"x": rng.normal(seed, 1, 300), "n": rng.poisson(20, 300), "y": rng.normal(size=300)}
    levels = {"grade": grades, "colour": ["b", "c", "d"], "flag": [0, 1]}
    return pd.DataFrame(numbers | {name: rng.choice(own, 300) for name, own in levels.items()})


def parts(table, heads, is_trained):
    encoding = nn.TableEncoding.learn(table, {"grade": "ordinal", "n": "count"})
    values = encoding.encode(table)
    with torch.random.fork_rng():
        torch.manual_seed(len(table.columns) + is_trained)
        embedding = nn.TableEmbedding(encoding, values, 8)
    readout = Readout(8, nn.TableLikelihood(encoding, values, default_heads=heads)).double()
    generator = torch.Generator().manual_seed(0)
    for parameter in [*embedding.parameters(), *readout.parameters()] * is_trained:
        parameter.data += 0.2 * torch.randn(parameter.shape, generator=generator)
    return embedding, readout, values


@pytest.mark.parametrize("heads", [None, FLEXIBLE], ids=["default", "flexible"])
def test_a_wider_network_starts_with_the_fitted_ones_predictions(heads):
    old, new = table_of([1, 3, 4], 0), table_of([1, 2, 3, 4], 1)
    new = new.iloc[:, ::-1].assign(added=np.arange(300.0) % 7.3)
    embedding, readout, values = parts(old, heads, True)
    wider, wider_readout, _ = parts(new, heads, False)
    wider.warm_start(embedding), wider_readout.warm_start(readout)
    moved = wider.encoding.encode(old.assign(added=3.0))
    torch.testing.assert_close(wider(moved), embedding(values))
    before, after = readout(embedding(values)), wider_readout(wider(moved))
    kept, places = [0, 1, 2, 4, 5], [5, 4, 3, 1, 0]
    torch.testing.assert_close(
        after.column_log_prob(moved)[:, places], before.column_log_prob(values)[:, kept]
    )
    if heads:  # each level has its own entry, so the old ones keep their odds
        shares = after.probabilities("grade")[:, [0, 2, 3]]
        torch.testing.assert_close(
            shares / shares.sum(1, keepdim=True), before.probabilities("grade")
        )


@pytest.mark.parametrize("heads", [None, FLEXIBLE], ids=["default", "flexible"])
def test_one_columns_readout_is_its_part_of_the_whole(heads):
    embedding, readout, values = parts(table_of([1, 2, 3], 0), heads, True)
    whole = readout(features := embedding(values))
    for column in range(values.shape[1]):
        own = readout.of_column(column)(features)
        torch.testing.assert_close(
            own.log_prob(values[:, [column]]), whole.column_log_prob(values)[:, column]
        )
        torch.testing.assert_close(own.best_guess[:, 0], whole.best_guess[:, column])


def test_a_flexible_heads_summary_is_the_mean_of_its_draws():
    embedding, readout, values = parts(table_of([1, 2, 3], 0)[["x", "grade", "n"]], FLEXIBLE, True)
    mixture = readout(embedding(values).view(100, 3, 8))
    draws = mixture.sample((600,), generator=torch.Generator().manual_seed(0)).flatten(0, 1)
    errors = (mixture._summarise() - draws.mean(0))[:, 0].abs() / draws.std(0)[:, 0]
    assert errors.max() < 0.05  # half the error of one cell from each of the 100 predictors


def test_a_part_that_lacks_a_fitted_level_is_refused():
    (fitted, *_), (other, *_) = (parts(table_of(x, 0), None, False) for x in ([1, 2, 3], [1, 2, 4]))
    with pytest.raises(mixfa.DataError, match=r"'grade'.*fewer levels"):
        other.warm_start(fitted)


def test_one_columns_heads_are_reused_until_the_likelihood_changes():
    embedding, readout, values = parts(table_of([1, 2, 3], 0), None, True)
    likelihood, features = readout.likelihood, embedding(values).detach()
    assert likelihood._of_column(0)[0] is likelihood._of_column(0)[0]

    def change_parameters():
        for parameter in likelihood.parameters():
            parameter.data *= 2

    with torch.inference_mode():
        change_parameters()
        readout.of_column(0)
    for change in (lambda: None, change_parameters, readout.float):
        change()
        features = features.to(readout.linear.weight)
        found = readout.of_column(0)(features).log_prob(values[:, [0]])
        torch.testing.assert_close(found, readout(features).column_log_prob(values)[:, 0])
        found.sum().backward()
