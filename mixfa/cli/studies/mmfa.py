"""The MMFA paper's simulation and its taxi study."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import sem
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import roc_auc_score

from mixfa.cli.inputs import RunData
from mixfa.cli.studies import Findings
from mixfa.cli.studies import mmfa_simulation as simulation
from mixfa.cli.studies.mmfa_simulation import score_error
from mixfa.cli.studies.taxi_baselines import Margins, Scorer, baselines, flexible_margins
from mixfa.data.datasets.simulated import MMFASimulation
from mixfa.data.schema.encoding import require_columns
from mixfa.errors import DataError, DataWarning
from mixfa.estimators import MMFA, AnomalyDetector, DeepFactorModel
from mixfa.report.plots import error_plot
from mixfa.utils.arguments import check_count
from mixfa.utils.progress import phase
from mixfa.utils.warning_filters import ignoring

_PASSES = [1, 2, 3, 5, 10, 20, 50, 100, 200]
_TIP_FRACTIONS = [0.6, 1.0, 2.0]  # of the fare
_MAX_TEST_ROWS = 10_000


def error_against_bound(
    model: MMFA, data: RunData, n_draws: int = 2000, n_test_rows: int = 200
) -> Findings:
    """The scores' error and the likelihood pass by pass, beside bounds and baselines.

    The Cramér–Rao bound is the paper's, from the fit and ``n_draws`` simulated cells for each row.
    Estimates that shrink can beat it. Two limits hold for those too, and use the true loadings: van
    Trees's Bayesian bound, and the error of the exact posterior mean. Log-likelihoods are per row,
    less the true model's, on the fitted rows and on ``n_test_rows`` new ones.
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
    true = {name: simulation.true_posterior(truth, rows)[1] for name, rows in tables.items()}
    passes = pd.Index(_PASSES, name="passes")
    errors, ratios = (pd.DataFrame(index=passes, dtype=float) for _ in range(2))
    # The fits are cut short on purpose, and new rows may lie outside the fitted range.
    with ignoring(ConvergenceWarning, DataWarning):
        metrics = simulation.baseline_errors(truth)
        gaussian = simulation.baseline_log_likelihoods(tables, model.n_components_, rng)
        for name, part in simulation.modalities(table).items():
            modalities = None if name == "real" else model.modalities
            fitted = clone(model).set_params(modalities=modalities)
            for count in _PASSES:  # each result also stands for the later counts, if it converged
                scores = fitted.set_params(max_iter=count).fit(part).transform(part).to_numpy()
                errors.loc[count:, name] = score_error(scores, truth.scores)
                for kind, rows in tables.items() if name == "both" else ():
                    ratio = simulation.fitted_log_likelihood(fitted, rows) - true[kind]
                    ratios.loc[count:, kind] = ratio
                if fitted.converged_:
                    break
            metrics[f"converged/{name}"] = fitted.converged_
    metrics |= {
        f"{method}/likelihood/{kind}": value - true[kind]
        for (method, kind), value in gaussian.items()
    }
    limits = simulation.error_limits(model, truth, n_draws)
    metrics |= {f"{bound}/{name}": value for (bound, name), value in limits.stack().items()}
    curves = {"score_error": errors, "likelihood": ratios}
    for figure, curve in curves.items():
        metrics |= {f"{figure}/{name}": value for name, value in curve.iloc[-1].items()}
        for (name, count), value in curve.T.stack().items():
            metrics[f"by_pass/{figure}/{name}/{count}"] = value
    plot = partial(error_plot, errors, limits.loc[["cramer_rao", "bayesian"]])
    return Findings(metrics, curves, {"score_error": plot})


def implausible_tips(trips: pd.DataFrame, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """Draw for each trip another trip's tip of at least ``fraction`` of its fare.

    The result is NaN where no tip is that large.
    """
    tips = np.sort(trips["tip_amount"].to_numpy())
    first = np.searchsorted(tips, fraction * trips["fare_amount"].to_numpy())
    return np.append(tips, np.nan)[rng.integers(first, np.maximum(len(tips), first + 1))]


@phase("the taxi study")
def taxi_study(
    model: MMFA, data: RunData, level: float = 0.05, autoencoder: DeepFactorModel | None = None
) -> Findings:
    """Fit on 60% of the trips, set the threshold and tune the baselines on 20%, and test on 20%.

    Each method gets the log-likelihood of the test trips, and the AUC with which it tells them from
    copies whose tips are implausible. ``autoencoder`` is a further method, not yet fitted.
    """
    require_columns(["tip_amount", "fare_amount"], list(data.table), "The taxi study needs")
    rng = np.random.default_rng(model.random_state)
    shuffled = data.table.iloc[rng.permutation(len(data.table))]
    first, second = (round(fraction * len(shuffled)) for fraction in (0.6, 0.8))
    train, test = shuffled[:first], shuffled[second:][:_MAX_TEST_ROWS]
    validation = shuffled[first:second][:_MAX_TEST_ROWS]
    swaps = {
        f"auc_tip_over_{fraction:.0%}": test.assign(
            tip_amount=implausible_tips(test, fraction, rng)
        ).dropna(subset="tip_amount")
        for fraction in _TIP_FRACTIONS
    }
    with ignoring(DataWarning):  # in any split, some rare zones are absent from the training rows
        refit = clone(model).set_params(types=model.types_).fit(train)
        margins = Margins(refit, train)
        methods = {"mmfa": refit.score_samples, "independent": margins.score_samples}
        if "category" in map(str, train.dtypes) and shuffled.notna().all(axis=None):
            methods |= baselines(margins, train, validation)  # they need labels, and no gaps
        if autoencoder is not None:
            network = clone(autoencoder).set_params(types=model.types_).fit(train)
            methods["autoencoder"] = network.score_samples
            methods["independent_flexible"] = flexible_margins(refit, train)
        of_mmfa = refit.score_samples(test)
        found = {name: _judged(method, test, swaps, of_mmfa) for name, method in methods.items()}
        detector = AnomalyDetector(refit, level, prefit=True, random_state=0).fit(validation)
        scores = detector.score_samples(test)
        worst = detector.explain(test.iloc[np.argsort(scores)[:20]])
    metrics = {f"test/{key}": value for key, value in found["mmfa"].items() if key != "gap_error"}
    metrics["test/share_flagged"] = float((scores < detector.threshold_).mean())
    for name in list(found)[1:]:
        metrics[f"test/{name}_log_likelihood"] = found[name]["log_likelihood"]
    comparison = pd.DataFrame(found).T.rename_axis("method")
    return Findings(metrics, {"anomalies": worst.rename_axis("row"), "methods": comparison})


def _judged(
    score_samples: Scorer, test: pd.DataFrame, swaps: dict[str, pd.DataFrame], of_mmfa: np.ndarray
) -> dict[str, float]:
    """The test's log-likelihood, the standard error of its gap from MMFA's, and each swap's AUC."""
    scores = score_samples(test)
    figures = {"log_likelihood": float(scores.mean()), "gap_error": float(sem(scores - of_mmfa))}
    for name, swapped in swaps.items():
        if len(swapped):  # perhaps nobody tipped that much
            is_odd = np.repeat([0, 1], [len(test), len(swapped)])
            figures[name] = float(roc_auc_score(is_odd, -np.r_[scores, score_samples(swapped)]))
    return figures
