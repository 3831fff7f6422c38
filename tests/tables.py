"""Simulated tables for the estimator tests."""

import numpy as np
import pandas as pd

MIXED_TYPES = {"cost": "positive", "visits": "count", "size": ["small", "medium", "large"]}


def mixed_table(rows=300, gaps=0.08, seed=0):
    """Two factors behind columns of every type and of several dtypes, on a labelled index."""
    rng = np.random.default_rng(seed)
    first, second = rng.normal(size=(2, rows))

    def noisy(signal):
        return signal + 0.7 * rng.normal(size=rows)

    def labelled(signal, edges, labels):
        return np.array(labels)[np.digitize(noisy(signal), edges)]

    table = pd.DataFrame(
        {
            "height": 170 + 8 * noisy(first),
            "smoker": labelled(first - second, [0.5], ["no", "yes"]),
            "cost": np.exp(0.5 * noisy(second)).astype("float32"),
            "region": pd.Categorical(labelled(second, [-0.5, 0.6], ["north", "west", "south"])),
            "visits": pd.array(rng.poisson(np.exp(1.2 + 0.4 * first)), dtype="Int64"),
            "size": labelled(first + second, [-1, 1], ["small", "medium", "large"]),
            "insured": pd.array(noisy(-second) > 0, dtype="boolean"),
            "weight": 70 + 9 * noisy(first + 0.5 * second),
        },
        index=pd.Index([f"case {number}" for number in range(rows)], name="case"),
    )
    return table.mask(rng.random(table.shape) < gaps)
