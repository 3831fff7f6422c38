"""Refusing a structural model that its rows cannot determine, before it is fitted."""

from typing import Any

import torch
from torch import Tensor

from mixfa.errors import DataError, DataWarning, listing, warn
from mixfa.estimators.classical.groups import check_groups
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.factor.labels import group_names
from mixfa.estimators.structural.wiring import Line, Wiring
from mixfa.heads.summaries import column_moments
from mixfa.models.correlations import covariance_to_correlation
from mixfa.models.factor.likelihood_ratio import Gaussian
from mixfa.models.structural.model import StructuralModel
from mixfa.models.structural.starts import Starter

_MIN_EIGENVALUE = 1e-10  # of the real columns' correlations
_MAX_NAMED, _MIN_CLUSTERS = 12, 20
_MAX_SCALE = 1e12


def name_lines(lines: list[Line], groups: list[Any]) -> str:
    """List some parameters for a message. One that occurs in every group is named once."""
    by_text: dict[str, list[Any]] = {}
    for line in lines:
        by_text.setdefault(str(line), []).append(line.group)
    names = [
        repr(text)
        + (f" in {listing([groups[x] for x in found])}" if len(found) < len(groups) else "")
        for text, found in by_text.items()
    ]
    more = f" and {len(names) - _MAX_NAMED} more" if len(names) > _MAX_NAMED else ""
    return ", ".join(names[:_MAX_NAMED]) + more


def warn_of_shadowed_columns(wiring: Wiring, rows: TrainingRows) -> None:
    """Warn of a factor or a label that has a column's name, where the column may have been meant.

    In R's formulas y ~ x*z is an interaction. Here it gives the slope of z the label x.
    """
    model, columns = wiring.model, set(map(str, rows.encoding.names))
    if shadowed := [name for name in model.latent if name in columns]:
        warn(
            f"The syntax defines {listing(shadowed)} by =~, so there it means that factor and not "
            "the table's column of the same name. To use the column, rename the factor.",
            DataWarning,
        )
    used = {name for x in model.definitions for name in x.expression.names}
    used |= {name for equality in model.equalities for name in equality.coefficients}
    for row in model.rows:
        if row.op == "~" and row.tie is None and row.label in columns - used:
            warn(
                f"Line {row.line} of the syntax labels the slope of {row.rhs!r} as {row.label!r}, "
                "which is also a column. If you meant an interaction, add the product to the table "
                "as a column. Otherwise choose another label.",
                DataWarning,
            )


def warn_of_few_clusters(clusters: Tensor | None) -> None:
    if clusters is not None and (count := len(clusters.unique())) < _MIN_CLUSTERS:
        warn(
            f"There are only {count} clusters. With fewer than {_MIN_CLUSTERS}, clustered errors "
            "are too small and tests reject too often. Use the column as groups or as a covariate.",
            DataWarning,
        )


def check_rows(rows: TrainingRows, module: StructuralModel) -> None:
    """Refuse a column that does not vary in some group, which has parameters for it."""
    groups, columns = group_names(rows.encoding), rows.encoding.modelled
    for number, group in enumerate(groups or [None]):
        cells = rows.values[module.group_of(rows.values) == number]
        if not len(cells):
            continue  # ``check_groups`` refuses it
        varies = cells.nan_to_num(-torch.inf).amax(0) > cells.nan_to_num(torch.inf).amin(0)
        constant = [column for column, ok in zip(columns, varies, strict=True) if not ok]
        if names := [column.name for column in constant if column.kind != "segment"]:
            where = f" in group {group!r}" if groups else ""
            raise DataError(
                f"{listing(names)} must have two or more distinct values{where}. Take such columns "
                f"out of the syntax{', or leave the group out' if groups else ''}."
            )
    if not rows.from_moments:
        check_groups(rows.encoding, rows.values, rows.weights)
    _check_units(rows, module)


def _check_units(rows: TrainingRows, module: StructuralModel) -> None:
    """Variances are kept in the columns' own units, and their products must not overflow."""
    scales = column_moments(rows.values[:, module.covariates], rows.weights)[1]
    for position, scale in zip(module.covariates, scales.tolist(), strict=True):
        if not 1 / _MAX_SCALE < scale < _MAX_SCALE:
            raise DataError(
                f"Column {rows.encoding.modelled[position].name!r} has a standard deviation of "
                f"{scale:.1e}, which is too far from 1 for its variance to be estimated. Change "
                "its units."
            )


def check_independent(sample: Gaussian, module: StructuralModel, rows: TrainingRows) -> None:
    """Refuse real columns and covariates of which one is a linear function of the others."""
    if not (count := len(module.covariates)):
        return
    groups, columns = group_names(rows.encoding), rows.encoding.modelled
    for number, covariance in enumerate(sample.covariance):
        eigenvalues, axes = torch.linalg.eigh(
            covariance_to_correlation(covariance[-count:, -count:])
        )
        if eigenvalues[0] < _MIN_EIGENVALUE:
            involved = (axes[:, 0].abs() > 1e-4).nonzero()[:, 0].tolist()
            where = f" in group {groups[number]!r}" if groups else ""
            raise DataError(
                f"{listing([columns[module.covariates[i]].name for i in involved])} are linearly "
                f"dependent{where}, so they have no joint density. One may be a total of the "
                "others, or the columns may outnumber the rows. Take one out of the syntax, or add "
                "rows."
            )


def check_identified(starter: Starter, lines: list[Line], groups: list[Any]) -> None:
    if not starter.satisfies_equalities():
        raise DataError("The == constraints contradict one another, or the fixed values. Drop one.")
    is_open = starter.unidentified()
    if is_open.any():
        size = is_open.shape[1]
        loose = [
            x
            for x in lines
            if x.position is not None and x.position < size and is_open[x.group, x.position]
        ]
        raise DataError(
            f"The model is not identified: {name_lines(loose, groups)} can change without changing "
            "any implied mean or covariance. Fix one of them, or make two equal. A latent variable "
            "needs a fixed loading or variance, a fixed mean or intercept, and three indicators, "
            "or two if it is related to another variable."
        )
