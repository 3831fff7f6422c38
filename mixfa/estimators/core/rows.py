"""The rows of one fit, and the further information that fine-tuning needs."""

import hashlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import torch
from torch import Tensor

from mixfa.data.constraints.table import Constraints
from mixfa.data.headers import matched_names
from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError, listing
from mixfa.training.log import FitLog
from mixfa.utils.arguments import make_generator
from mixfa.utils.column_mapping import ColumnMapping
from mixfa.utils.distinct import merge_equal_rows
from mixfa.utils.packed_rows import PackedRows
from mixfa.utils.process_group import SINGLE_PROCESS, ProcessGroup

TrainerArguments = Mapping[str, Any] | None
# With this many sampled rows, the mean of a count that is zero in 95% of them errs by under 5%.
_MIN_ROWS_FOR_MARGINS = 10_000


def join_process_group(
    trainer: TrainerArguments, random_state: Any
) -> tuple[ProcessGroup, torch.Generator]:
    """Join the processes that the trainer asks for, and seed a generator equally in all."""
    if not trainer:
        return SINGLE_PROCESS, make_generator(random_state)
    from mixfa.training.run import init_process_group

    process_group, generator = init_process_group(trainer), make_generator(random_state)
    return process_group, generator.manual_seed(process_group.broadcast(generator.initial_seed()))


@dataclass(frozen=True)
class TrainingRows:
    """The encoded rows of a fit, with their frequency ``weights`` and the fit's context.

    Every process holds all the rows, to calibrate the margins and choose the starts, but trains
    only on its own shard.
    """

    encoding: TableEncoding
    values: Tensor
    weights: Tensor
    generator: torch.Generator
    trainer: TrainerArguments
    process_group: ProcessGroup = SINGLE_PROCESS
    # A table on disk or packed, of which ``values`` is a weighted sample, and its rows' weights.
    streamed: Tensor | PackedRows | None = None
    streamed_weights: Tensor | None = None
    constraints: Constraints | None = None
    log: FitLog = field(default_factory=FitLog)  # unused if there is no ``trainer``
    from_moments: bool = False  # True if the rows only stand in for a `Covariance`
    has_means: bool = True  # False if that had none, so that the rows' means of 0 are made up

    @classmethod
    def agreed(
        cls,
        encoding: TableEncoding,
        values: Tensor,
        weights: Tensor,
        random_state: Any,
        trainer: TrainerArguments,
        log: FitLog | None = None,
    ) -> "TrainingRows":
        """Join the fit's processes, and check that they all hold the same rows."""
        process_group, generator = join_process_group(trainer, random_state)
        if process_group.size > 1:
            held_out = [log.validation.values.flatten()] if log and log.validation else []
            cells = torch.cat([values.flatten(), weights, *held_out]).nan_to_num(torch.inf)
            if len(set(process_group.all_gather(hashlib.sha256(cells.numpy().data).digest()))) > 1:
                raise DataError(
                    "The processes hold different tables. Give each the whole table, in one order: "
                    "the fit shards the rows itself."
                )
        log = log or FitLog()
        return cls(encoding, values, weights, generator, trainer, process_group, log=log)

    @property
    def has_precise_margins(self) -> bool:
        """False if ``values`` is so small a sample that a fit to all the rows knows them better."""
        n_rows = len(self.values if self.streamed is None else self.streamed)
        return len(self.values) >= min(n_rows, _MIN_ROWS_FOR_MARGINS)

    def in_full(self) -> "TrainingRows":
        """The rows for EM to pass over. Streamed ``values`` can only be counted and sliced."""
        if self.streamed is None:
            return self
        return replace(
            self, values=cast(Any, self.streamed), weights=cast(Any, self.streamed_weights)
        )

    def subset(self, rows: Tensor | slice) -> "TrainingRows":
        return replace(self, values=self.values[rows], weights=self.weights[rows])

    def merged(self) -> "TrainingRows":
        """The distinct rows in sorted order, each with the total weight of its copies."""
        values, weights = merge_equal_rows(self.values, self.weights)
        return replace(self, values=values, weights=weights)


@dataclass(frozen=True)
class FineTuning:
    """How a fine-tuning's table relates to the fitted one, and what must stay frozen."""

    mapping: ColumnMapping
    names: list[Hashable]  # of the fitted columns
    freeze: list[Hashable]
    prior_rows: float
    n_new_rows: int  # the replay samples come after them

    def frozen_columns(self, part: str) -> list[int]:
        """The new positions of the fitted columns whose parameters of this ``part`` are frozen."""
        frozen = set(self.freeze)
        named = [i for i, name in enumerate(self.names) if part in frozen or name in frozen]
        return [self.mapping.columns[i] for i in named if i not in self.mapping.widened]


def split_rows(n_rows: int, n_held_out: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """The positions of ``n_held_out`` random rows, and those of the rest."""
    order = torch.randperm(n_rows, generator=generator)
    return order[:n_held_out], order[n_held_out:]


def checked_freeze(freeze: Iterable[Hashable], known: Sequence[Hashable]) -> list[Hashable]:
    names = matched_names([freeze] if isinstance(freeze, str) else freeze, known)
    if unknown := [name for name in names if name not in known]:
        raise DataError(f"freeze names {listing(unknown)}. It takes {listing(list(known), 12)}.")
    return names
