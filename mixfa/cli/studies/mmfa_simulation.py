"""The quantities of the MMFA paper's figures 3 and 4, on a table whose parameters are known."""

import numpy as np
import pandas as pd
import torch
from scipy.linalg import orthogonal_procrustes
from scipy.special import gammaln, log_softmax, logsumexp, softmax
from scipy.stats import multivariate_normal, nbinom, qmc
from sklearn.cross_decomposition import CCA
from sklearn.decomposition import PCA, FactorAnalysis
from sklearn.preprocessing import StandardScaler, scale

from mixfa.data.datasets.simulated import MMFASimulation
from mixfa.estimators import MMFA
from mixfa.heads.multinomial import MultinomialHead
from mixfa.models.mmfa.information import fisher_information

_SOBOL_POINTS = 2**13


def modalities(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Split the simulated table into its real columns, its multinomial counts, and both."""
    return {"real": table.filter(like="y"), "multinomial": table.filter(like="z"), "both": table}


def score_error(found: np.ndarray, true: np.ndarray) -> float:
    """The squared error per row, after centring both and rotating one to match the other."""
    found, true = found - found.mean(0), true - true.mean(0)
    found = np.pad(found, ((0, 0), (0, true.shape[1] - found.shape[1])))
    return float(np.square(found @ orthogonal_procrustes(found, true)[0] - true).sum(1).mean())


def information(model: MMFA, table: pd.DataFrame, n_draws: int) -> dict[str, np.ndarray]:
    """Each modality's Fisher information about each row's scores, of shape (rows, K, K).

    The loadings are integrated over their posterior: in closed form for the real columns, and by
    the paper's Algorithm 2 for the counts. All are taken at the scores that both modalities give.
    """
    generator = torch.Generator().manual_seed(model.random_state or 0)
    scores, found = model.module_.scores(model.encode(table)), {}
    for name, other in (("real", "multinomial"), ("multinomial", "real")):
        values = model.encode(table.assign(**dict.fromkeys(modalities(table)[other], np.nan)))
        by_row = fisher_information(model.module_, values, n_draws, generator, scores)
        found[name] = by_row.numpy(force=True)
    return found | {"both": found["real"] + found["multinomial"]}


def bayesian_bound(by_row: np.ndarray) -> float:
    """Van Trees's bound tr (mean I + identity)⁻¹, from the information I about each row."""
    return float((1 / (np.linalg.eigvalsh(by_row.mean(0)) + 1)).sum())


def error_limits(model: MMFA, truth: MMFASimulation, n_draws: int) -> pd.DataFrame:
    """Three limits on the scores' error (the rows), for each modality (the columns).

    The Cramér–Rao bound is the mean of tr I⁻¹, with the paper's estimate of I. The Bayesian bound
    takes the true I, since an estimate from 100 rows can put it above the least possible error.
    """
    estimated, true = information(model, truth.table, n_draws), truth.information()
    limits = {}
    for name, part in modalities(truth.table).items():
        limits[name] = {
            "cramer_rao": (1 / np.linalg.eigvalsh(estimated[name]).clip(1e-300)).sum(1).mean(),
            "bayesian": bayesian_bound(true[name]),
            "exact_posterior": score_error(true_posterior(truth, part)[0], truth.scores),
        }
    return pd.DataFrame(limits)


def new_rows(truth: MMFASimulation, n_rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """Simulate more rows with the same loadings and new scores."""
    scores = rng.normal(size=(n_rows, truth.scores.shape[1]))
    real = pd.DataFrame(rng.normal(scores @ truth.real_loadings.T))
    counts = rng.multinomial(truth.n_trials, softmax(scores @ truth.level_loadings.T, 1))
    return pd.concat([real, pd.DataFrame(counts)], axis=1).set_axis(truth.table.columns, axis=1)


def true_posterior(truth: MMFASimulation, table: pd.DataFrame) -> tuple[np.ndarray, float]:
    """Each row's E[c | y, z], and the mean of log p(y, z), under the true loadings U and V.

    Here y ~ N(0, UUᵀ + I), and c | y ~ N(S Uᵀy, S) with S = (UᵀU + I)⁻¹. Sobol points from that
    Gaussian are weighted by p(z | c). The table may lack either modality.
    """
    cells = table.reindex(columns=truth.table.columns, fill_value=0)
    real, counts = (modalities(cells)[name].to_numpy(float) for name in ("real", "multinomial"))
    loadings, rank = truth.real_loadings * ("y1" in table), truth.scores.shape[1]
    covariance = np.linalg.inv(loadings.T @ loadings + np.eye(rank))
    offsets = qmc.MultivariateNormalQMC(np.zeros(rank), covariance, seed=0).random(_SOBOL_POINTS)
    means = real @ loadings @ covariance
    kernels = np.stack(
        [
            row @ log_softmax(truth.level_loadings @ (mean + offsets).T, 0)
            for mean, row in zip(means, counts, strict=True)
        ]
    )
    log_prob = gammaln(counts.sum(1) + 1) - gammaln(counts + 1).sum(1) + logsumexp(kernels, 1)
    if "y1" in table:
        log_prob += multivariate_normal(cov=loadings @ loadings.T + np.eye(len(loadings))).logpdf(
            real
        )
    return means + softmax(kernels, 1) @ offsets, float(log_prob.mean() - np.log(_SOBOL_POINTS))


def fitted_log_likelihood(model: MMFA, table: pd.DataFrame) -> float:
    """Return the mean log-likelihood per row, conditional on each row's total count.

    The true model fixes that total, so the fitted model's probability of it is removed.
    """
    totals, likelihood = modalities(table)["multinomial"].sum(axis=1), model.score(table)
    for head in model.module_.heads.values():
        if isinstance(head, MultinomialHead):
            size = nbinom(float(head.shape), float(head.rate / (1 + head.rate)))
            likelihood -= size.logpmf(totals).mean()
    return float(likelihood)


def baseline_errors(truth: MMFASimulation) -> dict[str, float]:
    """The scores' error for scikit-learn's methods, which take the counts as real.

    PCA and CCA do not fix the scores' scale, and so are given the true variance of 1.
    """
    rank, parts, scores = truth.scores.shape[1], modalities(_free_columns(truth.table)), {}
    for name, part in parts.items():
        cells, most = scale(part.to_numpy(float)), min(rank, *part.shape)
        analysis = FactorAnalysis(most, svd_method="lapack")
        scores[f"factor_analysis/score_error/{name}"] = analysis.fit_transform(cells)
        scores[f"pca/score_error/{name}"] = scale(PCA(most, svd_solver="full").fit_transform(cells))
    views = parts["real"], parts["multinomial"]
    first, second = CCA(min(rank, *views[0].shape, *views[1].shape)).fit_transform(*views)
    paired = scale(first) + scale(second.reshape(first.shape))
    scores["cca/score_error/both"] = scale(paired)
    return {name: score_error(found, truth.scores) for name, found in scores.items()}


def baseline_log_likelihoods(
    tables: dict[str, pd.DataFrame], rank: int, rng: np.random.Generator
) -> dict[tuple[str, str], float]:
    """The mean per row of each table, for each Gaussian model fitted to ``tables["train"]``.

    Uniform noise of width 1 is added to the counts. The mean log-density is then a lower bound on
    the log-probability of the counts that the model's draws round to.
    """
    cells = {}
    for name, table in tables.items():
        free = _free_columns(table)
        is_count = free.columns.str.startswith("z")
        cells[name] = free.to_numpy(float) + is_count * rng.uniform(-0.5, 0.5, free.shape)
    scaler = StandardScaler().fit(cells["train"])
    most = min(rank, min(cells["train"].shape) - 1)
    models = {
        "factor_analysis": FactorAnalysis(most, svd_method="lapack"),
        "pca": PCA(most, svd_solver="full"),
    }
    for model in models.values():
        model.fit(scaler.transform(cells["train"]))
    return {
        (method, name): float(model.score(scaler.transform(part)) - np.log(scaler.scale_).sum())
        for method, model in models.items()
        for name, part in cells.items()
    }


def _free_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the last count, which is determined by the others and the fixed total."""
    return table.iloc[:, :-1]
