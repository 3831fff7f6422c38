"""The factor model from its definition, on a grid of z in NumPy. It shares no maths with mixfa."""

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from mixfa.heads import build_heads
from mixfa.models.conjugate import FactorModel

MIXED = [("binary", 2), ("real", 0), ("categorical", 3), ("ordinal", 4), ("real", 0), ("binary", 2)]


def random_model(columns, rank, seed=0, equal_norms=False, strength=0.7):
    kinds, levels = zip(*columns, strict=True)
    model = FactorModel(build_heads(kinds, levels), rank, equal_norms)
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.normal_(0, 0.5, generator=generator)
        model.raw_loadings *= 2 * strength
        for kind, head in model.heads.items():
            if kind in ("real", "positive", "count"):
                head.centre.uniform_(0.5, 1.5, generator=generator)
                head.scale.uniform_(0.3, 0.6, generator=generator)
            if kind in ("positive", "count"):
                head.knee.fill_(4.0)
    return model


def rows_with_gaps(model, count, share=0.35, seed=0):
    generator = torch.Generator().manual_seed(seed)
    rows = model.sample(count, generator)
    rows[torch.rand(rows.shape, generator=generator) < share] = torch.nan
    return rows


class Oracle:
    def __init__(self, model, step=0.25, reach=14):
        axis = np.arange(-reach, reach + step, step)
        self.z = np.stack(np.meshgrid(*[axis] * model.n_components), -1)
        self.z = self.z.reshape(-1, model.n_components)
        self.log_cell = model.n_components * np.log(step)
        self.gaussians, self.log_weights, self.transforms, self.kinds = {}, {}, {}, {}
        loadings = list(model.loadings().detach().numpy())
        for kind, head in model.heads.items():
            state = {name: value.numpy() for name, value in head.state_dict().items()}
            first = 0
            for i, column in enumerate(head.columns.tolist()):
                self.kinds[column] = kind
                if "scale" in state:
                    noise = np.exp(state["log_noise_variance"][i] / 2)
                    mean = state["intercept"][i] + noise * self.z @ loadings.pop(0)
                    scale = state["scale"][i]
                    self.gaussians[column] = state["centre"][i] + scale * mean, scale * noise
                    if "knee" in state:
                        self.transforms[column] = state["shift"][i], state["knee"][i]
                    continue
                count = head.levels[i]
                own = slice(first, first := first + count)
                if kind == "categorical":
                    vectors = np.array([loadings.pop(0) for _ in range(count)])
                else:
                    vectors = np.arange(count)[:, None] * loadings.pop(0)
                vectors = vectors - state["shares"][own] @ vectors
                self.log_weights[column] = state["intercept"][own] + self.z @ vectors.T
        log_prior = norm.logpdf(self.z).sum(1) + sum(
            logsumexp(weights, axis=1) for weights in self.log_weights.values()
        )
        self.log_prior = log_prior - logsumexp(log_prior)

    def warp(self, column, x):
        """The transformed value and the transform's slope."""
        if column not in self.transforms:
            return x, 1.0
        shift, knee = self.transforms[column]
        slope = 1 / (np.minimum(x, knee) + shift)
        return -np.log(slope) + np.maximum(x - knee, 0) * slope, slope

    def cdf(self, column, x):
        return norm.cdf(self.warp(column, x)[0], *self.gaussians[column])

    def log_joint(self, row, intervals=False):
        total = self.log_prior.copy()
        for column, value in enumerate(np.asarray(row)):
            if np.isnan(value):
                continue
            if column in self.log_weights:
                weights = self.log_weights[column]
                total += weights[:, int(value)] - logsumexp(weights, axis=1)
            elif intervals and self.kinds[column] == "count":
                below = self.cdf(column, value - 0.5) if value else 0
                total += np.log(np.maximum(self.cdf(column, value + 0.5) - below, 1e-300))
            else:
                warped, slope = self.warp(column, value)
                total += norm.logpdf(warped, *self.gaussians[column]) + np.log(slope)
        return total

    def log_prob(self, row, intervals=False):
        return logsumexp(self.log_joint(row, intervals))

    def posterior(self, row):
        return softmax(self.log_joint(row))

    def level_probabilities(self, row, column):
        return self.posterior(row) @ softmax(self.log_weights[column], axis=1)

    def mean(self, row, column):
        posterior = self.posterior(row)
        if column not in self.transforms:
            return posterior @ self.gaussians[column][0]
        if self.kinds[column] == "count":
            return sum(1 - posterior @ self.cdf(column, k + 0.5) for k in range(150))
        nodes, weights = np.polynomial.legendre.leggauss(12)
        edges = np.concatenate([[0], np.geomspace(0.05, 4, 7), np.geomspace(6, 150, 9)])
        return sum(
            weight * (high - low) / 2 * (1 - posterior @ self.cdf(column, x))
            for low, high in zip(edges, edges[1:], strict=False)  # noqa: RUF007
            for x, weight in zip(low + (high - low) * (nodes + 1) / 2, weights, strict=True)
        )
