"""The MMFA paper's simulation and its taxi study."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import torch
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import roc_auc_score

from mixfa.cli.inputs import RunData
from mixfa.cli.studies import Findings
from mixfa.cli.studies import mmfa_simulation as simulation
from mixfa.cli.studies.mmfa_simulation import score_error
from mixfa.data.datasets.simulated import MMFASimulation
from mixfa.data.schema.encoding import require_columns
from mixfa.errors import DataError, DataWarning
from mixfa.estimators import MMFA, AnomalyDetector
from mixfa.estimators.mmfa.estimator import build_model
from mixfa.report.plots import error_plot
from mixfa.utils.arguments import check_count
from mixfa.utils.warning_filters import ignoring

_PASSES = [1, 2, 3, 5, 10, 20, 50]
_TIP_FRACTIONS = [0.6, 1.0, 2.0]  # of the fare
_MAX_TEST_ROWS = 10_000


def error_against_bound(
    model: MMFA, data: RunData, n_draws: int = 2000, n_test_rows: int = 200
) -> Findings:
    """The scores' error and the likelihood pass by pass, beside bounds and baselines.

    The Cramér–Rao bound is from ``n_draws`` simulated cells for each row. Estimates that shrink can
    beat it, so van Trees's Bayesian bound is given too. Log-likelihoods are per row, less the true
    model's, on the fitted rows and on ``n_test_rows`` new ones.
    """
    truth, table = data.truth, data.table
    if not (
        isinstance(truth, MMFASimulation)
        and isinstance(model, MMFA)
        and model.n_components == truth.scores.shape[1]
        and table.columns.equals(truth.table.columns)
    ):
        raise DataError("This study needs all of data=mmfa, and model=mmfa with its n_components.")
    check_count("study.n_draws", n_draws)
    check_count("study.n_test_rows", n_test_rows)
    rng = np.random.default_rng(model.random_state).spawn(1)[0]  # independent of the table's stream
    tables = {"train": table, "test": simulation.new_rows(truth, n_test_rows, rng)}
    true = {name: simulation.true_log_likelihood(truth, rows) for name, rows in tables.items()}
    passes = pd.Index(_PASSES, name="passes")
    errors, ratios = (pd.DataFrame(index=passes, dtype=float) for _ in range(2))
    # The fits are cut short on purpose, and new rows may lie outside the fitted range.
    with ignoring(ConvergenceWarning, DataWarning):
        for (name, part), count in product(simulation.modalities(table).items(), _PASSES):
            modalities = None if name == "real" else model.modalities
            fitted = clone(model).set_params(modalities=modalities, max_iter=count).fit(part)
            scores = fitted.transform(part).to_numpy()
            errors.loc[count, name] = score_error(scores, truth.scores)
            for kind, rows in tables.items() if name == "both" else ():
                ratios.loc[count, kind] = (
                    simulation.fitted_log_likelihood(fitted, rows) - true[kind]
                )
        metrics = simulation.baseline_errors(truth)
        baselines = simulation.baseline_log_likelihoods(tables, model.n_components_, rng)
    metrics |= {
        f"{method}/likelihood/{kind}": value - true[kind]
        for (method, kind), value in baselines.items()
    }
    information = simulation.information(model, table, n_draws)
    limits = pd.DataFrame({name: simulation.error_bounds(i) for name, i in information.items()})
    metrics |= {f"{bound}/{name}": value for (bound, name), value in limits.stack().items()}
    curves = {"score_error": errors, "likelihood": ratios}
    for figure, curve in curves.items():
        metrics |= {f"{figure}/{name}": value for name, value in curve.iloc[-1].items()}
        for (name, count), value in curve.T.stack().items():
            metrics[f"by_pass/{figure}/{name}/{count}"] = value
    return Findings(metrics, curves, {"score_error": partial(error_plot, errors, limits)})


def implausible_tips(trips: pd.DataFrame, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """Draw for each trip another trip's tip of at least ``fraction`` of its fare.

    The result is NaN where no tip is that large.
    """
    tips = np.sort(trips["tip_amount"].to_numpy())
    first = np.searchsorted(tips, fraction * trips["fare_amount"].to_numpy())
    return np.append(tips, np.nan)[rng.integers(first, np.maximum(len(tips), first + 1))]


def taxi_study(model: MMFA, data: RunData, level: float = 0.05) -> Findings:
    """Fit on 60% of the trips, set the threshold on 20%, and judge on the rest."""
    require_columns(["tip_amount", "fare_amount"], list(data.table), "The taxi study needs")
    rng = np.random.default_rng(model.random_state)
    shuffled = data.table.iloc[rng.permutation(len(data.table))]
    first, second = (round(fraction * len(shuffled)) for fraction in (0.6, 0.8))
    train, test = shuffled[:first], shuffled[second:][:_MAX_TEST_ROWS]
    validation = shuffled[first:second][:_MAX_TEST_ROWS]
    with ignoring(DataWarning):  # in any split, some rare zones are absent from the training rows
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
        # A calibrated model with zero loadings treats the columns as independent.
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
