"""The estimator of the general latent feature model."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table, as_frame, row_weights
from mixfa.data.headers import matched_names
from mixfa.data.schema.bins import bin_labels, checked_edges, describe_margins
from mixfa.data.schema.encoding import TableEncoding, require_columns
from mixfa.errors import DataError
from mixfa.estimators.core.fit_method import fit_method
from mixfa.estimators.core.latent import LatentEstimator
from mixfa.estimators.core.result import FitResult
from mixfa.estimators.core.rows import FineTuning, TrainerArguments, TrainingRows
from mixfa.estimators.core.validation import ValidationRows, hold_out
from mixfa.estimators.glfm.convergence import GLFMRecord, disagreement
from mixfa.estimators.glfm.heads import (
    build_glfm_heads,
    calibrated_heads,
    check_domains,
    chosen_transforms,
)
from mixfa.estimators.glfm.rows import pinned_mask, repeat_rows
from mixfa.heads import Head
from mixfa.heads.warm_start import entry_keys
from mixfa.models.glfm.draw import FeatureDraw
from mixfa.models.glfm.model import GLFMModel, bin_probabilities
from mixfa.utils.arguments import check_choice, check_count, check_positive

GLFMFit = FitResult[GLFMModel, GLFMRecord]

MAX_FEATURES = 200
_MAX_PLOTTED_COLUMNS = 12


class GLFM(LatentEstimator[GLFMModel, GLFMRecord]):
    """Binary latent features under an Indian buffet process, by collapsed Gibbs sampling.

    Each cell is a function of Gaussian pseudo-observations whose mean is linear in the row's
    binary features. The number of features is learnt, and predictions average over the posterior.

    Parameters
    ----------
    alpha : float, default=1.0
        The concentration of the Indian buffet process: the prior mean number of features per row.
    max_features : int, default=30
        A cap on the number of features, up to 200. The fit warns if the chains stay at it.
    bias : bool, default=True
        Add a feature that every row has, as the baseline for the others.
    types : dict, optional
        Maps a column to "real", "positive", "count", "binary", "ordinal", "categorical" or
        "ignore", or to a list of its levels in order. Other columns are inferred.
    bounds : dict, optional
        Maps a numeric column to its (low, high), either of which may be None. Imputations and
        draws stay within them. Bounds that are plain, such as never negative, are inferred.
    relations : bool, default=True
        Whether to find exact relations between columns, such as totals and flags, and keep them in
        imputations and draws. ``relations_``, the notes and the report name them.
    skips : dict or "auto", optional
        The questions that some answers skip, whose gaps are then left empty, as in
        ``{"cigarettes": {"smoker": "no"}}``. "auto" accepts every such pattern that is found.
        By default those only get a warning.
    transforms : dict, optional
        Maps a real, positive or count column to "identity", "log1p", "asinh" or "log1p_from_top",
        or to a name given to `mixfa.heads.register_transform`. Other such columns get a transform
        that suits their tails.
    sample_alpha : bool, default=False
        Sample the concentration too, under an exponential prior whose mean is ``alpha``.
    weight_variance : float, optional
        The weights' prior variance, relative to the noise variance. By default it is sampled.
    noise_variance : float, optional
        Fix the noise variance of the numeric and ordered columns' pseudo-observations, which are
        standardised. By default each column's is sampled.
    threshold_variance : float, default=1.0
        The prior variance of the thresholds between ordered levels.
    min_stability : float, default=0.5
        Report the features that more than this proportion of the draws have. Predictions use all
        the features. With 0, or if none is so stable, those of the most typical draw are reported.
    n_chains : int or "auto", default="auto"
        The number of Markov chains, which run on threads. "auto" is 24 on a small table, and
        falls to 4 on a large one.
    max_iter : int, default=240
        The number of sweeps in each chain.
    burn_in : int, optional
        The number of initial sweeps to discard. By default it is half of ``max_iter``.
    thin : int or "auto", default="auto"
        Keep one draw in this many after the burn-in. "auto" is 10, rising to 30 with many chains.
    max_r_hat : "auto", float or None, default="auto"
        When to warn that the chains disagree. "auto" warns if no feature is stable, or if their
        predictions differ. A number warns if R-hat is above it, and None never warns.
    random_state : int or NumPy generator, optional
        Seeds the chains, and is the default for draws.

    Attributes
    ----------
    features_ : DataFrame of shape (features, 2)
        Each reported feature's "share" of the rows, and its "stability" over the draws.
    patterns_ : DataFrame of shape (patterns, features + 1)
        The most frequent combinations of features, with their proportion of the rows in "share".
    weights_ : DataFrame of shape (columns, features)
        Each feature's median effect on the pseudo-observations, in noise standard deviations. A
        categorical column has a row for each level.
    trace_ : DataFrame
        The log-likelihood per row and the number of features, by chain and sweep.
    diagnostics_ : DataFrame
        R-hat and the effective sample size of those two quantities.
    n_components_ : int
        The number of reported features.
    log_likelihood_ : float
        The mean log-likelihood per fitted row.
    module_ : torch.nn.Module
        The kept posterior draws.
    types_ : dict
        Each column's type, declared or inferred.
    descriptions_ : dict
        The question texts or variable labels that came with the columns.
    bounds_, relations_ : DataFrame
        The numeric columns' bounds and precision, and the relations between columns.
    converged_ : bool
        Whether all the sweeps ran and the chains agree as ``max_r_hat`` asks.
    n_iter_ : int
        The number of sweeps that each chain ran.

    References
    ----------
    Isabel Valera, Melanie F. Pradier, Maria Lomeli and Zoubin Ghahramani, "General latent feature
    models for heterogeneous datasets", 2020.

    Finale Doshi-Velez and Zoubin Ghahramani, "Accelerated sampling for the Indian buffet
    process", ICML 2009.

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
    _record_class = GLFMRecord
    _component_name, _iteration_name = "feature", "sweep"
    _head_needs = ("gaussian",)
    legacy_arguments: ClassVar[dict[str, Any]] = {"min_stability": 0.0}

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        max_features: int = 30,
        bias: bool = True,
        types: Mapping[Hashable, Any] | None = None,
        bounds: Mapping[Hashable, Any] | None = None,
        relations: bool = True,
        skips: Mapping[Hashable, Any] | Literal["auto"] | None = None,
        transforms: Mapping[Hashable, str] | None = None,
        sample_alpha: bool = False,
        weight_variance: float | None = None,
        noise_variance: float | None = None,
        threshold_variance: float = 1.0,
        min_stability: float = 0.5,
        n_chains: int | Literal["auto"] = "auto",
        max_iter: int = 240,
        burn_in: int | None = None,
        thin: int | Literal["auto"] = "auto",
        max_r_hat: float | Literal["auto"] | None = "auto",
        random_state: Any = None,
    ) -> None:
        self.alpha = alpha
        self.max_features = max_features
        self.bias = bias
        self.types = types
        self.bounds = bounds
        self.relations = relations
        self.skips = skips
        self.transforms = transforms
        self.sample_alpha = sample_alpha
        self.weight_variance = weight_variance
        self.noise_variance = noise_variance
        self.threshold_variance = threshold_variance
        self.min_stability = min_stability
        self.n_chains = n_chains
        self.max_iter = max_iter
        self.burn_in = burn_in
        self.thin = thin
        self.max_r_hat = max_r_hat
        self.random_state = random_state

    @fit_method
    def fit(
        self,
        X: Table,
        y: Any = None,
        sample_weight: Any = None,
        trainer: TrainerArguments = None,
        pinned: Any = None,
        *,
        validation: ValidationRows = None,
    ) -> Self:
        """Sample the posterior of the features and weights, marginalising missing cells.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, columns)
            The table.
        y : None
            Ignored. It is there for scikit-learn's pipelines.
        sample_weight : array of shape (rows,), optional
            Frequencies, which must be whole numbers: each repeat of a row has its own features.
        trainer : dict, optional
            Arguments for the Lightning Trainer, such as ``logger`` or ``callbacks``.
        pinned : boolean array or Series of shape (rows,), optional
            True for rows that have no feature but the bias, such as a control group. A Series is
            aligned by its index.
        validation : DataFrame, array or float, optional
            Rows on which ``val/log_likelihood`` is logged for the trainer's logger and callbacks:
            a table, or the fraction of ``X`` to hold out of the fit.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._check_before_fit(trainer, validation)
        frame = as_frame(X)
        weights = row_weights(sample_weight, frame)
        is_pinned = pinned_mask(pinned, frame, self.bias)
        frame, is_pinned, weights = (part[weights > 0] for part in (frame, is_pinned, weights))
        kept, held_out = hold_out(validation, frame, weights, self.random_state, trainer)
        frame, is_pinned, weights = (part[kept] for part in (frame, is_pinned, weights))
        encoding = self._learn_encoding(frame)
        if is_pinned.any():
            # ``_training_rows`` would drop the empty rows, so drop them from all three first.
            has_cells = ~encoding.encode(frame).isnan().all(1).numpy()
            frame, is_pinned, weights = (part[has_cells] for part in (frame, is_pinned, weights))
        rows = self._training_rows(encoding, frame, weights, trainer, held_out)
        if len(set(rows.process_group.all_gather(np.flatnonzero(is_pinned).tobytes()))) > 1:
            raise DataError("The processes pin different rows. Give each the same pinned mask.")
        if is_pinned.all():
            raise DataError(
                "Every row that has a value and a positive weight is pinned. Leave some rows free."
            )
        mask = torch.tensor(is_pinned) if is_pinned.any() else None
        return self._fit_rows(rows, frame, partial(self._train, pinned=mask))

    @property
    def features_(self) -> pd.DataFrame:
        """Each feature's ``share`` of the rows, and its ``stability``, or share of the draws."""
        module, names = self.module_, pd.Index(self.get_feature_names_out(), name="feature")
        columns = {"share": module.shares, "stability": module.stability}
        return pd.DataFrame({key: value.numpy(force=True) for key, value in columns.items()}, names)

    @property
    def patterns_(self) -> pd.DataFrame:
        """The most frequent combinations of features, and their proportions of the fitted rows."""
        proportions = self._fit.record.patterns
        bits = [[int(bit) for bit in pattern] for pattern in proportions]
        index = pd.Index(list(proportions), name="pattern")
        table = pd.DataFrame(bits, index, list(self.get_feature_names_out()))
        return table.assign(share=list(proportions.values()))

    @property
    def weights_(self) -> pd.DataFrame:
        """Each feature's effect on each pseudo-observation, in noise standard deviations."""
        reference, columns = self.module_.draws[0], self._fit.encoding.modelled
        entry_columns = [column for column, _ in entry_keys(reference.head_list)]
        labels = [label for column in columns for label in column.entry_labels]
        table = self.module_.effects().T.numpy(force=True)[np.argsort(entry_columns, kind="stable")]
        index = pd.Index(labels, tupleize_cols=False)
        return pd.DataFrame(table, index, list(self.get_feature_names_out()))

    @property
    def trace_(self) -> pd.DataFrame:
        """The log-likelihood per row and the number of features, by chain and sweep."""
        return pd.DataFrame(self._fit.record.trace).set_index(["chain", "sweep"])

    @property
    def diagnostics_(self) -> pd.DataFrame:
        """R-hat and the effective sample size of the quantities in ``trace_``, after burn-in."""
        return pd.DataFrame(self._fit.record.diagnostics).T.rename_axis("quantity")

    @property
    def n_components_(self) -> int:
        """The number of reported features."""
        return self.module_.n_reported

    def predict_distribution(
        self, X: Table, column: Hashable, bins: Sequence[float] | None = None
    ) -> pd.DataFrame:
        """Compute one column's posterior predictive distribution, given each row's other cells.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, columns)
            The table. Its values in ``column`` are not used.
        column : hashable
            The name of a modelled column.
        bins : sequence of float, optional
            Increasing bin edges, for a numeric column. Bins are closed on the right, and the
            first and last are unbounded. By default they are round numbers that span the
            fitted data.

        Returns
        -------
        DataFrame of shape (rows, levels or bins)
            Probabilities, which sum to one in each row.
        """
        position, edges, labels = self._bins(column, bins)
        values = self.encode(X)
        values[:, position] = torch.nan
        probabilities = self.module_.expectation(
            values, lambda draw, z, _: bin_probabilities(draw, z, position, edges)
        )
        return pd.DataFrame(probabilities.numpy(force=True), self._frame(X).index, labels)

    def pattern_distribution(
        self, column: Hashable, patterns: Iterable[str] | None = None
    ) -> pd.DataFrame:
        """Compute one column's distribution under each of some patterns of features.

        Parameters
        ----------
        column : hashable
            The name of a modelled column.
        patterns : str or iterable of str, optional
            Patterns written like "0100", as in the index of ``patterns_``. By default they are the
            five most frequent.

        Returns
        -------
        DataFrame of shape (levels or bins, patterns + 1)
            Probabilities, averaged over the draws that have all the features. The last column, "all
            rows", has the observed proportions in the fitted table.
        """
        position, edges, labels = self._bins(column, None)
        chosen = self.patterns_.index[:5] if patterns is None else patterns
        chosen = [chosen] if isinstance(chosen, str) else list(chosen)
        count = self.n_components_
        for pattern in chosen:
            if not isinstance(pattern, str) or len(pattern) != count or set(pattern) - {"0", "1"}:
                raise DataError(
                    f"A pattern is {count} digits 0 or 1, as in patterns_, not {pattern!r}."
                )
        digits = [int(digit) for pattern in chosen for digit in pattern]
        bits = torch.tensor(digits, device=self._device).view(len(chosen), count)
        probabilities = self.module_.pattern_probabilities(bits, position, edges).numpy(force=True)
        table = pd.DataFrame(probabilities.T, labels, chosen).rename_axis(str(column))
        return table.assign(**{"all rows": self._fit.record.margins[position]["shares"]})

    def _check_arguments(self) -> None:
        check_count("max_features", self.max_features, most=MAX_FEATURES)
        check_count("n_chains", self.n_chains, auto=True)
        check_count("max_iter", self.max_iter)
        check_count("thin", self.thin, auto=True)
        check_count("burn_in", self._burn_in, least=0)
        if self._burn_in >= self.max_iter:
            raise DataError(
                f"burn_in must be below max_iter ({self.max_iter}), or no draw is kept."
            )
        check_positive("alpha", self.alpha)
        check_positive("threshold_variance", self.threshold_variance)
        for name in ("weight_variance", "noise_variance"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        if self.max_r_hat not in (None, "auto"):
            check_positive("max_r_hat", self.max_r_hat)
        if not (isinstance(self.min_stability, Real) and 0 <= self.min_stability < 1):
            raise DataError(f"min_stability must be from 0 to below 1, not {self.min_stability!r}.")
        check_choice("bias", self.bias, (True, False))
        check_choice("sample_alpha", self.sample_alpha, (True, False))

    @property
    def _burn_in(self) -> int:
        return self.max_iter // 2 if self.burn_in is None else self.burn_in

    def _encode_with(self, encoding: TableEncoding, frame: pd.DataFrame) -> Tensor:
        values = super()._encode_with(encoding, frame)
        check_domains(encoding, chosen_transforms(self.transforms, encoding), values, frame.index)
        return values

    def _build_module(self, encoding: TableEncoding, **structure: Any) -> GLFMModel:
        return GLFMModel(build_glfm_heads(encoding, structure.pop("transforms")), **structure)

    def _train(self, rows: TrainingRows, pinned: Tensor | None = None) -> GLFMFit:
        """Fit from scratch. ``pinned`` is a boolean mask with one entry for each of ``rows``."""
        transforms = chosen_transforms(self.transforms, rows.encoding)
        values, free = repeat_rows(rows, pinned)
        heads = calibrated_heads(rows.encoding, transforms, values)
        return self._run_chains(heads, values, free, rows, transforms)

    def _replay_size(self, prior_rows: float) -> tuple[int, float]:
        """Each replay sample has a weight of one, as weights must be whole numbers."""
        return round(prior_rows), 1.0

    def _finetune(self, start: GLFMFit, rows: TrainingRows, tuning: FineTuning) -> GLFMFit:
        from mixfa.models.glfm.warm_start import refit_in_place, warm_start_draws

        transforms = chosen_transforms(self.transforms, rows.encoding)
        for old, new in enumerate(tuning.mapping.columns):
            transforms[new] = start.structure["transforms"][old]
        values, free = repeat_rows(rows)
        heads = calibrated_heads(rows.encoding, transforms, values)
        fitted, n_features = start.module, start.structure["n_features"]
        module = GLFMModel(
            heads, n_features, fitted.n_reported, fitted.n_complete, fitted.by_inversion
        )
        is_old = warm_start_draws(module, fitted, tuning.mapping)
        if not tuning.freeze:
            return self._run_chains(heads, values, free, rows, transforms, module.draws)
        frozen = tuning.frozen_columns("weights")
        refit_in_place(
            module, rows.values, rows.weights, frozen, is_old, self.noise_variance, rows.generator
        )
        margins = describe_margins(rows.encoding.modelled, values.numpy())
        record = replace(start.record, held_out=None, margins=margins)
        structure = start.structure | {"transforms": transforms}
        return FitResult(rows.encoding, module, structure, record)

    def _run_chains(
        self,
        heads: dict[str, Head],
        values: Tensor,
        free: Tensor,
        rows: TrainingRows,
        transforms: list[str],
        earlier_draws: Sequence[FeatureDraw] = (),
    ) -> GLFMFit:
        # Imported here so that loading a model waits for neither numba nor Lightning.
        from mixfa.estimators.glfm.fitting import Sampler
        from mixfa.models.glfm.chain import Prior

        prior = Prior(
            alpha=float(self.alpha),
            sample_alpha=self.sample_alpha,
            max_features=self.max_features,
            bias=self.bias,
            weight_variance=self.weight_variance,
            threshold_variance=float(self.threshold_variance),
            noise_variance=self.noise_variance,
        )
        sampler = Sampler(
            prior, self.n_chains, self.max_iter, self._burn_in, self.thin, self.min_stability
        )
        module, record = sampler.run(heads, values, free, rows, earlier_draws)
        if disagreement(record, self.max_r_hat, self.min_stability):
            record = replace(record, converged=False)
        structure = {
            "transforms": transforms,
            "n_features": [draw.n_features for draw in module.draws],
            "n_reported": module.n_reported,
            "n_complete": module.n_complete,
            "by_inversion": module.by_inversion,
        }
        return FitResult(rows.encoding, module, structure, record)

    def _convergence_message(self, record: GLFMRecord) -> str:
        is_complete = record.n_iter >= self.max_iter
        message = is_complete and disagreement(record, self.max_r_hat, self.min_stability)
        return message or super()._convergence_message(record)

    def _bins(self, name: Hashable, bins: Any) -> tuple[int, Tensor | None, pd.Index]:
        """The column's position, its bin edges (None if it has levels), and the bins' labels."""
        columns = self._fit.encoding.modelled
        names = [column.name for column in columns]
        (name,) = matched_names([name], self._fit.encoding.names)
        require_columns([name], names, "The call names the modelled column")
        position = names.index(name)
        default_edges = self._fit.record.margins[position]["edges"]
        edges = checked_edges(columns[position], bins) or default_edges
        limits = torch.tensor(edges, dtype=torch.float64, device=self._device) if edges else None
        return position, limits, bin_labels(columns[position], edges)

    def _headline(self) -> dict[str, Any]:
        record, count = self._fit.record, self.module_.n_reported
        names = "log_likelihood", "prediction_error", "r_hat", "converged", "n_iter"
        figures = {"n_features": count, "share_with_no_feature": record.patterns.get("0" * count)}
        figures |= {name: getattr(record, name) for name in names}
        return {name: value for name, value in figures.items() if value is not None}

    def _model_facts(self) -> dict[str, str]:
        record, facts = self._fit.record, {"Features": str(self.n_components_)}
        if self.n_components_ and (share := record.patterns.get("0" * self.n_components_)):
            facts["Features"] += f"; {share:.1%} of the rows have none"
        facts["Chains"] = f"{len(set(record.trace['chain']))}, with an R-hat of {record.r_hat:.2f}"
        if record.prediction_error is not None:
            facts["Predictions"] = (
                f"another seed would move an imputation by about {record.prediction_error:.2f} of "
                "its column's standard deviation"
            )
        return facts

    def _notes(self) -> list[str]:
        module, notes = self.module_, super()._notes()
        typical = int(np.median([draw.n_features for draw in module.draws]))
        if typical > module.n_reported:
            notes.append(
                f"A typical draw has {typical} features, of which {module.n_reported} recur across "
                "the draws and are reported. Predictions use them all."
            )
        return notes

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "weights": self.weights_.rename_axis("column"),
            "features": self.features_,
            "patterns": self.patterns_,
            "diagnostics": self.diagnostics_,
        }

    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        from mixfa.report.features import distribution_plot, pattern_plot, trace_plot
        from mixfa.report.plots import loadings_plot

        plots: dict[str, Callable[[Any], Any]] = {"trace": partial(trace_plot, self.trace_)}
        if self.n_components_:
            plots["patterns"] = partial(pattern_plot, self.patterns_)
            plots["weights"] = partial(loadings_plot, self.weights_, title="Weights")
        for number, column in enumerate(self._fit.encoding.modelled[:_MAX_PLOTTED_COLUMNS], 1):
            distribution = self.pattern_distribution(column.name)
            plots[f"column_{number}"] = partial(distribution_plot, distribution)
        return plots
