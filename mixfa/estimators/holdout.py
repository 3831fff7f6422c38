"""Judging an estimator on rows that its fit never saw."""

import warnings
from numbers import Real

import pandas as pd
import torch
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from mixfa.errors import DataError, DataWarning, HeywoodWarning, IdentifiabilityWarning, warn
from mixfa.estimators.arguments import make_generator
from mixfa.estimators.base import TableEstimator, TrainerArguments
from mixfa.heads.continuous import column_moments
from mixfa.metrics import ImputationError, MeanLogLikelihood

HIDDEN_SHARE = 0.2


def check_share(share: float) -> None:
    if not isinstance(share, Real) or not 0 <= share <= 0.5:
        raise DataError(f"holdout must be a share of the rows from 0 to 0.5, not {share!r}.")


def held_out_metrics(
    model: TableEstimator, frame: pd.DataFrame, share: float, trainer: TrainerArguments = None
) -> dict[str, float]:
    """Refit a fitted model without a share of the rows, then score those and fill hidden cells.

    Only the column types carry over. A rank chosen by BIC is chosen again.
    """
    generator = make_generator(model.random_state)
    order = torch.randperm(len(frame), generator=generator).numpy()
    count = round(share * len(frame))
    if not count:
        return {}
    types = {
        column.name: list(column.levels) if column.kind == "ordinal" else column.kind
        for column in model._fit.encoding.columns
        if column.kind != "segment"
    }
    with warnings.catch_warnings():
        # Rare levels fall on one side of any split, and the full fit has said the rest.
        for category in (DataWarning, HeywoodWarning, IdentifiabilityWarning, ConvergenceWarning):
            warnings.simplefilter("ignore", category)
        refit = clone(model).set_params(types=types).fit(frame.iloc[order[count:]], trainer=trainer)
        values = refit.encode(frame.iloc[order[:count]])
        _, spread = column_moments(refit.encode(frame), values.new_ones(len(frame)))
    if not refit.converged_:
        warn("The fit behind the held-out metrics did not converge.", ConvergenceWarning)

    likelihood = MeanLogLikelihood()
    with torch.no_grad():
        likelihood.update(refit.module_.log_prob(values))
    hidden = torch.empty_like(values).uniform_(generator=generator) < HIDDEN_SHARE
    kinds = [column.kind for column in refit._fit.encoding.modelled]
    hidden &= torch.tensor([kind != "segment" for kind in kinds])  # it is given, not modelled
    error = ImputationError(kinds, spread)
    error.update(refit.module_.impute(values.masked_fill(hidden, torch.nan)), values, hidden)
    metrics = {"log_likelihood": likelihood.compute(), **error.compute()}
    return {name: float(value) for name, value in metrics.items()}
