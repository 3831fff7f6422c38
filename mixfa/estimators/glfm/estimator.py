"""The general latent feature model, as users call it."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from mixfa.data.frames import Table, as_frame, row_weights
from mixfa.data.schema.bins import describe_margins
from mixfa.data.schema.columns import CONTINUOUS
from mixfa.data.schema.encoding import TableEncoding, require_columns
from mixfa.errors import DataError, listing, warn
from mixfa.estimators.core.arguments import check_choice, check_count, check_positive
from mixfa.estimators.core.result import FitResult
from mixfa.estimators.core.rows import FineTuning, TrainerArguments, TrainingRows
from mixfa.estimators.glfm.diagnostics import diagnose
from mixfa.estimators.glfm.results import GLFMRecord, GLFMResults
from mixfa.heads import Head, WarpedHead, build_heads
from mixfa.heads.warped import TRANSFORMS
from mixfa.models.glfm.model import GLFMModel

MAX_FEATURES = 200
MAX_REPEATED_CELLS = 2**28
_MOST_PATTERNS = 50


class GLFM(GLFMResults):
    """Binary latent features under an Indian buffet process, by collapsed Gibbs sampling.

    Parameters
    ----------
    alpha : float
        The prior's mean number of features a row.
    max_features : int
        A cap, which bounds the time. The fit warns if the chains sit at it.
    bias : bool
        Give every row one more feature, which the others are read against.
    types : dict, optional
        As for every estimator.
    transforms : dict, optional
        Maps a numeric column to "identity", "log1p", "asinh" or "log1p_from_top". The others get
        a transform that suits their tails.
    sample_alpha : bool
        Draw alpha too, from an exponential prior with that mean.
    weight_variance : float, optional
        The weights' prior variance, in noise variances. By default it is sampled.
    n_chains, max_iter, burn_in, thin : int
        The chains, each one's sweeps, those thrown away (by default half), and the gap between
        kept draws.
    max_r_hat : float or None
        The fit warns if R-hat is higher.
    random_state : int, NumPy generator or None

    Examples
    --------
    >>> import mixfa
    >>> penguins = mixfa.load_penguins()[["species", "bill_length_mm", "flipper_length_mm"]]
    >>> model = mixfa.GLFM(max_iter=60, max_r_hat=None, random_state=0).fit(penguins)
    >>> model.pattern_distribution("species", model.patterns_.index[:2]).shape
    (3, 3)
    """

    stored_as = "GLFM"
    freezable = ("weights",)

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        max_features: int = 30,
        bias: bool = True,
        types: Mapping[Hashable, Any] | None = None,
        transforms: Mapping[Hashable, str] | None = None,
        sample_alpha: bool = False,
        weight_variance: float | None = None,
        n_chains: int = 4,
        max_iter: int = 240,
        burn_in: int | None = None,
        thin: int = 10,
        max_r_hat: float | None = 1.1,
        random_state: Any = None,
    ) -> None:
        self.alpha = alpha
        self.max_features = max_features
        self.bias = bias
        self.types = types
        self.transforms = transforms
        self.sample_alpha = sample_alpha
        self.weight_variance = weight_variance
        self.n_chains = n_chains
        self.max_iter = max_iter
        self.burn_in = burn_in
        self.thin = thin
        self.max_r_hat = max_r_hat
        self.random_state = random_state

    def fit(
        self,
        X: Table,
        y: Any = None,
        sample_weight: Any = None,
        trainer: TrainerArguments = None,
        pinned: Any = None,
    ) -> Self:
        """As for every estimator, but weights must be whole numbers.

        ``pinned`` marks rows that have the bias alone, such as a control group.
        """
        self._check_arguments()
        frame = as_frame(X)
        weights = row_weights(sample_weight, frame)
        marks = (
            np.zeros(len(frame), bool)
            if pinned is None
            else _checked_marks(pinned, frame, self.bias)
        )
        frame, marks, weights = (part[weights > 0] for part in (frame, marks, weights))
        encoding = self._learn_encoding(frame)
        # The mark rides on the weight's sign, past the step that drops empty rows.
        rows = self._training_rows(encoding, frame, np.where(marks, -weights, weights), trainer)
        return self._adopt(self._train(rows), rows.process_group)

    def _check_arguments(self) -> None:
        for name in ("max_features", "n_chains", "max_iter", "thin"):
            check_count(name, getattr(self, name))
        if self.max_features > MAX_FEATURES:
            raise DataError(
                f"max_features is {self.max_features}, and the limit is {MAX_FEATURES}."
            )
        check_count("burn_in", self._burn_in, least=0)
        if self._burn_in >= self.max_iter:
            raise DataError(
                f"burn_in must be below max_iter ({self.max_iter}), or no draw is kept."
            )
        check_positive("alpha", self.alpha)
        for name in ("weight_variance", "max_r_hat"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        check_choice("bias", self.bias, (True, False))
        check_choice("sample_alpha", self.sample_alpha, (True, False))

    @property
    def _burn_in(self) -> int:
        return self.max_iter // 2 if self.burn_in is None else self.burn_in

    def _chosen_transforms(self, encoding: TableEncoding) -> list[str]:
        if not isinstance(self.transforms or {}, Mapping):
            raise DataError(
                f"transforms must map column names to names, not be {self.transforms!r}."
            )
        chosen = dict(self.transforms or {})
        require_columns(list(chosen), encoding.names, "transforms names")
        for name, transform in chosen.items():
            check_choice(f"The transform of {name!r}", transform, ("auto", *TRANSFORMS))
            if encoding.types[name] not in (*CONTINUOUS, "ignore"):
                raise DataError(
                    f"Column {name!r} is {encoding.types[name]}, so it takes no transform. Set its "
                    f"type to one of {listing(list(CONTINUOUS))}, or leave it out of transforms."
                )
        return [chosen.get(column.name, "auto") for column in encoding.modelled]

    def _build_module(self, encoding: TableEncoding, **structure: Any) -> GLFMModel:
        return GLFMModel(
            build_glfm_heads(encoding, structure["transforms"]), structure["n_features"]
        )

    def _train(self, rows: TrainingRows) -> FitResult:
        transforms = self._chosen_transforms(rows.encoding)
        heads, (values, free) = build_glfm_heads(rows.encoding, transforms), _repeated(rows)
        for head in heads.values():
            head.calibrate(values[:, head.columns], values.new_ones(len(values)))
        return self._sample(heads, values, free, rows, transforms, [])

    def _replay_size(self, prior_rows: float) -> tuple[int, float]:
        return round(prior_rows), 1.0

    def _finetune(self, start: FitResult, rows: TrainingRows, tuning: FineTuning) -> FitResult:
        from mixfa.models.glfm.warm_start import refit_in_place, warm_start_draws

        transforms = self._chosen_transforms(rows.encoding)
        for place, transform in zip(
            tuning.mapping.columns, start.structure["transforms"], strict=True
        ):
            transforms[place] = transform
        structure = start.structure | {"transforms": transforms}
        heads, (values, free) = build_glfm_heads(rows.encoding, transforms), _repeated(rows)
        for head in heads.values():
            head.calibrate(values[:, head.columns], values.new_ones(len(values)))
        module = GLFMModel(heads, start.structure["n_features"])
        is_old = warm_start_draws(module, start.module, tuning.mapping)
        if not tuning.freeze:
            starts = module.draws[:: max(1, len(module.draws) // self.n_chains)]
            fitted = dict(zip(heads, starts[0].parts, strict=True))
            return self._sample(fitted, values, free, rows, transforms, starts)
        frozen = tuning.frozen_columns("weights")
        refit_in_place(module, rows.values, rows.weights, frozen, is_old, rows.generator)
        margins = describe_margins(rows.encoding.modelled, values.numpy())
        record = replace(start.record, held_out=None, margins=margins)
        return FitResult(rows.encoding, module, structure, record)

    def _sample(
        self,
        heads: dict[str, Head],
        values: Tensor,
        free: Tensor,
        rows: TrainingRows,
        transforms: list[str],
        starts: list[Any],
    ) -> FitResult:
        # Imported here so that loading a model waits for neither numba nor Lightning.
        from mixfa.models.glfm.chain import Prior
        from mixfa.models.glfm.sampling import Sampling
        from mixfa.training.data import TableDataModule
        from mixfa.training.gibbs import GibbsPlan
        from mixfa.training.run import run_trainer

        rows.process_group.require(self.n_chains, "chains", "Raise n_chains.")
        settings = self.sample_alpha, self.max_features, self.bias, self.weight_variance
        sampling = Sampling(heads, values, free, Prior(float(self.alpha), *settings))
        seeds = torch.randint(2**62, (self.n_chains,), generator=rows.generator).tolist()
        chains = [
            sampling.chain_from(starts[i % len(starts)], values, seed)
            if starts
            else sampling.chain(seed)
            for i, seed in list(enumerate(seeds))[rows.process_group.round_robin]
        ]
        plan = GibbsPlan(chains, self.max_iter, self._burn_in, self.thin, rows.process_group)
        run_trainer(plan, TableDataModule(rows.values[:1], rows.weights[:1]), rows.trainer)
        draws, features = plan.finish()
        module = sampling.model(draws)
        record = self._judge([history["trace"] for history in plan.histories])
        record["patterns"] = _common_patterns(features[:, sampling.slots(draws[0])].numpy())
        record["margins"] = describe_margins(rows.encoding.modelled, values.numpy())
        structure = {"transforms": transforms, "n_features": [len(d.shares) for d in module.draws]}
        return FitResult(rows.encoding, module, structure, GLFMRecord(**record))

    def _judge(self, traces: list[list[dict[str, float]]]) -> dict[str, Any]:
        names, sweeps = ("log_likelihood", "n_features"), len(traces[0])
        figures = {
            name: np.array([[step[name] for step in own] for own in traces]) for name in names
        }
        kept = {name: part[:, min(self._burn_in, sweeps - 1) :] for name, part in figures.items()}
        diagnostics = {name: diagnose(part) for name, part in kept.items()}
        r_hat = float(np.max([own["r_hat"] for own in diagnostics.values()]))
        chain, sweep = np.indices((len(traces), sweeps)) + 1
        trace = {"chain": chain, "sweep": sweep, **figures}
        if (kept["n_features"] == self.max_features).mean() > 0.1:
            warn(
                f"The chains reached max_features={self.max_features}, so the table supports more "
                "features. Raise it for better predictions, or keep it for a shorter summary.",
                ConvergenceWarning,
            )
        return {
            "converged": sweeps == self.max_iter
            and (self.max_r_hat is None or r_hat <= self.max_r_hat),
            "n_iter": sweeps,
            "r_hat": r_hat,
            "log_likelihood": float(kept["log_likelihood"].mean()),
            "diagnostics": diagnostics,
            "trace": {name: part.ravel().tolist() for name, part in trace.items()},
        }

    def _convergence_message(self, record: GLFMRecord) -> str:
        if record.n_iter < self.max_iter or np.isnan(record.r_hat):
            return super()._convergence_message(record)
        return (
            f"The chains disagree (R-hat {record.r_hat:.2f}). Predictions average over them and "
            "stay usable, but patterns_ is one account among several. Raise max_iter, or model "
            "fewer columns."
        )


def build_glfm_heads(encoding: TableEncoding, transforms: list[str]) -> dict[str, Head]:
    """In the sampler's order: the continuous, the ordered, the categorical."""
    columns = encoding.modelled
    heads: dict[str, Head] = {}
    for kind in CONTINUOUS:
        for transform in ("auto", *TRANSFORMS):
            own = [i for i, c in enumerate(columns) if (c.kind, transforms[i]) == (kind, transform)]
            if own and transform == "auto" and kind != "real":  # these choose their own logarithm
                kinds = [kind if i in own else "ignore" for i in range(len(columns))]
                heads |= build_heads(kinds, [0] * len(columns))
            elif own:
                heads[f"{kind} {transform}"] = WarpedHead(own, kind, transform)
    kinds = [{"binary": "ordinal"}.get(c.kind, c.kind) if c.levels else "ignore" for c in columns]
    return heads | build_heads(
        kinds, [len(column.levels) for column in columns], variants=("probit", "argmax")
    )


def _checked_marks(pinned: Any, frame: pd.DataFrame, bias: bool) -> np.ndarray:
    if isinstance(pinned, pd.Series) and frame.index.is_unique and pinned.index.is_unique:
        pinned = pinned.reindex(frame.index) if frame.index.isin(pinned.index).all() else pinned
    marks = np.asarray(pinned)
    if marks.dtype != bool or marks.shape != (len(frame),):
        raise DataError(f"pinned must hold True or False for each of the {len(frame)} rows.")
    if not bias or marks.all():
        raise DataError("Pinned rows have the bias alone. Set bias=True, and leave some rows free.")
    return marks


def _repeated(rows: TrainingRows) -> tuple[Tensor, Tensor]:
    """Each row as often as its weight says, and whether it is free to have features."""
    counts = rows.weights.abs()
    if (counts != counts.round()).any():
        raise DataError(
            "GLFM gives each row its own features, so sample_weight must be whole. Round it."
        )
    if float(counts.sum()) * rows.values.shape[1] > MAX_REPEATED_CELLS:
        raise DataError(
            f"The weighted rows hold more than the limit of {MAX_REPEATED_CELLS:,} cells. Pass "
            "fewer rows, or smaller weights."
        )
    owners = torch.repeat_interleave(counts.long())
    return rows.values[owners], rows.weights[owners] > 0


def _common_patterns(features: np.ndarray) -> dict[str, float]:
    patterns, counts = np.unique(features, axis=0, return_counts=True)
    order = np.argsort(-counts, kind="stable")[:_MOST_PATTERNS]
    return {"".join(map(str, patterns[i])): counts[i] / len(features) for i in order}
