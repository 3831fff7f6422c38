"""The GLFM paper's missing-data curves, and its patterns by state."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import torch
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from mixfa.cli.inputs import RunData
from mixfa.cli.studies import Findings
from mixfa.data.schema.encoding import require_columns
from mixfa.errors import DataError, DataWarning
from mixfa.estimators import GLFM
from mixfa.heads.normal import log_interval_mass
from mixfa.models.glfm.draw import FeatureDraw
from mixfa.report.features import group_pattern_plot
from mixfa.report.plots import curve_plot
from mixfa.utils.arguments import check_count
from mixfa.utils.warning_filters import ignoring

_MIN_PROBABILITY = 1e-300


def _cell_probabilities(model: GLFM, masked: Tensor, truth: Tensor) -> Tensor:
    """Return the posterior predictive probability of each cell of ``truth``, given ``masked``.

    Both are encoded tables of shape (rows, columns), and so is the result.
    """

    def probability(draw: FeatureDraw, features: Tensor, rows: slice) -> Tensor:
        return draw.cell_log_prob(truth[rows], features).exp()

    return model.module_.expectation(masked, probability)


def _gaussian_probabilities(model: GLFM, masked: Tensor, truth: Tensor, limits: Tensor) -> Tensor:
    """Return the same probabilities under the model that treats every column as Gaussian.

    A discrete cell gets the normal mass between its ``limits``, so that it is comparable with the
    mixed model's probability. A cell whose lower limit is NaN gets its density.
    """

    def probability(draw: FeatureDraw, features: Tensor, rows: slice) -> Tensor:
        ((head, predictor),) = draw.predictors(features)
        location, deviation = head.warped_normal(predictor)  # type: ignore[operator]
        mass = log_interval_mass(*((limit[rows] - location) / deviation for limit in limits))
        return torch.where(
            limits[0, rows].isnan(), head.log_prob(truth[rows], predictor), mass
        ).exp()

    return model.module_.expectation(masked, probability)


def _rounding_limits(model: GLFM, truth: Tensor) -> Tensor:
    """Return the interval that rounds to each cell, as a tensor of shape (2, rows, columns).

    The intervals of the lowest and highest levels are unbounded, and so is that of a zero in a
    positive column. The lower limit of any other continuous cell is NaN.
    """
    limits = torch.stack([truth - 0.5, truth + 0.5])
    for (lower, upper), cells, column in zip(
        limits.unbind(2), truth.T, model.encoding_.modelled, strict=True
    ):
        lower[cells == 0] = -torch.inf
        upper[cells == len(column.levels) - 1] = torch.inf
        if column.kind in ("real", "positive"):
            upper.zero_()
            lower[(cells != 0) | (column.kind == "real")] = torch.nan
    return limits


def missing_data_curves(
    model: GLFM,
    data: RunData,
    shares: Sequence[float] = (0.1, 0.3, 0.5, 0.7),
    column_share: float = 0.5,
) -> Findings:
    """The log-likelihood of a hidden cell, for GLFM and for an IBP that takes all as Gaussian.

    It is also given by column, at the share that is nearest to ``column_share``.
    """
    if not isinstance(model, GLFM):
        raise DataError("This study needs model=glfm.")
    if not isinstance(shares, list | tuple) or not shares or not all(map(_is_share, shares)):
        raise DataError(f"study.shares must list numbers between 0 and 1, not {shares}.")
    if not _is_share(column_share):
        raise DataError(f"study.column_share must be between 0 and 1, not {column_share}.")
    detailed = min(shares, key=lambda share: abs(share - column_share))
    columns, rng = model.encoding_.modelled, np.random.default_rng(model.random_state)
    table, codes = data.table[[column.name for column in columns]], model.encode(data.table)
    types = {c.name: list(c.levels) if c.kind == "ordinal" else c.type_name for c in columns}
    as_gaussian = {"types": dict.fromkeys(range(len(columns)), "real")}
    as_gaussian["transforms"] = dict.fromkeys(range(len(columns)), "identity")
    curves: dict[float, dict[str, float]] = {share: {} for share in shares}
    by_column: dict[str, float] = {}
    with ignoring(ConvergenceWarning, DataWarning):  # the main fit has already given these
        for share in shares:
            hidden = torch.from_numpy(rng.random(table.shape) < share)
            for cells, is_hidden, column in zip(codes.T, hidden.T, columns, strict=True):
                examples = np.unique(cells.numpy(), return_index=True)[1]
                # Keep one cell of each level, or two values of a number, so that none vanishes.
                is_hidden[examples[: len(column.levels) or 2]] = False
            masked, scored = codes.masked_fill(hidden, torch.nan), hidden & ~codes.isnan()
            mixed = clone(model).set_params(types=types).fit(table.mask(hidden.numpy()))
            gaussian = clone(model).set_params(**as_gaussian).fit(masked.numpy())
            found = {
                "GLFM": _cell_probabilities(mixed, masked, codes),
                "Gaussian IBP": _gaussian_probabilities(
                    gaussian, masked, codes, _rounding_limits(model, codes)
                ),
            }
            for name, probabilities in found.items():
                logs = probabilities.clamp_min(_MIN_PROBABILITY).log().where(scored, torch.nan)
                curves[share][name] = float(logs.nanmean())
                if share == detailed:
                    by_column |= {
                        f"by_column/{name}/{share}/{column.kind}/{column.name}": float(mean)
                        for column, mean in zip(columns, logs.nanmean(0), strict=True)
                        if not mean.isnan()
                    }
    result = pd.DataFrame(curves).T.rename_axis("share missing")
    metrics = {f"hidden/{name}/{share}": value for (share, name), value in result.stack().items()}
    plot = partial(curve_plot, result, title="Hidden cells", unit="log-likelihood per cell")
    return Findings(metrics | by_column, {"missing_data": result}, {"missing_data": plot})


def _is_share(value: object) -> bool:
    return isinstance(value, float) and 0 < value < 1


def patterns_by_group(model: GLFM, data: RunData, column: str, n_patterns: int = 5) -> Findings:
    """The proportion of each group's rows that have each of the most frequent patterns.

    A row has the features whose probability is above one half. The groups are ``column``'s levels.
    """
    if not isinstance(model, GLFM):
        raise DataError("This study needs model=glfm.")
    table = data.table
    require_columns([column], list(table.columns), "study.column names")
    check_count("study.n_patterns", n_patterns)
    active = model.transform(table).to_numpy() > 0.5
    names = ["+".join(f"F{k + 1}" for k in np.flatnonzero(row)) or "none" for row in active]
    patterns = pd.Series(names, table.index, name="pattern")
    frequent = list(patterns.value_counts().index[:n_patterns])
    patterns = patterns.where(patterns.isin(frequent), "other")
    order = [*frequent, "other"]
    shares = pd.crosstab(table[column], patterns, normalize="index")
    shares = shares[[name for name in order if name in shares]]
    medians = table.select_dtypes("number").groupby(patterns).median().loc[shares.columns]
    medians.insert(0, "share", patterns.value_counts(normalize=True), allow_duplicates=True)
    tables = {"patterns_by_group": shares, "medians_by_pattern": medians}
    return Findings({}, tables, {"patterns_by_group": partial(group_pattern_plot, shares)})
