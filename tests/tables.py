"""Simulated tables for the estimator tests."""

import numpy as np
import pandas as pd
import torch
from scipy.special import expit, softmax
from scipy.stats import norm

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


def covariate_table(rows=300, seed=0):
    """Four mixed columns. The "age" shifts the height, and the vectors in "text" the weight."""
    table = mixed_table(rows, seed=seed)[["height", "weight", "smoker", "region"]]
    rng = np.random.default_rng([seed, 1])
    age, text = rng.normal(size=rows), rng.normal(size=(rows, 3))
    return table.reset_index(drop=True).assign(
        height=lambda own: own["height"] + 25 * age,
        weight=lambda own: own["weight"] + 30 * text[:, 1],
        age=np.where(rng.random(rows) < 0.05, np.nan, 45 + 10 * age),
        text=list(text),
    )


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


def _directions(rng, signal):
    vectors = rng.normal(signal[:, :3] + 0.5, 0.6)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


# Each draws some columns from four signals, and gives their levels or trials.
MODALITIES = {
    "real": (lambda rng, s: rng.normal(5 * s[:, :3], 3), 0),
    "student": (lambda rng, s: s[:, :3] + rng.standard_t(3, (len(s), 3)), 0),
    "positive": (lambda rng, s: (np.exp(rng.normal(s[:, :3], 0.5)) - 0.5).clip(0), 0),
    "count": (lambda rng, s: rng.poisson(np.exp(rng.normal(s[:, :3], 0.5))), 0),
    "binary": (lambda rng, s: rng.random(s.shape) < expit(2 * s - 1), 2),
    "ordinal": (lambda rng, s: np.digitize(rng.normal(s[:, :3], 0.6), [-1, 0, 0.5]), 4),
    "categorical": (
        lambda rng, s: (2 * s[:, None] + rng.gumbel(size=(len(s), 2, 4))).argmax(2),
        4,
    ),
    "poisson": (lambda rng, s: rng.poisson(np.exp(1 + 1.3 * s[:, :3])), 0),
    "exponential": (lambda rng, s: rng.exponential(np.exp(1.3 * s[:, :3])), 0),
    "binomial": (lambda rng, s: rng.binomial(7, expit(s[:, :3])), 7),
    "multinomial": (
        lambda rng, s: rng.multinomial(rng.poisson(rng.gamma(4, 5, len(s))), softmax(s, 1)),
        0,
    ),
    "direction": (_directions, 0),
}


def modality_values(names, rows=300, gaps=0.1, seed=0):
    """An encoded table with two factors behind these modalities, and its kinds and sizes."""
    rng = np.random.default_rng(seed)
    scores, columns, kinds, sizes = rng.normal(size=(rows, 2)), [], [], []
    for name in names:
        draw, size = MODALITIES[name]
        columns.append(draw(rng, scores @ rng.normal(0, 0.7, (2, 4))))
        kinds, sizes = kinds + [name] * columns[-1].shape[1], sizes + [size] * columns[-1].shape[1]
    values = np.hstack(columns).astype(float)
    return torch.tensor(np.where(rng.random(values.shape) < gaps, np.nan, values)), kinds, sizes


def graded_responses(pattern, phi, rows, levels=5, seed=0):
    """Items cut from normal responses, and their true loadings as Pearson correlations see them.

    With no levels the responses stay real.
    """
    rng = np.random.default_rng(seed)
    common = rng.multivariate_normal(np.zeros(len(phi)), phi, rows) @ pattern.T
    responses = rng.normal(common, np.sqrt(1 - (pattern @ phi * pattern).sum(1)))
    if not levels:
        return pd.DataFrame(responses).add_prefix("item "), pattern
    cuts = norm.ppf(np.arange(1, levels) / levels) + rng.uniform(-0.7, 0.7, (len(pattern), 1))
    variance = norm.sf(cuts) @ (2 * np.arange(1, levels) - 1) - norm.sf(cuts).sum(1) ** 2
    table = pd.DataFrame((responses[..., None] > cuts).sum(2)).add_prefix("item ")
    return table, pattern * (norm.pdf(cuts).sum(1) / np.sqrt(variance))[:, None]


RELATED = [
    ("total", "rent", "food", "fees"),
    ("log_income", "income"),
    ("tax", "food"),
    ("bmi", "weight", "height"),
    ("overweight", "bmi"),
    ("age_group", "age"),
    ("region", "city"),
    ("hours", "works"),
    ("job", "works"),
    ("cigarettes", "smoker"),
]
_REGIONS = {"Oslo": "north", "Bergen": "north", "Rome": "south", "Pisa": "south", "Bern": "alps"}


def _age_groups(ages):
    return np.array(["young", "middle", "old"])[np.digitize(ages, [35, 55])]


def related_table(rows=500, seed=0):
    """A table with one exact relation of each kind, among the columns that ``RELATED`` lists."""
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=rows)

    def noisy():
        return 0.6 * factor + 0.8 * rng.normal(size=rows)

    works, smoker = noisy() > -0.4, noisy() > 0.3
    table = pd.DataFrame(
        {
            "rent": (900 + 200 * noisy()).round(),
            "food": (300 * np.exp(0.3 * noisy())).round(2),
            "fees": (20 * np.exp(0.4 * noisy())).round(2),
            "income": np.exp(10 + 0.5 * noisy()),
            "height": (1.7 + 0.09 * noisy()).round(2),
            "weight": (74 + 11 * noisy()).round(1),
            "age": (45 + 10 * noisy()).round(),
            "city": np.array(list(_REGIONS))[np.digitize(noisy(), [-0.8, -0.3, 0.3, 0.8])],
            "works": np.where(works, "yes", "no"),
            "hours": works * (36 + 7 * noisy()).round(),
            "job": np.where(works, np.where(noisy() > 0, "office", "manual"), "none"),
            "smoker": np.where(smoker, "yes", "no"),
            "cigarettes": np.where(smoker, 1 + rng.poisson(9 * np.exp(0.3 * factor)), np.nan),
        }
    )
    bmi = (table["weight"] / table["height"] ** 2).round(1)
    return table.assign(
        total=(table["rent"] + table["food"] + table["fees"]).round(2),
        log_income=np.log(table["income"]),
        tax=(0.1 * table["food"] + 0.2 * (table["food"] - 300).clip(0)),
        bmi=bmi,
        overweight=np.where(bmi >= 25, "yes", "no"),
        age_group=_age_groups(table["age"]),
        region=table["city"].map(_REGIONS),
    )


def violations(table):
    """How many rows of a filled ``related_table`` break each relation that any row breaks."""
    works, tax = table["works"] == "yes", 0.1 * table["food"] + 0.2 * (table["food"] - 300).clip(0)
    holds = {
        "total": (table["total"] - table[["rent", "food", "fees"]].sum(axis=1)).abs() < 1e-6,
        "log_income": np.isclose(np.log(table["income"]), table["log_income"], rtol=1e-9),
        "tax": (table["tax"] - tax).abs() < 0.1,  # the kink lies between two observed values
        "bmi": (table["bmi"] - table["weight"] / table["height"] ** 2).abs() < 0.25,  # a centimetre
        "overweight": (table["bmi"] >= 25) == (table["overweight"] == "yes"),
        "age_group": _age_groups(table["age"]) == table["age_group"],
        "region": table["city"].map(_REGIONS) == table["region"],
        "hours": (table["hours"] > 0) == works,
        "job": (table["job"] != "none") == works,
        "cigarettes": table["cigarettes"].notna() == (table["smoker"] == "yes"),
    }
    return {name: int((~rows).sum()) for name, rows in holds.items() if not rows.all()}
