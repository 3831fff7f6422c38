"""Tables drawn from known structural models, and their likelihood by brute force."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

import mixfa

SYNTAX = """
f =~ y1 + y2 + u1
g =~ y3 + u2 + k
f ~ a*x
g ~ b*f
u2 ~ x
y2 ~~ y3
indirect := a*b
"""
ARGUMENTS = {"types": {"u1": "ordinal", "u2": "ordinal"}, "heads": {"k": mixfa.heads.PoissonHead}}
TRUTH = {
    **{"f =~ y2": 0.8, "f =~ u1": 0.9, "g =~ u2": 1.2, "g =~ k": 0.5},
    **{"f ~ x": 0.5, "g ~ f": 0.6, "u2 ~ x": -0.3, "indirect := a*b": 0.3},
    **{"y1 ~~ y1": 0.5, "y2 ~~ y2": 0.4, "y3 ~~ y3": 0.6, "y2 ~~ y3": 0.15},
    **{"f ~~ f": 1.0, "g ~~ g": 0.64},
    **{"y1 ~1 ": 0.0, "y2 ~1 ": 3.0, "y3 ~1 ": -1.0, "k ~1 ": 0.2},
    **{"u1 | t1": -0.5, "u1 | t2": 0.5, "u1 | t3": 1.5, "u2 | t1": -0.7, "u2 | t2": 0.6},
}
NOISE = [["y1 ~~ y1", None, None], [None, "y2 ~~ y2", "y2 ~~ y3"], [None, "y2 ~~ y3", "y3 ~~ y3"]]


def by_name(model, column="estimate"):
    table = model.parameters_
    return table[column].set_axis(table["lhs"] + " " + table["op"] + " " + table["rhs"])


def _noise(p):
    return np.array([[p[name] if name else 0.0 for name in line] for line in NOISE])


def _thresholds(p, name):
    return np.array([value for key, value in dict(p).items() if key.startswith(f"{name} |")])


def mixed_table(n_rows, seed, p=TRUTH):
    """Rows of SYNTAX, with a skewed covariate. Gaps are likelier if it, or y1, is high."""
    rng = np.random.default_rng(seed)
    x = rng.exponential(size=n_rows)
    f = p["f ~ x"] * x + np.sqrt(p["f ~~ f"]) * rng.normal(size=n_rows)
    g = p["g ~ f"] * f + np.sqrt(p["g ~~ g"]) * rng.normal(size=n_rows)
    real = np.stack([f, p["f =~ y2"] * f, g], 1) + [p[f"y{j} ~1 "] for j in (1, 2, 3)]
    table = pd.DataFrame(
        real + rng.multivariate_normal(np.zeros(3), _noise(p), n_rows), columns=["y1", "y2", "y3"]
    )
    for name, predictor in {
        "u1": p["f =~ u1"] * f,
        "u2": p["g =~ u2"] * g + p["u2 ~ x"] * x,
    }.items():
        table[name] = np.searchsorted(_thresholds(p, name), predictor + rng.normal(size=n_rows))
    table["k"] = rng.poisson(np.exp(p["k ~1 "] + p["g =~ k"] * g))
    chances = np.where(table[["y1"]] > 1, 0.25, 0.08) * np.ones(table.shape)
    chances[:, 0] = 0.0
    return table.mask(rng.random(table.shape) < chances).assign(x=x)


def log_joint_on_grid(row, p):
    """Return log p(the row's cells, f, g | x) times a cell's area, and the grid's f and g."""
    axis, step = np.linspace(-7, 7, 141, retstep=True)
    first, second = (part.ravel() for part in np.meshgrid(axis, axis))
    f = p["f ~ x"] * row["x"] + np.sqrt(p["f ~~ f"]) * first
    g = p["g ~ f"] * f + np.sqrt(p["g ~~ g"]) * second
    total = stats.norm.logpdf(first) + stats.norm.logpdf(second) + 2 * np.log(step)
    cells = row[["y1", "y2", "y3"]].to_numpy(float)
    if (seen := ~np.isnan(cells)).any():
        means = np.stack([f, p["f =~ y2"] * f, g], 1) + [p[f"y{j} ~1 "] for j in (1, 2, 3)]
        total += stats.multivariate_normal(cov=_noise(p)[seen][:, seen]).logpdf(
            (cells - means)[:, seen]
        )
    predictors = {"u1": p["f =~ u1"] * f, "u2": p["g =~ u2"] * g + p["u2 ~ x"] * row["x"]}
    for name, predictor in predictors.items():
        if not np.isnan(row[name]):
            lower, upper = np.r_[-np.inf, _thresholds(p, name), np.inf][int(row[name]) :][:2]
            total += np.log(
                stats.norm.cdf(upper - predictor) - stats.norm.cdf(lower - predictor) + 1e-300
            )
    if not np.isnan(row["k"]):
        total += stats.poisson.logpmf(row["k"], np.exp(p["k ~1 "] + p["g =~ k"] * g))
    return total, f, g


def log_likelihoods(table, p):
    return np.array([logsumexp(log_joint_on_grid(row, p)[0]) for _, row in table.iterrows()])
