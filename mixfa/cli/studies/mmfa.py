"""The MMFA paper's simulation and its taxi study."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import torch
from scipy.linalg import orthogonal_procrustes
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import roc_auc_score

from mixfa.cli.inputs import RunData
from mixfa.cli.studies import Findings
from mixfa.data.datasets.simulated import MMFASimulation
from mixfa.data.schema.encoding import require_columns
from mixfa.errors import DataError, DataWarning
from mixfa.estimators import MMFA, AnomalyDetector
from mixfa.estimators.mmfa.estimator import build_model
from mixfa.report.plots import error_plot

_PASSES = [1, 2, 3, 5, 10, 20, 50]
_TIP_FRACTIONS = [0.6, 1.0, 2.0]  # of the fare
_MAX_TEST_ROWS = 10_000


def score_error(found: np.ndarray, true: np.ndarray) -> float:
    """The squared error per row, after centring both and rotating one to match the other."""
    found, true = found - found.mean(0), true - true.mean(0)
    return float(np.square(found @ orthogonal_procrustes(found, true)[0] - true).sum(1).mean())


def error_against_bound(model: MMFA, data: RunData) -> Findings:
    """The scores' error pass by pass, from each modality and from both, beside its bounds.

    Estimates that shrink can beat the Cramér–Rao bound, so van Trees's Bayesian one is given too.
    """
    truth, table = data.truth, data.table
    if not isinstance(truth, MMFASimulation) or model.n_components != truth.scores.shape[1]:
        raise DataError("This study needs data=mmfa, and model=mmfa with its n_components.")
    parts = {"real": table.filter(like="y"), "multinomial": table.filter(like="z"), "both": table}
    errors, bounds = {}, {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for name, part in parts.items():
            estimator = clone(model).set_params(
                modalities=None if name == "real" else model.modalities
            )
            fits = (estimator.set_params(max_iter=count).fit_transform(part) for count in _PASSES)
            errors[name] = [score_error(scores.to_numpy(), truth.scores) for scores in fits]
            information = truth.information()[name]
            eigenvalues = np.linalg.eigvalsh(information).clip(1e-300)
            bounds[name] = {
                "cramer_rao": (1 / eigenvalues).sum(1).mean(),
                "bayesian": (1 / (np.linalg.eigvalsh(information.mean(0)) + 1)).sum(),
            }
    curves, limits = pd.DataFrame(errors, pd.Index(_PASSES, name="passes")), pd.DataFrame(bounds)
    figures = pd.concat([curves[-1:].set_axis(["score_error"]), limits]).stack()
    metrics = {f"{figure}/{name}": float(value) for (figure, name), value in figures.items()}
    return Findings(
        metrics, {"score_error": curves}, {"score_error": partial(error_plot, curves, limits)}
    )


def implausible_tips(trips: pd.DataFrame, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """Other trips' tips of at least this fraction of the fare; NaN where there is none."""
    tips = np.sort(trips["tip_amount"].to_numpy())
    first = np.searchsorted(tips, fraction * trips["fare_amount"].to_numpy())
    return np.append(tips, np.nan)[rng.integers(first, np.maximum(len(tips), first + 1))]


def taxi_study(model: MMFA, data: RunData, level: float = 0.05) -> Findings:
    """Fit on 60% of the trips, set the threshold on 20%, and judge on the rest."""
    require_columns(["tip_amount", "fare_amount"], list(data.table), "The taxi study needs")
    rng = np.random.default_rng(model.random_state)
    shuffled = data.table.iloc[rng.permutation(len(data.table))]
    first, second = (round(fraction * len(shuffled)) for fraction in (0.6, 0.8))
    train, validation, test = (
        shuffled[:first],
        shuffled[first:second][:_MAX_TEST_ROWS],
        shuffled[second:][:_MAX_TEST_ROWS],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # rare zones fall on one side of any split
        refit = clone(model).set_params(types=model.types_).fit(train)
        detector = AnomalyDetector(refit, level, prefit=True, random_state=0).fit(validation)
        scores, aucs = detector.score_samples(test), {}
        for fraction in _TIP_FRACTIONS:
            swapped = test.assign(tip_amount=implausible_tips(test, fraction, rng))
            swapped = swapped.dropna(subset="tip_amount")
            if swapped.empty:  # nobody tipped that much
                continue
            odd = detector.score_samples(swapped)
            is_odd = np.repeat([0, 1], [len(scores), len(odd)])
            aucs[f"test/auc_tip_over_{fraction:.0%}"] = float(
                roc_auc_score(is_odd, -np.r_[scores, odd])
            )
        likelihood, values = refit.score(test), refit.encode(test)
        worst = detector.explain(test.iloc[np.argsort(scores)[:20]])
        # With no loadings, freshly calibrated heads are the same columns taken one by one.
        marginal = build_model(refit.encoding_, n_components=1)
        marginal.calibrate(refit.encode(train), values.new_ones(len(train)))
    with torch.no_grad():
        independent = float(marginal.log_prob(values).mean())
    metrics = {
        "test/log_likelihood": likelihood,
        "test/independent_log_likelihood": independent,
        "test/share_flagged": float((scores < detector.threshold_).mean()),
        **aucs,
    }
    return Findings(metrics, {"anomalies": worst.rename_axis("row")})
