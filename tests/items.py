"""Simulated questionnaires with normal factors, and their likelihood by brute force."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logsumexp, softmax


def graded_items(rng, factors, slopes, steps):
    """P(level ≥ r) = σ(slopes · factors + steps[r]), with (items, levels − 1) steps."""
    latent = factors @ np.transpose(slopes) + rng.logistic(size=(len(factors), len(steps)))
    return pd.DataFrame((latent[:, :, None] + steps > 0).sum(2)).add_prefix("q")


def with_covariance(covariance, rows):
    """Columns a, b, … whose means are exactly 0, and whose covariance is exactly this one."""
    cells = np.random.default_rng(0).normal(size=(rows, len(covariance)))
    white = np.linalg.qr(cells - cells.mean(0))[0] * np.sqrt(rows)
    return pd.DataFrame(
        white @ np.linalg.cholesky(covariance).T, columns=[*"abcdef"][: len(covariance)]
    )


def two_factors(loading, correlation, rows=100):
    """Three columns of each, with exactly the model's moments."""
    loadings = np.kron(np.eye(2), np.full((3, 1), loading))
    common = loadings @ [[1, correlation], [correlation, 1]] @ loadings.T
    return with_covariance(common + (1 - loading**2) * np.eye(6), rows)


def two_groups(rng, rows, bias=0.0, mean=-0.5, deviation=1.2):
    """Eight binary items, of which q2 is harder by ``bias`` in group b."""
    tables = []
    for name, own in (("a", 0), ("b", 1)):
        steps = np.linspace(-1, 1, 8)[:, None] - own * bias * (np.arange(8) == 2)[:, None]
        factors = rng.normal(own * mean, deviation**own, (rows, 1))
        slopes = np.linspace(1.8, 1.0, 8)[:, None]
        tables.append(graded_items(rng, factors, slopes, steps).assign(site=name))
    return pd.concat(tables, ignore_index=True)


class BruteForce:
    """The model that ``parameters_`` describes, summed over a fine grid of the factors."""

    def __init__(self, model, group=None, points=61):
        table = model.parameters_
        table = table if group is None else table[table["group"] == group]
        self.model, self.table = model, table.set_index(["parameter", "column"]).sort_index()
        self.names = list(model.get_feature_names_out())
        rank = len(self.names)
        mean, variance = (
            np.array([self.get(f"factor_{kind}", name)[0] for name in self.names])
            for kind in ("mean", "variance")
        )
        correlation = np.eye(rank)
        for row in table[table["parameter"] == "factor_correlation"].itertuples():
            a, b = self.names.index(row.column), self.names.index(row.term)
            correlation[a, b] = correlation[b, a] = row.estimate
        axis = np.linspace(-7, 7, points)
        unit = np.stack(np.meshgrid(*[axis] * rank), -1).reshape(-1, rank)
        self.grid = mean + unit @ np.linalg.cholesky(correlation).T * np.sqrt(variance)
        self.log_weights = np.log(softmax(-0.5 * np.square(unit).sum(1)))

    def get(self, parameter, column):
        return self.table.loc[[(parameter, column)], "estimate"].to_numpy()

    def predictor(self, label):
        own = self.table.loc[[("slope", label)]]
        return (
            self.grid[:, [self.names.index(name) for name in own["term"]]] @ own["estimate"].values
        )

    def probabilities(self, column):
        """Of shape (points, levels)."""
        if column.kind == "categorical":
            logits = [self.predictor(x) + self.get("intercept", x) for x in column.entry_labels]
            return softmax(np.transpose(logits), 1)
        linear = self.predictor(column.name)[:, None] + self.get("step", column.name)
        if self.model.item_model == "partial_credit":
            return softmax(np.pad(linear.cumsum(1), ((0, 0), (1, 0))), 1)
        link = stats.norm.cdf if self.model.item_model == "probit" else expit
        return -np.diff(link(linear), prepend=1, append=0).clip(max=-1e-300)

    def log_joint(self, rows):
        """Of shape (rows, points)."""
        total = np.tile(self.log_weights, (len(rows), 1))
        for column in self.model.encoding_.standalone:
            seen, cells = rows[column.name].notna().to_numpy(), rows[column.name].dropna()
            if column.levels:
                codes = [column.levels.index(cell) for cell in cells]
                total[seen] += np.log(self.probabilities(column).T[codes])
                continue
            cells = cells.to_numpy(float)[:, None]
            mean = self.predictor(column.name) + self.get("intercept", column.name)
            if column.name in (self.model.heads or {}):
                total[seen] += stats.poisson.logpmf(cells, np.exp(mean))
            else:
                deviation = np.sqrt(self.get("residual_variance", column.name))
                total[seen] += stats.norm.logpdf(cells, mean, deviation)
        return total

    def log_prob(self, rows):
        return logsumexp(self.log_joint(rows), 1)

    def scores(self, rows):
        """The posterior means and deviations."""
        posterior = softmax(self.log_joint(rows), 1)
        mean = posterior @ self.grid
        return mean, np.sqrt(posterior @ self.grid**2 - mean**2)
