"""The base of all estimators: the fitted state, and how it is exported, saved and loaded."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, Generic, Self, cast

import pandas as pd
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from torch import Tensor, nn

from mixfa.data.constraints.table import Constraints
from mixfa.data.frames import Table, as_joined
from mixfa.data.schema.columns import RegisteredType
from mixfa.data.schema.encoding import TableEncoding
from mixfa.data.schema.level_orders import describe_level_orders
from mixfa.data.schema.serialisation import from_json, to_json
from mixfa.errors import DataError, warn
from mixfa.estimators.core.activities import with_progress
from mixfa.estimators.core.facts import (
    describe_columns,
    describe_convergence,
    describe_figures,
    describe_likelihood,
    describe_size,
)
from mixfa.estimators.core.result import (
    FitResult,
    ModuleT,
    OptimisationRecord,
    RecordT,
    Results,
    TableSize,
)
from mixfa.estimators.core.rows import TrainerArguments, TrainingRows
from mixfa.estimators.core.training_score import TrainingScore
from mixfa.estimators.core.validation import ValidationRows, check_trainer
from mixfa.heads import Head
from mixfa.heads.capabilities import Capability
from mixfa.heads.registry import COLUMN_TYPES
from mixfa.report.page import Section, readable, write_report
from mixfa.report.text import format_shortened, lay_out
from mixfa.utils.model_file import write_model
from mixfa.utils.process_group import ProcessGroup
from mixfa.utils.progress import hide_progress, phase

_NOT_HELD_OUT = "Not measured. Use mixfa train with holdout above 0, or score rows new to the fit."


@with_progress
class FittedEstimator(BaseEstimator, ABC, Generic[ModuleT, RecordT]):
    """An estimator whose state is one ``FitResult``."""

    stored_as: ClassVar[str]
    encoding_class: ClassVar[type[TableEncoding]] = TableEncoding
    held_out_note: ClassVar[str] = (
        "From a second fit that never saw these rows. The log-likelihood is per row. Errors "
        "are for hidden cells; those of numbers are in standard deviations, so 1 is no better than "
        "the mean."
    )
    # True if Lightning's standard loops train it. They honour every argument, and hold rows out.
    is_network: ClassVar[bool] = False
    takes_sparse: ClassVar[bool] = False  # True if it fits a sparse table without making it dense
    # True if the fit itself yields ``log_likelihood_``, as its record's ``log_likelihood`` field.
    _records_log_likelihood: ClassVar[bool] = False
    # The capabilities that it needs in a registered type's head, or None if it takes no such type.
    _head_needs: ClassVar[tuple[Capability, ...] | None] = None
    # The summary's words for one line of the table, for its columns, and for one of ``n_iter_``.
    _row_name: ClassVar[str] = "row"
    _columns_heading: ClassVar[str] = "Columns"
    _iteration_name: ClassVar[str] = "iteration"
    _record_class: type[RecordT]
    _fitted: FitResult[ModuleT, RecordT]
    # The values that arguments take in files saved before those arguments existed.
    legacy_arguments: ClassVar[dict[str, Any]] = {}
    types: Mapping[Hashable, Any] | None
    random_state: Any
    _is_main_process = True  # of the processes that shared a fit, only the first writes files

    def __init_subclass__(cls, **arguments: Any) -> None:
        super().__init_subclass__(**arguments)
        with_progress(cls)

    @abstractmethod
    def _check_arguments(self) -> None:
        """Raise a ``DataError`` for a bad constructor argument. It runs at the start of a fit."""

    @abstractmethod
    def _build_module(self, encoding: TableEncoding, **structure: Any) -> ModuleT:
        """An unfitted module, to train or to load a ``state_dict`` into."""

    def _headline(self) -> dict[str, Any]:
        """The few figures that describe the fit. A model puts its own before these."""
        return {"converged": self.converged_, "n_iter": self.n_iter_}

    def _tables(self) -> dict[str, pd.DataFrame]:
        """The model's own results, by file name."""
        return {}

    @abstractmethod
    def _row_results(self, X: Table) -> dict[str, pd.DataFrame]:
        """What a run writes about the table's own rows, by file name."""

    @abstractmethod
    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        """Functions that draw on a matplotlib Axes, by file name."""

    def _check_before_fit(
        self, trainer: TrainerArguments, validation: ValidationRows = None
    ) -> None:
        """Refuse bad arguments of the estimator or the trainer, before any work on the table."""
        self._check_arguments()
        if isinstance(trainer, Mapping) and not trainer.get("enable_progress_bar", True):
            hide_progress()
        if not self.is_network:
            check_trainer(trainer, validation)

    def _accepts_head(self, head: type[Head]) -> bool:
        """Whether the model can use this head, for a type beyond the six basic ones."""
        return self._head_needs is not None and all(map(head.supports, self._head_needs))

    def _resolve_types(self, types: Any) -> Any:
        """Replace each registered type in ``types`` by the basic type that it is parsed as."""
        if not isinstance(types, Mapping):
            return types
        resolved = dict(types)
        for column, name in types.items():
            entry = COLUMN_TYPES.get(name) if isinstance(name, str) else None
            if entry is None or entry.reads_as in (None, name):
                continue
            if not self._accepts_head(entry.head):
                raise DataError(
                    f"{type(self).__name__} cannot model the type {name!r} of column {column!r}. "
                    "Give the column another type, or use another model."
                )
            resolved[column] = RegisteredType(name, str(entry.reads_as))
        return resolved

    def _facts(self) -> dict[str, str]:
        """Statements about the fit that are not numbers, by heading."""
        orders = describe_level_orders(self._fit.encoding.columns)
        return {"Low to high": orders} if orders else {}

    def _all_tables(self) -> dict[str, pd.DataFrame]:
        """The model's own tables, followed by those that all models of its kind share."""
        return self._tables()

    def _shared_figures(self) -> dict[str, Any]:
        """The figures that any model may have. They follow the model's own in the results."""
        return {"stopped_early": True} if self._fit.record.stopped_early else {}

    def _notes(self) -> list[str]:
        """Findings that the user should check, each in a sentence or two."""
        return []

    def results(self, X: Table | None = None) -> Results:
        """Collect the fit's figures and tables, in the same form for every model.

        Parameters
        ----------
        X : DataFrame or array, optional
            Rows to score and impute as well.

        Returns
        -------
        Results
            With ``figures`` (a dict of numbers), ``tables`` and ``row_tables`` (dicts of
            DataFrames, by name) and ``notes`` (a list of sentences).
        """
        row_tables = {} if X is None else self._row_results(X)
        figures = self._headline() | self._shared_figures()
        return Results(figures, self._all_tables(), row_tables, self._notes())

    def summary(self) -> str:
        """Describe the fit as text to print.

        It has the size of the table, the figures of the fit, and the main tables and the notes of
        `results`. Long tables are shortened.

        Returns
        -------
        str
            Several lines.
        """
        fit, unit = self._fit, self._row_name
        facts = {"N": describe_size(fit, unit)}
        if columns := fit.encoding.standalone:
            facts[self._columns_heading] = describe_columns(columns)
        facts |= self._model_facts()
        if hasattr(self, "log_likelihood_"):
            facts["Log-likelihood"] = describe_likelihood(fit, self.log_likelihood_, unit)
        facts["Converged"] = describe_convergence(fit.record, self._iteration_name)
        sections = {
            readable(name).capitalize(): format_shortened(table)
            for name, table in self._summary_tables().items()
            if not table.empty
        }
        return lay_out(type(self).__name__, facts | self._facts(), sections, self._notes())

    def _model_facts(self) -> dict[str, str]:
        """The model's own figures, in words. By default they are those of ``_headline``."""
        shared = "log_likelihood", "converged", "n_iter"
        return describe_figures({k: x for k, x in self._headline().items() if k not in shared})

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        """The tables to print. A selection among one candidate says nothing, and is left out."""
        tables = self._all_tables().items()
        return {k: table for k, table in tables if len(table) > 1 or not k.endswith("_selection")}

    def plots(self, X: Table | None = None) -> dict[str, Callable[[Any], Any]]:
        """Get the report's plots, to draw them yourself.

        Parameters
        ----------
        X : DataFrame or array, optional
            Rows to show as well, in the plots that can.

        Returns
        -------
        dict of str to callable
            Each function draws on the matplotlib Axes that it is given.
        """
        return self._plots(X if X is None or len(as_joined(X)) else None)

    def report(
        self,
        path: str | os.PathLike[str],
        X: Table | None = None,
        *,
        images: Mapping[str, bytes] | None = None,
    ) -> None:
        """Write one self-contained HTML page about the model.

        Parameters
        ----------
        path : str or path
            Where to write it.
        X : DataFrame or array, optional
            Rows to describe as well.
        images : dict of str to bytes, optional
            PNG images to show in place of `plots`, such as those already rendered.
        """
        from mixfa.report.figures import render_png

        if not self._is_main_process:
            return
        if images is None:
            images = {name: render_png(plot) for name, plot in self.plots(X).items()}
        title, sections = type(self).__name__, self._sections(images, X)
        write_report(path, title, self._headline(), sections, self._label_descriptions())

    def _label_descriptions(self) -> dict[Hashable, str]:
        """The description for each row label of a results table: a column, or ``column=level``."""
        texts = self._fit.descriptions
        of_levels: dict[Hashable, str] = {
            f"{column.name}={level}": texts[column.name]
            for column in self._fit.encoding.columns
            if column.name in texts
            for level in column.levels
        }
        return of_levels | texts

    def _sections(self, images: Mapping[str, bytes], X: Table | None) -> dict[str, Section]:
        held_out = self._fit.record.held_out
        curves = {name: image for name, image in images.items() if name in ("convergence", "trace")}
        outcome = "The fit converged."
        if self._fit.record.is_cut_short:
            outcome = self._convergence_message(self._fit.record)
        elif not self.converged_:
            outcome = f"A callback stopped the fit early, after {self.n_iter_} iterations."
        facts = [f"{heading}: {text}." for heading, text in self._facts().items()]
        prose = {"Notes": self._notes(), "About the fit": facts}
        sections = {name: Section("\n".join(lines)) for name, lines in prose.items() if lines}
        sections["Plots"] = Section(images={k: v for k, v in images.items() if k not in curves})
        for name, table in self._all_tables().items():
            if len(table) > 1 or name in ("reliability", "relations"):
                sections[readable(name).capitalize()] = Section(table=table)
        sections |= {
            "Held-out fit": Section(self.held_out_note if held_out else _NOT_HELD_OUT, held_out),
            **({} if X is None or not len(as_joined(X)) else self._row_sections(X)),
            "Columns": Section("How each was read.", table=self._fit.encoding.overview()),
            "Convergence": Section(outcome, images=curves),
        }
        if not self._fit.encoding.columns:
            del sections["Columns"]
        return sections

    def _row_sections(self, X: Table) -> dict[str, Section]:
        """The report's sections about the rows that it was given."""
        return {}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as safetensors, atomically. ``mixfa.load`` opens it.

        Parameters
        ----------
        path : str or path
            Where to write it.
        """
        arguments = self.get_params(deep=False)
        if not isinstance(self.random_state, Integral):
            arguments["random_state"] = None
        if heads := arguments.get("heads"):
            arguments["heads"] = {c: getattr(head, "__name__", head) for c, head in heads.items()}
        modules = {k: type(v).__name__ for k, v in arguments.items() if isinstance(v, nn.Module)}
        description = {
            "estimator": self.stored_as,
            "arguments": {k: to_json(v) for k, v in arguments.items() if k not in modules},
            "columns": self._fit.encoding.to_json(),
            "structure": self._fit.structure,
            "record": self._record_to_save().to_json(),
        }
        if modules:
            description["modules"] = modules
        if self._fit.constraints is not None:
            description["constraints"] = self._fit.constraints.to_json()
        if self._fit.descriptions:
            description["descriptions"] = to_json(self._fit.descriptions)
        if self._fit.size is not None:
            description["size"] = self._fit.size
        if self._is_main_process:
            if self._fit.training_score is not None:
                description["training_score"] = self._fit.training_score.to_json()
            write_model(path, description, self.module_.state_dict())

    def _record_to_save(self) -> RecordT:
        """The record for the model file. A model may add results that it keeps elsewhere."""
        return self._fit.record

    @classmethod
    def _restore(
        cls, description: dict[str, Any], tensors: dict[str, Tensor], **modules: nn.Module
    ) -> Self:
        arguments = {name: from_json(value) for name, value in description["arguments"].items()}
        model = cls(**cls.legacy_arguments | arguments | modules)
        encoding = cls.encoding_class.from_json(description["columns"])
        module = model._build_module(encoding, **description["structure"])
        module.load_state_dict(tensors)
        record = cls._record_class.from_json(description["record"])
        stored = description.get("constraints")
        constraints = None if stored is None else Constraints.from_json(stored, encoding)
        texts = from_json(description.get("descriptions")) or {}
        score = description.get("training_score")
        score = score and TrainingScore(**score)
        structure, size = description["structure"], description.get("size")
        model._fitted = FitResult(
            encoding, module, structure, record, constraints, texts, score, size
        )
        return model

    @property
    def module_(self) -> ModuleT:
        """The nn.Module. It takes the tensor that ``encode`` gives, and gradients flow through."""
        return self._fit.module

    @property
    def encoding_(self) -> TableEncoding:
        """How the table becomes a tensor: ``columns`` has each one's name, type and levels."""
        return self._fit.encoding

    @property
    def types_(self) -> dict[Hashable, str]:
        """Each column's type, declared or inferred."""
        return self._fit.encoding.types

    @property
    def descriptions_(self) -> dict[Hashable, str]:
        """The question texts or variable labels in the table's ``attrs["descriptions"]``."""
        return dict(self._fit.descriptions)

    @property
    def converged_(self) -> bool:
        """Whether the fit met its stopping rule."""
        return self._fit.record.converged

    @property
    def n_iter_(self) -> int:
        """The evaluations, passes or sweeps that the fit took."""
        return self._fit.record.n_iter

    @property
    @phase("scoring")
    def log_likelihood_(self) -> float:
        """The mean log-likelihood of the fitted rows: `score` on them, with their weights.

        It includes no penalty, and a row's gaps and latent variables are integrated out. Factor
        analysis and `GrassmannModel` have it from the fit itself, so after `finetune` it includes
        the rows drawn from the earlier model. The other models compute it when it is first needed,
        from a random sample of 2,000 rows if the table is longer.
        """
        if self._records_log_likelihood:
            return cast(Any, self._fit.record).log_likelihood
        if self._fit.training_score is None:
            raise AttributeError(
                "This model has no log_likelihood_, as it was saved by an earlier mixfa or was not "
                "fitted to rows. Call score(table) instead."
            )
        return self._fit.training_score.value

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        tags.input_tags.sparse = self.takes_sparse
        return tags

    @property
    def _fit(self) -> FitResult[ModuleT, RecordT]:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._fitted

    @property
    def _device(self) -> torch.device:
        return next(self.module_.parameters()).device

    def _adopt(
        self,
        fit: FitResult[ModuleT, RecordT],
        rows: TrainingRows,
        descriptions: Mapping[Hashable, str] | None = None,
        size: TableSize | None = None,
    ) -> Self:
        """End a fit by making this result the fitted state. It warns if the fit was cut short.

        The result gets the constraints of the fitted ``rows``, their number, and the score on them.
        If they are only a sample of a streamed table, ``size`` is that table's.
        """
        process_group = rows.process_group
        fit, texts = self._as_in_main_process(fit, process_group), descriptions or {}
        texts = {name: texts[name] for name in fit.encoding.names if name in texts}
        if size is None and len(rows.values) and not rows.from_moments:
            size = TableSize(n_rows=len(rows.values), total_weight=float(rows.weights.sum()))
        fit = replace(fit, constraints=rows.constraints, descriptions=texts, size=size)
        if len(rows.values) and not self._records_log_likelihood:
            score = TrainingScore.of(fit.module, rows.values, rows.weights)
            fit = replace(fit, training_score=score)
        rows.log.close(fit.module, process_group, rows.trainer)
        if fit.record.is_cut_short:
            warn(self._convergence_message(fit.record), ConvergenceWarning)
        self._fitted, self._is_main_process = fit, process_group.is_main
        return self

    def _as_in_main_process(
        self, fit: FitResult[ModuleT, RecordT], process_group: ProcessGroup
    ) -> FitResult[ModuleT, RecordT]:
        """Replace this process's result by that of the main process.

        Each process does the work after the last training step by itself, so their results can
        differ by rounding.
        """
        if process_group.size == 1:
            return fit
        local = fit.structure, fit.record, fit.module.state_dict()
        structure, record, state = process_group.broadcast(local)
        if process_group.is_main:
            return fit
        module = self._build_module(fit.encoding, **structure)
        module.load_state_dict(state)
        return replace(fit, module=module, structure=structure, record=record)

    def _convergence_message(self, record: RecordT) -> str:
        if isinstance(record, OptimisationRecord) and record.stalled:
            return (
                f"The fit stalled after {record.n_iter} iterations without converging: no step "
                "improves it. Some weights may be running off, until a likelihood is no longer "
                "finite. Use a smaller model or more shrinkage, and check any head of your own."
            )
        return (
            f"The fit stopped after {record.n_iter} iterations without converging. "
            "Raise max_iter, or the trainer's own limit if you set one."
        )
