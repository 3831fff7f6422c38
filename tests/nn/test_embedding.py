import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from mixfa import nn
from tables import MIXED_TYPES, mixed_table


def embedded(table, types=MIXED_TYPES, dimension=32):
    encoding = nn.TableEncoding.learn(table, types)
    values = encoding.encode(table)
    torch.manual_seed(0)
    return nn.TableEmbedding(encoding, values, dimension), values


def test_a_row_is_the_sum_of_its_cells_and_a_gap_adds_nothing():
    embed, values = embedded(mixed_table())
    alone = values.expand(8, -1, -1).masked_fill(~torch.eye(8, dtype=bool)[:, None], torch.nan)
    vectors = embed(alone)
    torch.testing.assert_close(vectors.sum(0), embed(values))
    assert (vectors.abs().sum(2) == 0).equal(values.isnan().T)
    assert 0.5 < embed(values).std() < 2


def test_units_and_origins_do_not_matter():
    table = mixed_table()
    other = table.assign(height=1e-6 * table["height"] - 3, cost=table["cost"] * 2.0**40)
    (first, values), (second, other_values) = embedded(table), embedded(other)
    torch.testing.assert_close(first(values), second(other_values), rtol=0, atol=1e-6)


def test_an_outlier_moves_its_row_further_but_not_far():
    embed, values = embedded(mixed_table(gaps=0))
    rows = values[:1].repeat(4, 1)
    rows[:, 0] = values[:, 0].max() + torch.tensor([0, 1, 5, 1e300], dtype=torch.float64)
    distances = (embed(rows) - embed(rows[:1])).norm(dim=1)
    assert (distances.diff() > 0).all()
    assert distances[-1] < 2 * embed(values).norm(dim=1).mean()


def test_one_linear_layer_fits_a_curve_beside_a_heap():
    """Nine tenths are zero, and must not use up the knots that the curve needs."""
    rng = np.random.default_rng(0)
    gain = rng.lognormal(8, 1, 3000) * (rng.random(3000) < 0.1)
    target = torch.tensor(np.where(gain > 0, np.sin(2 * np.log(gain + 1)), 0.0))[gain > 0]
    embed, values = embedded(pd.DataFrame({"gain": gain}), {"gain": "positive"}, 32)
    torch.nn.init.normal_(embed.weight)
    features = embed(values[gain > 0]).detach()
    fitted = features @ torch.linalg.lstsq(features, target[:, None], driver="gelsd").solution
    assert (fitted[:, 0] - target).var() < 0.1 * target.var()


@pytest.mark.parametrize("columns", [["region", "smoker"], ["height"]])
def test_a_table_of_one_kind_of_column_or_a_constant_one_is_embedded(columns):
    table = mixed_table(gaps=0)[columns]
    encoding = nn.TableEncoding.learn(table)
    values = encoding.encode(table).float()
    vectors = nn.TableEmbedding(encoding, values[:1], 4)(values)
    assert vectors.shape == (300, 4)
    assert vectors.isfinite().all()


def test_the_encoding_takes_any_kind_of_table_and_matches_headers():
    table = mixed_table(gaps=0)[["height", "smoker"]].reset_index(drop=True)
    encoding = nn.TableEncoding.learn(pl.from_pandas(table))
    expected = encoding.encode(table)
    shouted = table.rename(columns=str.upper).iloc[:, ::-1]
    for other in (pl.from_pandas(table), table.to_numpy(), shouted):
        assert encoding.encode(other).equal(expected)
    filled = encoding.fill(shouted.mask(np.eye(300, 2, dtype=bool)), expected)
    pd.testing.assert_frame_equal(filled, shouted)
