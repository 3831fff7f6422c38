"""The deep factor model as an estimator."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, ClassVar, Literal, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from mixfa.data.frames import Table
from mixfa.data.schema.conditional import ConditionalEncoding
from mixfa.errors import DataError, IdentifiabilityWarning, warn
from mixfa.estimators.classical.design import ITEM_MODELS
from mixfa.estimators.core.finetuning import agreeing_signs
from mixfa.estimators.core.latent import LatentEstimator
from mixfa.estimators.core.result import FitResult
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.estimators.core.trials import with_arguments
from mixfa.estimators.factor.rotation import check_rotation
from mixfa.estimators.networks.base import NetworkEstimator
from mixfa.estimators.networks.deep_design import DeepDesign, started_network, warn_if_unidentified
from mixfa.estimators.networks.factors import DeepRecord, Loadings, measure_factors
from mixfa.estimators.networks.fitting import seeded
from mixfa.estimators.networks.job import Job
from mixfa.estimators.networks.parts import Margins
from mixfa.models.deep.model import DeepFactorNetwork
from mixfa.utils.arguments import check_choice, check_count
from mixfa.utils.column_mapping import ColumnMapping

MAX_COMPONENTS = 512
_MIN_ROWS = 5000
DeepFit = FitResult[DeepFactorNetwork, DeepRecord]


class DeepFactorModel(
    NetworkEstimator[DeepFactorNetwork, DeepRecord], LatentEstimator[DeepFactorNetwork, DeepRecord]
):
    """A factor model whose posterior comes from an encoder network, for long tables.

    It maximises an importance-weighted bound by minibatches, so a step's cost does not grow with
    the rows. With a linear decoder it is item factor analysis, with an MLP it is a nonlinear
    embedding, and with a ``segment`` it is the identifiable VAE.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
        The number of factors. For a linear decoder "auto" counts the principal axes that stand
        above noise, less any that collapse. For an MLP it is the number of columns, up to 16.
    decoder : "mlp", "linear" or torch.nn.Module, default="mlp"
        Your own module maps (rows, ``n_components``) to (rows, any number of features), and gets a
        linear layer after it. A copy of it is trained.
    encoder : "mlp" or torch.nn.Module, default="mlp"
        Your own module maps the rows' embeddings to (rows, any number of features). The embeddings
        are as wide as its first linear layer's input.
    prior : {"auto", "normal", "mixture"}, default="auto"
        The standard normal, or a learnt mixture of up to 64 Gaussians. "auto" is normal for a
        linear decoder, and the mixture for any other.
    segment : column name, optional
        A column of conditions, each with its own means and variances of the factors. That
        identifies them, up to order and a monotone map of each, only if the columns are continuous.
    covariates : list of column names, optional
        Columns, or patterns, that are conditioned on and not modelled. Each may be of any type, or
        hold vectors such as the embeddings of texts. They may have gaps.
        With a linear decoder they predict the factors. With any other they enter the decoder, so
        the factors need only hold what they leave unexplained.
    item_model : {"partial_credit", "graded", "probit"}, default="partial_credit"
        The model for ordinal columns, as in `MixedFactorAnalysis`.
    rotation : {"varimax", "promax", "oblimin", "geomin", "bifactor", "target"}, optional
        For a linear decoder's loadings and scores.
    target : dict, DataFrame or array, optional
        For ``rotation="target"``, as in `MixedFactorAnalysis`.
    hidden_size : int or "auto", default="auto"
        The width of the hidden layers. "auto" is from 32 to 512, by the rows and the factors.
    n_blocks : int, default=2
        The number of residual blocks in the encoder, and in the decoder.
    n_draws : int, default=128
        The importance samples for each row, in `score_samples`, `impute` and draws.
    learning_rate : float, default=0.003
        The highest rate of AdamW, which is halved on each plateau.
    batch_size : int or "auto", default="auto"
        The rows in each process's step. "auto" is from 64 to 512, by the table's length.
    max_iter : int, default=1000
        The most epochs. An epoch is a pass over the rows, but of 32 to 128 steps.
    tol : float or "auto", default="auto"
        The least gain on the held-out rows that counts, in nats for each cell. "auto" is 0.0002
        for a linear decoder, and 0.002 for any other.
    types : dict, optional
        Maps a column to "real", "positive", "count", "binary", "ordinal", "categorical" or
        "ignore", or to a list of its levels in order. Other columns are inferred.
    bounds : dict, optional
        Maps a numeric column to its (low, high), either of which may be None. Imputations and
        draws stay within them. Bounds that are plain, such as never negative, are inferred.
    relations : bool, default=True
        Whether to find exact relations between columns, and keep them in imputations and draws.
    skips : dict or "auto", optional
        The questions that some answers skip, whose gaps are then left empty, as in
        ``{"cigarettes": {"smoker": "no"}}``. "auto" accepts every such pattern that is found.
    random_state : int or NumPy generator, optional
        Seeds the fit, and is the default for draws.

    Attributes
    ----------
    loadings_, standardised_loadings_, factor_correlation_ : DataFrame
        Of a linear decoder.
    reliability_ : Series
        How much the rows say about each factor.
    collapsed_ : list of str
        The factors about which they say next to nothing.
    n_components_ : int
        The number of factors, including any that have collapsed.
    log_likelihood_ : float
        The mean log-likelihood per fitted row.
    log_likelihood_error_ : float
        About how far `score` is too low.
    history_ : DataFrame
        The learning curves.

    References
    ----------
    Mattei and Frellsen (2019), "MIWAE: deep generative modelling and imputation of incomplete data
    sets". Urban and Bauer (2021), "A deep learning algorithm for high-dimensional exploratory item
    factor analysis". Khemakhem, Kingma, Monti and Hyvärinen (2020), "Variational autoencoders and
    nonlinear ICA: a unifying framework".

    Examples
    --------
    >>> import mixfa
    >>> table = mixfa.simulate_mmfa(5000, random_state=0).table
    >>> model = mixfa.DeepFactorModel(2, decoder="linear", random_state=0).fit(table)
    >>> model.transform(table).shape
    (5000, 2)
    """

    stored_as = "DeepFactorModel"
    _record_class = DeepRecord
    _parts: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "encoder": ("encoder.",),
        "decoder": ("decoder.",),
        "prior": ("prior.", "regression."),
    }
    freezable = tuple(_parts)

    def __init__(
        self,
        n_components: int | Literal["auto"] = "auto",
        *,
        decoder: Literal["mlp", "linear"] | nn.Module = "mlp",
        encoder: Literal["mlp"] | nn.Module = "mlp",
        prior: Literal["auto", "normal", "mixture"] = "auto",
        segment: Hashable | None = None,
        covariates: Sequence[Hashable] | None = None,
        item_model: Literal["partial_credit", "graded", "probit"] = "partial_credit",
        rotation: str | None = None,
        target: Any = None,
        hidden_size: int | Literal["auto"] = "auto",
        n_blocks: int = 2,
        n_draws: int = 128,
        learning_rate: float = 3e-3,
        batch_size: int | Literal["auto"] = "auto",
        max_iter: int = 1000,
        tol: float | Literal["auto"] = "auto",
        types: Mapping[Hashable, Any] | None = None,
        bounds: Mapping[Hashable, Any] | None = None,
        relations: bool = True,
        skips: Mapping[Hashable, Any] | Literal["auto"] | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.decoder = decoder
        self.encoder = encoder
        self.prior = prior
        self.segment = segment
        self.covariates = covariates
        self.item_model = item_model
        self.rotation = rotation
        self.target = target
        self.hidden_size = hidden_size
        self.n_blocks = n_blocks
        self.n_draws = n_draws
        self.learning_rate = learning_rate
        self.batch_size = batch_size
        self.max_iter = max_iter
        self.tol = tol
        self.types = types
        self.bounds = bounds
        self.relations = relations
        self.skips = skips
        self.random_state = random_state

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_count("n_components", self.n_components, most=MAX_COMPONENTS, auto=True)
        rank = None if self.n_components == "auto" else int(self.n_components)
        check_count("n_draws", self.n_draws, least=8)
        for name, choices in (("decoder", ("mlp", "linear")), ("encoder", ("mlp",))):
            if not isinstance(given := getattr(self, name), nn.Module) and given not in choices:
                raise DataError(
                    f"{name} must be {' or '.join(map(repr, choices))} or an instance of "
                    f"torch.nn.Module, not {given!r}."
                )
        check_choice("prior", self.prior, ("auto", "normal", "mixture"))
        check_choice("item_model", self.item_model, tuple(ITEM_MODELS))
        check_rotation(self.rotation, self.target, rank)
        if self.rotation is not None and (self.decoder != "linear" or self.segment is not None):
            raise DataError(
                "A rotation needs decoder='linear' and no segment, as the model otherwise sets "
                "the axes itself. Leave rotation out."
            )
        if self.segment is not None and self.prior == "mixture":
            raise DataError("With a segment, the prior is normal in each. Leave prior out.")
        if isinstance(self.decoder, nn.Module) and rank is None:
            raise DataError("Your decoder takes a fixed number of factors. Set n_components to it.")

    def _new_network(self, job: Job) -> tuple[DeepFactorNetwork, dict[str, Any]]:
        network, design = started_network(self, job)
        warn_if_unidentified(design, cast(ConditionalEncoding, job.rows.encoding))
        return network, asdict(design)

    def _network(
        self, encoding: ConditionalEncoding, margins: Margins, structure: Mapping[str, Any]
    ) -> DeepFactorNetwork:
        return DeepDesign(**structure).network(self, encoding, margins)

    @property
    def _auto_settings(self) -> tuple[float, int]:
        """A linear decoder has a tighter tolerance, since its loadings must be precise.

        An MLP's bound keeps rising slowly for as long as it is trained.
        """
        return (2e-4, 256) if self.decoder == "linear" else (2e-3, 512)

    def _record(self, network: DeepFactorNetwork, rows: TrainingRows, **figures: Any) -> DeepRecord:
        record = DeepRecord(**figures, **measure_factors(network, rows))
        if network.decoder.body is None:
            loadings = Loadings(network, record, rows.encoding.standalone)
            if self.segment is None:
                axes, names = loadings.rotation(self.rotation, self.target)
            else:
                axes, names = loadings.unit_axes()
            record = replace(record, axes=axes.tolist(), factor_names=names)
        if self.n_components != "auto" and (note := record.collapse_note()):
            warn(note, IdentifiabilityWarning)
        return record

    def _train_afresh(self, job: Job) -> DeepFit:
        """Fit, and if "auto" chose factors that then collapsed, fit again without them.

        That happens because items of unequal difficulty add spurious principal axes.
        """
        fit = super()._train_afresh(job)
        is_open = self.n_components == "auto" and self.decoder == "linear" and fit.record.converged
        if is_open and (rank := max(1, fit.record.n_informed)) < fit.module.n_components:
            smaller = with_arguments(self, {"n_components": rank})
            with seeded(job.rows.generator.initial_seed()):
                network, design = started_network(smaller, job)
            return self._trained(network, asdict(design), job)
        return fit

    def _finetune(self, start: DeepFit, rows: TrainingRows, tuning: FineTuning) -> DeepFit:
        fit = super()._finetune(start, rows, tuning)
        if not tuning.freeze:
            return fit
        return fit.with_record(axes=start.record.axes, factor_names=start.record.factor_names)

    def _with_signs_of(self, start: DeepFit, fit: DeepFit, mapping: ColumnMapping) -> DeepFit:
        if fit.module.decoder.body is not None:
            return fit
        axes = np.array(fit.record.axes) * agreeing_signs(self, start, fit, mapping).numpy()
        return fit.with_record(axes=axes.tolist())

    def _better_model(self, n_rows: int) -> str | None:
        if n_rows >= _MIN_ROWS or self.segment is not None:
            return None
        return (
            "MixedFactorAnalysis(prior='normal')" if self.decoder == "linear" else "FactorMixture"
        )

    @property
    def _axes(self) -> Tensor:
        return self.module_.prior.mean.new_tensor(self._fit.record.axes)

    def _scores(self, values: Tensor) -> Tensor:
        return self.module_.scores(values) @ self._axes

    def _decode(self, scores: Tensor) -> Tensor:
        unrotated = torch.linalg.solve(self._axes, scores.to(self._axes), left=False)
        return self.module_.decode(unrotated)

    @property
    def _segment_shares(self) -> Tensor:
        return self.module_.segment_shares

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        return np.array(self._fit.record.factor_names, dtype=object)

    @property
    def reliability_(self) -> pd.Series:
        """The share of each factor's variance that lies between the rows' scores, from 0 to 1."""
        return self._fit.record.reliability

    @property
    def collapsed_(self) -> list[str]:
        """The factors with a `reliability_` under 0.05, of which the rows say next to nothing."""
        return self._fit.record.collapsed

    @property
    def log_likelihood_error_(self) -> float:
        """About how far `score` is too low: its rise on 100 rows, with eight times the draws."""
        return self._fit.record.likelihood_error

    @property
    def _loadings(self) -> Loadings:
        if self.module_.decoder.body is not None:
            raise AttributeError("Only a linear decoder has loadings. Fit with decoder='linear'.")
        return Loadings(self.module_, self._fit.record, self._encoding.standalone)

    @property
    def loadings_(self) -> pd.DataFrame:
        """A linear decoder's loadings: in noise deviations if continuous, in log-odds if discrete.

        A categorical column has a row for each level, labelled ``column=level``.
        """
        return self._loadings.raw()

    @property
    def standardised_loadings_(self) -> pd.DataFrame:
        """A linear decoder's pattern matrix. An ordered column stands for its latent response."""
        return self._loadings.standardised()

    @property
    def factor_correlation_(self) -> pd.DataFrame:
        """The correlations of a linear decoder's factors."""
        return self._loadings.correlation()

    def _headline(self) -> dict[str, Any]:
        counts = {"n_components": self.n_components_, "n_collapsed": len(self.collapsed_)}
        return counts | super()._headline() | {"log_likelihood_error": self.log_likelihood_error_}

    def _model_facts(self) -> dict[str, str]:
        facts = {"Factors": str(self.n_components_)} | super()._model_facts()
        if len(self.collapsed_):
            facts["Factors"] += f", of which {len(self.collapsed_)} collapsed"
        facts["Scoring error"] = (
            f"score is too low by about {self.log_likelihood_error_:.4f} per row"
        )
        return facts

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = self._loadings.tables() if self.module_.decoder.body is None else {}
        return tables | {"factors": self.reliability_.to_frame()}

    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        from mixfa.report.plots import loadings_plot, scores_plot, strength_plot

        plots: dict[str, Callable[[Any], Any]] = {}
        if self.module_.decoder.body is None:
            pattern = self.standardised_loadings_
            plots["loadings"] = partial(loadings_plot, pattern, title="Standardised loadings")
        plots["factors"] = partial(strength_plot, self.reliability_, unit="reliability")
        if X is not None and self.n_components_ > 1:
            frame = self._frame(X)
            scores = self.transform(frame[:: math.ceil(len(frame) / 5000)])
            plots["scores"] = partial(scores_plot, scores[self.reliability_.nlargest(2).index])
        return plots | super()._plots(X)

    def _notes(self) -> list[str]:
        record = self._fit.record
        notes = record.collapse_note(), record.error_note(len(self._encoding.standalone))
        return super()._notes() + [note for note in notes if note]
