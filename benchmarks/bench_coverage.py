"""Whether the classical model's intervals cover, and its test holds its level, at default settings.

One factor, in designs that cross the rows, the loadings and the number of items. An argument sets
the number of tables of the short tests. The long ones get half as many, or a fifth if they have
1,000 rows.
"""

import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
import torch

from measure import print_header, sized
from mixfa import MixedFactorAnalysis

LOGIT_DEVIATION = 1.702
MODELS = {"exploratory": {"n_components": 1}, "confirmatory": {"pattern": {"trait": ["*"]}}}


def simulate(
    rng: np.random.Generator, kind: str, rows: int, loading: float, items: int
) -> tuple[pd.DataFrame, np.ndarray, float]:
    """A table, its rows' factor, and the slope of every item."""
    factor, noise = rng.normal(size=rows), np.sqrt(1 - loading**2)
    if kind == "real":
        cells, slope = rng.normal(loading * factor[:, None], noise, (rows, items)), loading
    else:
        slope = LOGIT_DEVIATION * loading / noise
        logits = slope * (factor[:, None] - np.linspace(-1, 1, items))
        cells = (logits + rng.logistic(size=logits.shape) > 0).astype(int)
    return pd.DataFrame(cells).add_prefix("item"), factor, slope


def measure(
    model: MixedFactorAnalysis, table: pd.DataFrame, factor: np.ndarray, slope: float
) -> dict:
    """A slope with no standard error counts as not covered."""
    if not hasattr(model.fit(table), "intervals_"):
        model.standard_errors(table)
    slopes = model.parameters_.query("parameter == 'slope'")
    scores, errors = (
        x.to_numpy()[:, 0] for x in (model.transform(table), model.transform_std(table))
    )
    p_value = model.fit_indices(table)["p_value"]
    return {
        "slopes": ((slopes["lower"] < slope) & (slope < slopes["upper"])).mean(),
        "scores": np.mean(np.abs(scores - factor) < 1.96 * errors),
        "rejected": p_value < 0.05,
        "withheld": np.isnan(p_value),
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print_header("Coverage of 95% intervals, and rejections at 5%")
    n_tables = sized(int(sys.argv[1]) if len(sys.argv) > 1 else 100, 5)
    designs = sized(([6, 200], ["real", "binary"], [100, 1000]), ([6], ["real"], [100]))
    for items, kind, rows, loading in product(*designs, [0.6, 0.95]):
        count = n_tables // (1 if items < 100 else 2 if rows < 1000 else 5)
        for name, arguments in MODELS.items():
            model, rng = (
                MixedFactorAnalysis(prior="normal", random_state=0, **arguments),
                np.random.default_rng(0),
            )
            lines = [
                measure(model, *simulate(rng, kind, rows, loading, items)) for _ in range(count)
            ]
            figures = ", ".join(f"{key} {x:.1%}" for key, x in pd.DataFrame(lines).mean().items())
            design = f"{items} {kind} items, {rows} rows, loadings {loading}, {name}"
            print(f"{design}, {count} tables: {figures}", flush=True)
