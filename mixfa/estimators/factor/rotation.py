"""Recording the axes of a fit's results, and reading the ``target`` argument."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.schema.columns import Column
from mixfa.errors import DataError, listing
from mixfa.estimators.factor.labels import EntryLabels
from mixfa.estimators.factor.record import FactorFit
from mixfa.models.factor.axes import choose_axes
from mixfa.models.factor.rotation import ROTATIONS
from mixfa.utils.arguments import check_choice

MIN_BIFACTOR_RANK = 3


def check_rotation(name: Any, target: Any, rank: int | None) -> None:
    """Check the arguments. ``rank`` is None if it is still to be chosen."""
    check_choice("rotation", name, (None, *ROTATIONS))
    if (name == "target") != (target is not None):
        raise DataError("rotation='target' and target go together. Give both, or neither.")
    if name in ("target", "bifactor") and rank is None:
        raise DataError(f"rotation={name!r} needs a fixed number of factors. Set n_components.")
    if name == "bifactor" and rank is not None and rank < MIN_BIFACTOR_RANK:
        raise DataError(
            f"A bifactor rotation needs a general factor and two group factors, and there are "
            f"{rank} in all. Set n_components to {MIN_BIFACTOR_RANK} or more."
        )


def target_frame(target: Any, columns: list[Column], rank: int) -> pd.DataFrame:
    """Read the target as a table shaped like the loadings, with NaN where a loading is free."""
    labels = pd.Index([x for column in columns for x in column.entry_labels], tupleize_cols=False)
    if isinstance(target, Mapping):
        target = _from_markers(target, columns)
    elif not isinstance(target, pd.DataFrame):
        cells = np.asarray(target, dtype=object)
        if cells.ndim != 2 or len(cells) != len(labels):
            raise DataError(
                f"target has shape {cells.shape}, and the loadings have {len(labels)} rows. Give "
                "a row for each, or a dict from each factor's name to its columns."
            )
        target = pd.DataFrame(cells, labels)
    if unknown := [label for label in target.index if label not in labels]:
        raise DataError(f"target names {listing(unknown)}. The rows are {listing(list(labels))}.")
    if target.index.has_duplicates or target.columns.has_duplicates:
        raise DataError("target repeats a label. Name each row and each factor once.")
    if target.shape[1] != rank:
        raise DataError(
            f"target has {target.shape[1]} factors, and n_components is {rank}. Make them agree."
        )
    try:
        frame = target.reindex(labels).astype(float)
    except (TypeError, ValueError):
        raise DataError("target must hold numbers, and NaN for a free loading.") from None
    if np.isinf(frame.to_numpy()).any():
        raise DataError("target must hold finite numbers, and NaN for a free loading.")
    if loose := [name for name, count in frame.count().items() if count < rank - 1]:
        raise DataError(
            f"The target does not identify {listing(loose)}: each factor needs at least "
            f"{rank - 1} specified loadings. List more columns under the other factors."
        )
    return frame


def _from_markers(markers: Mapping[Any, Any], columns: list[Column]) -> pd.DataFrame:
    """A listed column is free on the factors that list it, and aims at zero on the others."""
    # A file's headings are text, and Hydra reads 2019 as a number.
    by_name = {str(column.name): column for column in columns} | {c.name: c for c in columns}
    free = {}
    for factor, names in markers.items():
        if isinstance(names, str | Mapping) or not isinstance(names, Collection):
            raise DataError(f"target must map {factor!r} to a list of columns, not {names!r}.")
        found = {name: by_name.get(name) or by_name.get(str(name)) for name in names}
        if unknown := [name for name, column in found.items() if column is None]:
            raise DataError(
                f"target names {listing(unknown)}. The modelled columns are "
                f"{listing([column.name for column in columns])}."
            )
        free[factor] = [x for column in found.values() if column for x in column.entry_labels]
    listed = list(dict.fromkeys(label for labels in free.values() for label in labels))
    cells = [[np.nan if label in labels else 0.0 for labels in free.values()] for label in listed]
    return pd.DataFrame(cells, pd.Index(listed, tupleize_cols=False), list(free))


def target_tensor(target: Any, fit: FactorFit) -> Tensor:
    """Read the target, with its rows in the module's order of entries."""
    frame = target_frame(target, fit.encoding.standalone, fit.module.n_components)
    return fit.module.raw_loadings.new_tensor(frame.to_numpy()[EntryLabels.of(fit).order.argsort()])


@torch.no_grad()
def with_rotation(fit: FactorFit, name: str | None, target: Any = None) -> FactorFit:
    """Put a fit on new axes. With equal norms and no rotation they are the paper's: z itself."""
    module = fit.module
    if name is None and module.equal_norms:
        return replace(fit, record=fit.record.with_axes())
    matrix = names = None
    if name == "target":
        matrix = target_tensor(target, fit)
        factors = target_frame(target, fit.encoding.standalone, module.n_components).columns
        names = list(factors) if all(isinstance(factor, str) for factor in factors) else None
    axes = choose_axes(module.factor_moments(), module.layout, name, matrix).tolist()
    record = fit.record.with_axes(axes, name, unit_variance=True, factor_names=names)
    return replace(fit, record=record)
