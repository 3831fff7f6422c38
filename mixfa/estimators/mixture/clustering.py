"""Fitting, fine-tuning and labelling the class model behind the clusters of ``FactorMixture``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from mixfa.data.schema.encoding import TableEncoding
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.models.mixture.coding import HEAPED, LatentCoding
from mixfa.models.mixture.model import MixtureEnsemble
from mixfa.utils.progress import phase

_MIN_HEAP_SHARE = 0.15
_MAX_NOMINAL_LEVELS = 12
_FINAL_PASSES, _FINE_TUNING_PASSES = 8, 20


def build_coding(
    encoding: TableEncoding,
    warped: bool = True,
    quantile: bool = False,
    heaped: Sequence[int] = (),
    nominal: Sequence[int] = (),
) -> LatentCoding:
    """Build the map from the table's cells to a mixture's latent Gaussian entries.

    The defaults are those of the class model. Its columns keep their shape, up to a logarithm,
    because normal scores would hide separate modes. A class could then shrink onto a large heap of
    equal values, so the cells of the ``heaped`` columns are treated as intervals. The ordinal
    columns in ``nominal`` are treated as unordered.
    """
    retyped = dict.fromkeys(heaped, HEAPED) | dict.fromkeys(nominal, "categorical")
    types = [retyped.get(i, column.type_name) for i, column in enumerate(encoding.modelled)]
    n_levels = [len(column.levels) for column in encoding.modelled]
    return LatentCoding(types, n_levels, warped, quantile)


def build_classes(
    encoding: TableEncoding, heaped: list[int], nominal: list[int], n_classes: int, rank: int
) -> MixtureEnsemble:
    """Build an unfitted class model, as an ensemble of one member.

    The arguments' names are keys in model files.
    """
    coding = build_coding(encoding, heaped=heaped, nominal=nominal)
    shape = [n_classes, coding.n_entries, max(rank, 1)]
    return MixtureEnsemble([coding], [0], [shape], 0, 1).requires_grad_(False)


def _heaped_columns(rows: TrainingRows) -> list[int]:
    """The real and positive columns in which one value is very frequent."""
    heaped = []
    for position, column in enumerate(rows.encoding.modelled):
        cells = rows.values[:, position]
        # A positive column's zeros are an interval already.
        is_point = ~cells.isnan() & ((cells != 0) | (column.type_name == "real"))
        if column.type_name in ("real", "positive") and is_point.any():
            inverse = cells[is_point].unique(return_inverse=True)[1]
            largest = inverse.bincount(rows.weights[is_point]).max()
            if largest >= _MIN_HEAP_SHARE * rows.weights[~cells.isnan()].sum():
                heaped.append(position)
    return heaped


@phase("searching for clusters")
@torch.no_grad()
def fit_classes(
    rows: TrainingRows,
    ensemble: MixtureEnsemble,
    derived: list[int],
    n_clusters: int | None,
    max_size: int,
) -> tuple[MixtureEnsemble, dict[str, Any], list[dict[str, Any]]]:
    """Search for the best latent class model, starting from the ensemble's own partitions.

    Returns that model, the arguments from which `build_classes` rebuilds it, and the figures of
    every model that was compared. The ``derived`` columns are functions of others, and that
    dependence would be mistaken for classes, so the search does not see them.
    """
    from mixfa.models.mixture.classes import MAX_CLASSES, ClassSearch, largest_first, refit

    encoding, heaped = rows.encoding, _heaped_columns(rows)
    ordinal = [
        position
        for position, column in enumerate(encoding.modelled)
        if column.type_name == "ordinal" and 2 < len(column.levels) <= _MAX_NOMINAL_LEVELS
    ]
    codings = {False: build_coding(encoding, heaped=heaped)}
    if ordinal:
        codings[True] = build_coding(encoding, heaped=heaped, nominal=ordinal)
    for coding in codings.values():
        coding.calibrate(rows.values, rows.weights)
    visible = rows.values.index_fill(1, torch.tensor(derived, dtype=torch.long), torch.nan)
    search = ClassSearch(codings, visible, rows.weights, n_clusters, rows.generator.initial_seed())
    hints = [
        ensemble.responsibilities(search.values, index).argmax(1).numpy()
        for index in ensemble.weights.argsort(descending=True).tolist()
        if 1 < ensemble.member(index).shape[0] <= (n_clusters or MAX_CLASSES)
    ]
    fits = search.run(hints, min(MAX_CLASSES, max_size))

    best = fits[0]
    coding = codings[best.family.nominal]
    refit(best.state, coding, rows.values, rows.weights, _FINAL_PASSES)
    structure: dict[str, Any] = {
        "heaped": heaped,
        "nominal": ordinal if best.family.nominal else [],
        "n_classes": best.n_classes,
        "rank": best.family.rank,
    }
    classes = build_classes(encoding, **structure)
    classes.coding(0).load_state_dict(coding.state_dict())
    classes.member(0).load_state_dict(largest_first(best.state.member).state_dict())
    figures = [
        {
            "n_clusters": fit.n_classes,
            "factors": fit.family.rank,
            "covariance": "shared" if fit.family.shared else "own",
            "ordinal": "free" if fit.family.nominal else "probit",
            "n_parameters": fit.n_parameters,
            "bic": fit.bic,
        }
        for fit in fits
    ]
    return classes, structure, figures


@torch.no_grad()
def finetune_classes(
    classes: MixtureEnsemble, fitted: MixtureEnsemble, rows: TrainingRows, tuning: FineTuning
) -> None:
    """Fit ``classes`` in place from ``fitted``, whose clusters keep their numbers."""
    from mixfa.models.mixture.classes import refit

    (state,) = warm_started_steps(classes, fitted, rows, tuning).states
    refit(state, classes.coding(0), rows.values, rows.weights, _FINE_TUNING_PASSES)


def warm_started_steps(
    module: MixtureEnsemble, fitted: MixtureEnsemble, rows: TrainingRows, tuning: FineTuning
) -> Any:
    """Copy ``fitted`` into ``module``, and return the ``MixtureSteps`` that fine-tune it."""
    from mixfa.models.mixture.steps import MixtureSteps
    from mixfa.models.mixture.warm_start import warm_start_members

    rng = np.random.default_rng(rows.generator.initial_seed())
    is_old = warm_start_members(module, fitted, tuning.mapping, rows.values, rows.weights, rng)
    return MixtureSteps.from_fitted(
        module,
        tuning.prior_rows,
        is_old,
        frozen_loadings=tuning.frozen_columns("loadings"),
        frozen_heads=tuning.frozen_columns("heads"),
    )


def class_profiles(
    module: MixtureEnsemble, encoding: TableEncoding
) -> tuple[pd.DataFrame, pd.Series]:
    """Each class's means and level probabilities, and a standard deviation to scale each by.

    The table has the shape (numeric columns and levels, classes), in the order of the columns. The
    standard deviations have one entry for each of its rows.
    """
    coding, columns = module.coding(module.clustering), encoding.modelled
    proportions = module.member(module.clustering).logits.softmax(0).numpy(force=True)
    outputs = module.component_outputs(module.clustering).numpy(force=True).T
    pieces = np.split(outputs, np.cumsum(coding.output_sizes)[:-1])
    blocks = dict(zip(coding.columns, pieces, strict=True))
    units = dict(zip(coding.columns, coding.units.tolist(), strict=False))
    labels, profiles, deviations = [], [], []
    for position in sorted(blocks):
        column, block = columns[position], blocks[position]
        first = int(len(column.levels) == 2)  # one level of two is enough
        labels += [f"{column.name}={level}" for level in column.levels[first:]] or [column.name]
        profiles.append(block[first:])
        overall = block[first:] @ proportions
        deviations += list(np.sqrt(overall * (1 - overall))) if column.levels else [units[position]]
    index = pd.Index(labels, name="column", tupleize_cols=False)
    table = pd.DataFrame(np.concatenate(profiles), index).rename_axis(columns="cluster")
    return table, pd.Series(deviations, index)
