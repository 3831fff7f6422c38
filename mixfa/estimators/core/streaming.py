"""A table that is read in parts: the sample that a fit sees first, and encoding the rest."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.constraints.notices import warn_of_answered_skips, warn_of_possible_skips
from mixfa.data.constraints.table import Constraints
from mixfa.data.descriptions import descriptions_of
from mixfa.data.frames import as_frame, weighted_rows
from mixfa.data.joined import JoinedTable
from mixfa.data.schema.columns import DISCRETE
from mixfa.data.schema.encoding import checked_types
from mixfa.errors import DataError
from mixfa.estimators.core.result import TableSize
from mixfa.estimators.core.rows import TrainerArguments, TrainingRows, join_process_group
from mixfa.estimators.core.validation import ValidationRows, hold_out, is_fraction
from mixfa.estimators.core.weights import warn_of_dominant_weight
from mixfa.utils.packed_rows import PackedRows
from mixfa.utils.progress import tracked

if TYPE_CHECKING:
    from mixfa.estimators.core.table import TableEstimator

Estimator = TypeVar("Estimator", bound="TableEstimator")


def sampling_generator(random_state: Any, trainer: TrainerArguments) -> np.random.Generator:
    """Join the fit's processes, and seed the draw of the sample equally in all of them."""
    return np.random.default_rng(join_process_group(trainer, random_state)[1].initial_seed())


class PartEncoder:
    """Encodes each part, and drops those constraints of the ``sample`` that the part breaks."""

    def __init__(self, model: "TableEstimator", sample: TrainingRows) -> None:
        self.model, self.sample, values = model, sample, sample.values.numpy()
        self.constraints = Constraints.learn(sample.encoding, values, model._declarations)
        warn_of_answered_skips(self.constraints, values)

    def __call__(self, part: pd.DataFrame) -> Tensor:
        values = self.model._encode_with(self.sample.encoding, part)
        self.constraints = self.constraints.revised(values.numpy())
        return values

    def final_constraints(self) -> Constraints:
        """The constraints that hold in the parts of every process. All processes must call it."""
        by_process = self.sample.process_group.all_gather(self.constraints)
        constraints = reduce(Constraints.shared_with, by_process)
        if self.model.skips is None:
            warn_of_possible_skips(constraints)
        return constraints


def with_streamed(
    model: "TableEstimator",
    sample: TrainingRows,
    parts: Iterable[tuple[pd.DataFrame, np.ndarray]],
    store: Tensor | PackedRows,
    stored_weights: Tensor,
) -> TrainingRows:
    """Encode the ``parts`` of this process's shard, each a frame and its weights, into ``store``.

    The complete rows go first, because a chunk of those shares one posterior covariance.
    """
    encode, shard = PartEncoder(model, sample), sample.process_group.shard(len(store))
    front, back = shard.start, shard.stop
    for part, part_weights in parts:
        values, weights = encode(part), torch.from_numpy(part_weights)
        has_gaps = values.isnan().any(1)
        n_incomplete = int(has_gaps.sum())
        first, last = (
            slice(front, front + len(part) - n_incomplete),
            slice(back - n_incomplete, back),
        )
        for place, rows in ((first, ~has_gaps), (last, has_gaps)):
            store[place], stored_weights[place] = values[rows], weights[rows]
        front, back = first.stop, last.start
    constraints = encode.final_constraints()
    return replace(sample, streamed=store, streamed_weights=stored_weights, constraints=constraints)


def refuse_holding_out(model: Any) -> None:
    if model.n_components == "auto" and model.criterion == "holdout":
        raise DataError(
            "A streamed fit cannot hold out rows to choose its rank. Set criterion='bic', or "
            "give n_components."
        )


def fit_sparse(
    model: Estimator,
    table: JoinedTable,
    sample_weight: Any,
    trainer: TrainerArguments,
    validation: ValidationRows,
) -> Estimator:
    """`fit` for a long table with sparse columns, which is encoded in parts and kept packed."""
    refuse_holding_out(model)
    table.check_linked()
    table, weights = weighted_rows(table, sample_weight)
    warn_of_dominant_weight(weights, table.index)
    if is_fraction(validation):  # the rows that are held out are dense
        validation = min(validation, table.part_rows / len(table))
    kept, held_out = hold_out(validation, table, weights, model.random_state, trainer)
    table, weights = table[kept], weights[kept]
    rng = sampling_generator(model.random_state, trainer)
    chosen, inverse_rates = table.sample(rng, _has_levels(model, table[:0].frame()))
    frame = as_frame(table[chosen].frame())
    encoding = model._adapt_encoding(model._learn_encoding(frame), model.types)
    rows = model._training_rows(encoding, frame, weights[chosen] * inverse_rates, trainer, held_out)
    texts = descriptions_of(frame)
    del frame
    shard = rows.process_group.shard(len(table))
    parts = ((table[part].frame(), weights[part]) for part in tracked(table.parts(shard)))
    store = PackedRows(range(len(table)), len(encoding.modelled))
    rows = with_streamed(model, rows, parts, store, rows.weights.new_zeros(len(table)))
    size = TableSize(n_rows=len(table), total_weight=float(weights.sum()))
    return model._adopt(model._train(rows), rows, texts, size)


def _has_levels(model: Any, frame: pd.DataFrame) -> dict[Hashable, bool]:
    """Whether each column to which the model gives a type or a modality is discrete."""
    types = checked_types(model.types, frame).items()
    found = {name: not isinstance(kind, str) or kind in DISCRETE for name, kind in types}
    return found | dict.fromkeys(checked_types(model.modalities, frame, "modalities"), False)
