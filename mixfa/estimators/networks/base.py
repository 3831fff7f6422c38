"""What the neural estimators share: covariates, streaming, fine-tuning and learning curves."""

import math
import os
from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal, Self, TypeVar, cast

import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table, as_frame, parquet_descriptions
from mixfa.data.headers import with_names
from mixfa.data.schema.conditional import ConditionalEncoding
from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError, DataWarning, listing, warn
from mixfa.estimators.core.fit_method import fit_method
from mixfa.estimators.core.result import FitResult, TableSize
from mixfa.estimators.core.rows import FineTuning, TrainerArguments, TrainingRows
from mixfa.estimators.core.streaming import PartEncoder, sampling_generator
from mixfa.estimators.core.table import TableEstimator, TableModuleT
from mixfa.estimators.core.validation import ValidationRows, given_rows, is_fraction
from mixfa.estimators.networks.fitting import (
    NetworkRecord,
    Schedule,
    copied_elements,
    seeded,
    train_network,
)
from mixfa.estimators.networks.gaps import dependent_gaps, filled
from mixfa.estimators.networks.job import Job
from mixfa.estimators.networks.parts import Margins
from mixfa.estimators.networks.sizes import power_of_two
from mixfa.nn.inputs import varies
from mixfa.utils.arguments import check_count, check_positive

NetworkRecordT = TypeVar("NetworkRecordT", bound=NetworkRecord)
MAX_HIDDEN_SIZE = 8192


class NetworkEstimator(TableEstimator[TableModuleT, NetworkRecordT]):
    """An estimator whose module has ``training_terms`` and ``warm_start``."""

    is_network = True
    _iteration_name = "epoch"
    encoding_class = ConditionalEncoding
    freezes_columns = False  # every column's prediction passes through the same hidden layers
    _parts: ClassVar[Mapping[str, tuple[str, ...]]]  # the parameters' prefixes, for ``freeze``
    _hides_outcomes: ClassVar[bool] = False  # whether training masks outcomes, not just covariates
    segment: Hashable | None = None
    covariates: Sequence[Hashable] | None
    hidden_size: int | Literal["auto"]
    n_blocks: int
    learning_rate: float
    batch_size: int | Literal["auto"]
    max_iter: int
    tol: float | Literal["auto"]

    @abstractmethod
    def _new_network(self, job: Job) -> tuple[TableModuleT, dict[str, Any]]:
        """Build a network that is calibrated and ready to train. Returns it and its structure."""

    @abstractmethod
    def _network(
        self, encoding: ConditionalEncoding, margins: Margins, structure: Mapping[str, Any]
    ) -> TableModuleT:
        """Build a network of this structure, calibrated on ``margins`` if there are any."""

    def _record(self, network: TableModuleT, rows: TrainingRows, **figures: Any) -> NetworkRecordT:
        """The trained network's record. ``figures`` are the fields of any `NetworkRecord`."""
        return self._record_class(**figures)

    @abstractmethod
    def _better_model(self, n_rows: int) -> str | None:
        """The name of a model to recommend instead, if this many rows are too few."""

    @property
    def _auto_settings(self) -> tuple[float, int]:
        """The value of ``tol="auto"``, and the largest batch of ``batch_size="auto"``."""
        return 2e-4, 512

    def _check_arguments(self) -> None:
        check_count("hidden_size", self.hidden_size, least=2, most=MAX_HIDDEN_SIZE, auto=True)
        check_count("n_blocks", self.n_blocks)
        check_count("batch_size", self.batch_size, auto=True)
        check_count("max_iter", self.max_iter)
        check_positive("learning_rate", self.learning_rate)
        if self.tol != "auto":
            check_positive("tol", self.tol, or_zero=True)
        given = self.covariates
        if isinstance(given, Mapping | pd.Series) or getattr(given, "ndim", 1) > 1:
            raise DataError(
                "covariates must list the names of columns. Put the values in the table itself."
            )

    def _learn_encoding(self, frame: pd.DataFrame) -> TableEncoding:
        given: Any = () if self.covariates is None else self.covariates
        names = list(given) if pd.api.types.is_list_like(given) else [given]
        return ConditionalEncoding.learn_with(
            frame, self._resolve_types(self.types), names, self.segment
        )

    def _informative_rows(self, encoding: TableEncoding, values: Tensor, index: pd.Index) -> Tensor:
        return ~values[:, : len(encoding.standalone)].isnan().all(1)

    def _build_module(self, encoding: TableEncoding, **structure: Any) -> TableModuleT:
        with seeded(0):
            network: Any = self._network(cast(ConditionalEncoding, encoding), None, structure)
        return network.eval()

    def _schedule(self, job: Job) -> Schedule:
        """The training arguments, with their values in place of "auto"."""
        auto_tol, max_batch_size = self._auto_settings
        size = power_of_two(max(job.n_rows, len(job.rows.values)) / 40, 64, max_batch_size)
        batch_size = size if self.batch_size == "auto" else int(self.batch_size)
        tol = auto_tol if self.tol == "auto" else self.tol
        return Schedule(self.learning_rate, batch_size, self.max_iter, tol)

    def _train(self, rows: TrainingRows) -> FitResult[TableModuleT, NetworkRecordT]:
        """Fit from scratch.

        Equal rows are merged and sorted first, so the result does not depend on the rows' order,
        and a weight has the same effect as repeating a row.
        """
        from mixfa.estimators.networks.splitting import count_rows

        rows = rows.merged()
        return self._train_afresh(Job(rows, count_rows(rows.weights), is_merged=True))

    def _train_afresh(self, job: Job) -> FitResult[TableModuleT, NetworkRecordT]:
        with seeded(job.rows.generator.initial_seed()):
            network, structure = self._new_network(job)
        if advice := self._small_table_note(job.n_rows):
            warn(advice, DataWarning)
        return self._trained(network, structure, job)

    def _trained(
        self, network: Any, structure: dict[str, Any], job: Job
    ) -> FitResult[TableModuleT, NetworkRecordT]:
        """Train the network, and again on filled rows if gaps could bias it (see ``gaps``)."""
        rows, schedule = job.rows, self._schedule(job)
        figures = train_network(network, job, schedule)
        covariates = cast(ConditionalEncoding, rows.encoding).covariate_names
        may_be_biased = (self._hides_outcomes or covariates) and figures["converged"]
        if may_be_biased and (columns := dependent_gaps(job.real_rows)).any():
            fill = partial(filled, network, columns, rows.generator.initial_seed() // 2)
            figures = train_network(network, replace(job, stream=None, fill=fill), schedule)
            figures["filled"] = columns.nonzero()[:, 0].tolist()
        with seeded(job.rows.generator.initial_seed()), torch.no_grad():
            record = self._record(network, job.rows, **figures)
        return FitResult(job.rows.encoding, network, structure, record)

    def _replay_samples(
        self,
        start: FitResult[TableModuleT, NetworkRecordT],
        rows: TrainingRows,
        tuning: FineTuning,
        count: int,
    ) -> Tensor:
        """Draw replay samples, with covariates resampled from the new rows.

        The model has no distribution for covariates. Discrete ones are drawn uniformly over their
        levels, or the network would forget the levels that the new rows lack.
        """
        encoding, generator = cast(ConditionalEncoding, start.encoding), rows.generator
        chosen = torch.randint(len(rows.values), (count,), generator=generator)
        values = tuning.mapping.remap_back(rows.values[chosen])
        values[:, : (first := len(encoding.with_segment.columns))] = torch.nan
        for position, column in enumerate(encoding.scalars.columns, first):
            if size := len(column.levels):
                values[:, position] = torch.randint(size, (count,), generator=generator)
        return start.module.impute_draws(values, 1, generator)[0]

    def _finetune(
        self, start: FitResult[TableModuleT, NetworkRecordT], rows: TrainingRows, tuning: FineTuning
    ) -> FitResult[TableModuleT, NetworkRecordT]:
        # Fitted columns keep their calibration, so dummy values can stand in for absent ones.
        values = rows.values if len(rows.values) > 1 else rows.values.repeat(2, 1)
        is_lacking = ~varies(values)
        is_lacking[tuning.mapping.added_columns] = False
        values = torch.where(is_lacking, torch.arange(len(values))[:, None] % 2, values)
        margins = values, rows.weights.expand(len(values))
        with seeded(rows.generator.initial_seed()):
            encoding = cast(ConditionalEncoding, rows.encoding)
            network: Any = self._network(encoding, margins, start.structure)
        prefixes = tuple(prefix for part in tuning.freeze for prefix in self._parts[str(part)])
        frozen = copied_elements(network, cast(Any, start.module), prefixes) if prefixes else {}
        network.warm_start(start.module)
        job = Job(rows, tuning.n_new_rows, None, len(rows.values) - tuning.n_new_rows, frozen)
        fit = self._trained(network, start.structure, job)
        return fit.with_record(n_rows=start.record.n_rows + fit.record.n_rows)

    @fit_method
    def fit_parquet(
        self,
        path: str | os.PathLike[str],
        columns: Sequence[str] | None = None,
        trainer: TrainerArguments = None,
        *,
        validation: ValidationRows = None,
    ) -> Self:
        """Fit Parquet data that need not fit in memory.

        The encoded rows are kept in a temporary file. The types and the margins come from a sample
        that contains every level.

        Parameters
        ----------
        path : str or path-like
            A Parquet file, or a folder of files with the same columns.
        columns : sequence of str, optional
            The columns to read. By default, all of them.
        trainer : dict, optional
            Arguments for the Lightning Trainer, such as ``logger`` or ``accelerator``.
        validation : DataFrame, array or float, optional
            The rows that stop the fit: a table, or a fraction of the file.

        Returns
        -------
        self
            The fitted estimator.
        """
        from mixfa.data.io.streaming import ParquetRows
        from mixfa.estimators.networks.splitting import Stream

        self._check_before_fit(trainer, validation)
        source, share = ParquetRows(path, columns), validation if is_fraction(validation) else None
        frame, weights = source.sample(sampling_generator(self.random_state, trainer))
        texts = frame.attrs["descriptions"] = parquet_descriptions(source.files.schema)
        if len(frame) == source.n_rows:
            return self.fit(frame, trainer=trainer, validation=validation)
        encoding, held_out = self._learn_encoding(frame), None if share else given_rows(validation)
        rows = self._training_rows(encoding, frame, weights, trainer, held_out)
        encode = PartEncoder(self, rows)
        fit = self._train_afresh(Job(rows, source.n_rows, Stream(source, encode, share).shards))
        n_rows = source.n_rows - math.ceil((share or 0) * source.n_rows)
        rows = replace(rows, constraints=encode.final_constraints())
        return self._adopt(fit, rows, texts, TableSize(n_rows=n_rows, total_weight=n_rows))

    @property
    def _encoding(self) -> ConditionalEncoding:
        return cast(ConditionalEncoding, self._fit.encoding)

    def _encode_given(self, given: Any, n_samples: int) -> tuple[Tensor, pd.Index | None]:
        """Encode the covariates separately, since a vector would be mistaken for several values."""
        encoding, names = self._encoding, self._encoding.covariate_names
        is_one_row = isinstance(given, Mapping | pd.Series)
        frame = pd.DataFrame({k: [v] for k, v in given.items()}, [0]) if is_one_row else given
        frame = with_names(as_frame(frame), encoding.names)
        rest = frame.drop(columns=[name for name in names if name in frame.columns])
        rest = {name: cells.iloc[0] for name, cells in rest.items()} if is_one_row else rest
        values, index = super()._encode_given(rest, n_samples)
        if names:
            covariates = encoding.encode_covariates(frame).repeat_interleave(n_samples, 0)
            values[:, -covariates.shape[1] :] = covariates
        return values, index

    def _draw_given(self, values: Tensor, generator: torch.Generator) -> Tensor:
        return self.module_.impute_draws(values, 1, generator)[0]

    @property
    def history_(self) -> pd.DataFrame:
        """The learning curves: the log-likelihood per "training" and "held_out" row, by epoch."""
        curves = {"training": self._fit.record.training_curve, "held_out": self._fit.record.curve}
        series = {name: pd.Series(dict(curve), dtype=float) for name, curve in curves.items()}
        return pd.DataFrame(series).rename_axis("epoch")

    def _headline(self) -> dict[str, Any]:
        scores = [value for _, value in self._fit.record.curve]
        best = {"validation_log_likelihood": max(scores)} if scores else {}
        size = sum(parameter.numel() for parameter in self.module_.parameters())
        return best | {"n_parameters": size, "n_iter": self.n_iter_, "converged": self.converged_}

    def _model_facts(self) -> dict[str, str]:
        figures = self._headline()
        facts = {"Parameters": f"{figures['n_parameters']:,}"}
        if (best := figures.get("validation_log_likelihood")) is not None:
            facts["Validation"] = f"{best:.4f} per held-out row, at the best epoch"
        return facts

    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        from mixfa.report.plots import learning_plot

        return {"convergence": partial(learning_plot, self.history_)} if self.n_iter_ else {}

    def _small_table_note(self, n_rows: int) -> str | None:
        if (better := self._better_model(n_rows)) is None:
            return None
        return (
            f"{n_rows:,} rows are few for {type(self).__name__}. On such tables {better} is "
            "usually more accurate, so compare them on held-out rows."
        )

    def _notes(self) -> list[str]:
        note = self._small_table_note(self._fit.record.n_rows)
        return super()._notes() + ([note] if note else [])

    def _facts(self) -> dict[str, str]:
        facts = super()._facts() | {"Trained in": self._fit.record.precision}
        if names := [self._encoding.standalone[i].name for i in self._fit.record.filled or ()]:
            facts["Second stage"] = (
                f"the gaps in {listing(names)} depend on other cells, so training went on with "
                "draws in their place. The learning curves are of that stage"
            )
        return facts

    def _convergence_message(self, record: NetworkRecordT) -> str:
        return (
            f"The fit stopped after {record.n_iter} epochs without converging: the held-out rows "
            "were still gaining. Raise max_iter, or the trainer's own limit if you set one."
        )
