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


def segmented_table(rows=900, gaps=0.08, seed=0):
    """Two sources behind six binary columns of several dtypes, in five conditions."""
    rng = np.random.default_rng(seed)
    condition = np.arange(rows) % 5
    means = np.array([[0.9, 0], [0, -0.8], [-0.3, 0.3], [-0.3, 0.3], [-0.2, 0.1]])
    spreads = np.array([[0.5, 2], [2, 0.5], [1, 1], [1.8, 1.2], [0.7, 1.5]])
    mixing = np.array([[2.5, 0.3], [1.8, -0.6], [1.5, 0.9], [-0.3, 1.4], [0.8, -1], [1.6, 0.4]])
    cells = rng.normal(rng.normal(means[condition], spreads[condition]) @ mixing.T).T > 0.2
    table = pd.DataFrame(
        {
            "cough": cells[0].astype(float),
            "fever": np.where(cells[1], "yes", "no"),
            "side": pd.Categorical(np.where(cells[2], "left", "right")),
            "rash": pd.array(cells[3], dtype="boolean"),
            "item": pd.array(cells[4] + 1, dtype="Int64"),
            "pain": cells[5].astype(float),
        },
        index=pd.Index([f"case {number}" for number in range(rows)], name="case"),
    )
    table = table.mask(rng.random(table.shape) < gaps)
    table.insert(2, "ward", np.array(list("ABCDE"))[condition])
    return table
