"""TableLikelihood's forward and backward pass, beside a loop over torch.distributions.

The columns take the six types in turn, and a tenth of the cells are gaps. The loop is what a user
would write: one distribution for each column, here with its argument checks turned off.
"""

import warnings

import numpy as np
import pandas as pd
import torch
from torch import distributions

from measure import median_times, print_header, sized
from mixfa import heads, nn

BATCH = 256
KINDS = ("real", "positive", "count", "binary", "ordinal", "categorical")


def table_of(n_columns, rng):
    draws = {
        "real": lambda: rng.normal(50, 7, 2000),
        "positive": lambda: rng.lognormal(2, 1, 2000),
        "count": lambda: rng.negative_binomial(2, 0.3, 2000),
        "binary": lambda: rng.integers(2, size=2000),
        "ordinal": lambda: rng.integers(5, size=2000),
        "categorical": lambda: rng.integers(rng.integers(3, 9), size=2000),
    }
    types = {f"x{number}": KINDS[number % len(KINDS)] for number in range(n_columns)}
    table = pd.DataFrame({name: draws[kind]() for name, kind in types.items()})
    return table.mask(rng.random(table.shape) < 0.1), types


class Loop(torch.nn.Module):
    def __init__(self, encoding):
        super().__init__()
        self.kinds = [column.kind for column in encoding.modelled]
        self.widths = [len(c.levels) if len(c.levels) > 2 else 1 for c in encoding.modelled]
        self.n_entries = sum(self.widths)
        self.log_scales = torch.nn.Parameter(torch.zeros(len(self.kinds)))

    def forward(self, predictor, values):
        is_observed, values = ~values.isnan(), values.nan_to_num(1.0)
        parts = predictor.split(self.widths, 1), self.log_scales.exp().unbind(), values.unbind(1)
        terms = []
        for kind, entries, scale, cells in zip(self.kinds, *parts, strict=True):
            if kind in ("ordinal", "categorical"):
                own = distributions.Categorical(logits=entries, validate_args=False)
            elif kind == "binary":
                own = distributions.Bernoulli(logits=entries.squeeze(1), validate_args=False)
            elif kind == "count":
                own = distributions.NegativeBinomial(
                    scale, logits=entries.squeeze(1), validate_args=False
                )
            else:
                family = distributions.Normal if kind == "real" else distributions.LogNormal
                own = family(entries.squeeze(1), scale, validate_args=False)
            terms.append(own.log_prob(cells))
        return (torch.stack(terms, 1) * is_observed).sum(1)


def step(module, log_prob):
    predictor = torch.randn(BATCH, module.n_entries, requires_grad=True)

    def run():
        predictor.grad = None
        module.zero_grad()
        log_prob(predictor).mean().backward()

    return run


def measure(n_columns):
    table, types = table_of(n_columns, np.random.default_rng(0))
    with warnings.catch_warnings(action="ignore"):
        encoding = nn.TableEncoding.learn(table, types)
    values = encoding.encode(table).float()
    batch, loop = values[:BATCH], Loop(encoding)
    default = nn.TableLikelihood(encoding, values)
    flexible = nn.TableLikelihood(
        encoding, values, default_heads=dict.fromkeys(KINDS[:3], heads.FlexibleHead)
    )
    return median_times(
        step(loop, lambda predictor: loop(predictor, batch)),
        step(default, lambda predictor: default(predictor).log_prob(batch)),
        step(flexible, lambda predictor: flexible(predictor).log_prob(batch)),
        rounds=10,
        repeats=5,
    )


if __name__ == "__main__":
    print_header(f"Forward and backward pass of {BATCH} rows in float32, in milliseconds")
    print(f"{'columns':>8}{'loop':>9}{'default':>9}{'ratio':>7}{'µs/column':>11}{'flexible':>10}")
    for n_columns in sized((10, 100, 1000), (6,)):
        loop, default, flexible = (1e3 * seconds for seconds in measure(n_columns))
        print(
            f"{n_columns:8}{loop:9.2f}{default:9.2f}{loop / default:7.1f}"
            f"{1e3 * default / n_columns:11.1f}{flexible:10.2f}"
        )
