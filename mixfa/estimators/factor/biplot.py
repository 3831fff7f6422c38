"""Reading the arguments of ``biplot``, and drawing it."""

from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixfa.data.headers import matched_names
from mixfa.data.schema.encoding import require_columns
from mixfa.errors import DataError, listing
from mixfa.estimators.factor.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_biplot(
    solution: Solution,
    factors: Sequence[int | str],
    scores: pd.DataFrame | None,
    colour: pd.Series | None,
    ax: "Axes | None",
) -> "Axes":
    from mixfa.report.biplot import biplot
    from mixfa.report.figures import new_axes

    names = _factor_pair(solution.factor_names, factors)
    is_standardised = solution.fit.record.unit_variance
    return biplot(
        (solution.standardised_loadings() if is_standardised else solution.loadings())[names],
        None if scores is None else scores[names],
        solution.contribution_ratio()[names],
        new_axes() if ax is None else ax,
        colour,
        [bool(column.levels) for column in solution.labels.columns],
    )


def _factor_pair(names: list[str], factors: Sequence[int | str]) -> list[str]:
    if len(names) == 1:
        return names
    known: dict[Any, str] = dict(enumerate(names, 1)) | {name: name for name in names}
    given = [] if isinstance(factors, str | Integral) else list(factors)
    pair = [known[factor] for factor in given if factor in known]
    if not len(given) == len(set(pair)) == 2:
        raise DataError(
            f"factors must be two of {listing(names)}, or their numbers from 1, not {factors!r}."
        )
    return pair


def colour_cells(frame: pd.DataFrame, colour: Any) -> pd.Series:
    """Return a value for each row, from a column's name or from the values themselves."""
    if isinstance(colour, Hashable):
        (colour,) = matched_names([colour], frame.columns)
        require_columns([colour], list(frame.columns), "colour names")
        return frame[colour]
    if np.shape(colour) != (len(frame),):
        raise DataError(
            f"colour has shape {np.shape(colour)}, and the table has {len(frame)} rows. Give "
            "a value for each row, or a column's name."
        )
    cells = pd.Series(colour)
    by_label = cells.index.is_unique and frame.index.isin(cells.index).all()
    return cells.loc[frame.index] if isinstance(colour, pd.Series) and by_label else cells
