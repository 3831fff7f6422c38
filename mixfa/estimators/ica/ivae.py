"""Binary ICA by a linear identifiable variational autoencoder."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal

import torch
from torch import Tensor

from mixfa.errors import IdentifiabilityWarning, warn
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.ica.base import PairSummary, SourceEstimator, SourceRecord
from mixfa.models.ica.ivae import ElboObjective, LinearIVAEModel
from mixfa.models.ica.objective import NOTHING_FROZEN, Frozen
from mixfa.utils.arguments import check_choice, check_count, check_positive

# A singular value of the mixing matrix has collapsed if it is below both of these. In simulations,
# collapsed fits had one under 0.04 of the largest, and the others none under 0.14.
_COLLAPSED_RATIO = 0.1
_COLLAPSED_LOG_ODDS = 1.0  # a direction this strong counts, however strong the largest is


class LinearIVAE(SourceEstimator[LinearIVAEModel]):
    """The model of ``BinaryICA``, trained on the evidence lower bound with a linear encoder.

    It suits tables with far fewer sources than columns. Training uses a logistic link.
    ``transform``, ``score_samples`` and the other methods use the probit link of ``BinaryICA``,
    whose probabilities are within 0.018 of it, and the model's posterior in place of the encoder's.

    Parameters
    ----------
    n_components : int or None, default=2
        The number of sources. None takes one per column.
    segment : column name or int, default=None
        The column that holds each row's condition, or a number of equal time bins. ``fit`` needs
        it.
    types : dict, optional
        Maps a column to "ignore", to "binary", or to a list of its two levels with the one coded
        as 1 last. Other columns are inferred, and must be binary.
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
    shrinkage : float, default=1.0
        The weight of a weak prior that the columns have similar signal variances, and the segments
        similar source variances. 0 is the paper's method.
    solver : {"lbfgs", "adam"}, default="lbfgs"
        Full-batch L-BFGS, or minibatch Adam for very many distinct rows.
    n_init : int, default=3
        The number of starts.
    max_iter : int, default=5000
        The maximum number of evaluations (L-BFGS) or epochs (Adam).
    tol : float, default=1e-5
        L-BFGS stops when the largest absolute gradient of the loss per row is below this.
    batch_size : int, default=2048
        The number of rows in one of Adam's minibatches.
    learning_rate : float, default=0.02
        Adam's initial learning rate.
    random_state : int or NumPy generator, optional
        Seeds the starts, and is the default for draws.

    Attributes
    ----------
    mixing_ : DataFrame of shape (columns, sources)
        The mixing matrix, in log-odds per standard deviation of a source, strongest source first.
    source_means_, source_variances_ : DataFrame of shape (segments, sources)
        The sources' moments in each segment. Over all rows they average 0 and 1.
    n_components_ : int
        The number of sources.
    log_likelihood_ : float
        The mean log-likelihood per fitted row.
    module_ : torch.nn.Module
        The model itself. ``module_.encode(values)`` gives the encoder's posterior, and
        ``module_(values)`` each row's evidence lower bound.
    types_ : dict
        Each column's type, declared or inferred.
    descriptions_ : dict
        The question texts or variable labels that came with the columns.
    bounds_, relations_ : DataFrame
        The numeric columns' bounds and precision, and the relations between columns.
    converged_ : bool
        Whether the optimiser met its tolerance.
    n_iter_ : int
        The number of evaluations or epochs.

    Warns
    -----
    IdentifiabilityWarning
        If the mixing matrix loses rank, as it does with nearly as many sources as columns.

    References
    ----------
    Antti Hyttinen, Vitória Barin-Pacela and Aapo Hyvärinen, "Binary Independent Component Analysis:
    A Non-stationarity-based Approach".

    Ilyes Khemakhem, Diederik P. Kingma, Ricardo Pio Monti and Aapo Hyvärinen, "Variational
    Autoencoders and Nonlinear ICA: A Unifying Framework", AISTATS 2020.

    Examples
    --------
    >>> import mixfa
    >>> truth = mixfa.simulate_binary_ica(6, 2, n_segments=10, rows_per_segment=400, random_state=0)
    >>> model = mixfa.LinearIVAE(2, segment="segment", n_init=1, random_state=0).fit(truth.table)
    >>> model.mixing_.shape, model.transform(truth.table.head()).shape
    ((6, 2), (5, 2))
    """

    stored_as = "LinearIVAE"
    module_class = LinearIVAEModel

    def __init__(
        self,
        n_components: int | None = 2,
        *,
        segment: Hashable | int | None = None,
        types: Mapping[Hashable, Any] | None = None,
        bounds: Mapping[Hashable, Any] | None = None,
        relations: bool = True,
        skips: Mapping[Hashable, Any] | Literal["auto"] | None = None,
        shrinkage: float = 1.0,
        solver: Literal["lbfgs", "adam"] = "lbfgs",
        n_init: int = 3,
        max_iter: int = 5000,
        tol: float = 1e-5,
        batch_size: int = 2048,
        learning_rate: float = 0.02,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.segment = segment
        self.types = types
        self.bounds = bounds
        self.relations = relations
        self.skips = skips
        self.shrinkage = shrinkage
        self.solver = solver
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.random_state = random_state

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_choice("solver", self.solver, ("lbfgs", "adam"))
        check_count("batch_size", self.batch_size)
        check_positive("learning_rate", self.learning_rate)

    def _optimise(
        self, module: LinearIVAEModel, rows: TrainingRows, pairs: PairSummary, frozen: Frozen | None
    ) -> SourceRecord:
        objective = ElboObjective(
            module, pairs.sizes, pairs.whitening, self.shrinkage, frozen or NOTHING_FROZEN
        )
        starts = None
        if frozen is None:
            starts = pairs.starting_points(objective, self.n_init, rows.generator)
        adam = (self.batch_size, self.learning_rate) if self.solver == "adam" else None
        elbo, convergence = self._run_stage(objective, starts, rows, label="train/elbo", adam=adam)
        _warn_of_collapse(module.mixing.detach())
        return SourceRecord(elbo=elbo, **convergence)


def _warn_of_collapse(mixing: Tensor) -> None:
    """Warn if the (columns, sources) ``mixing`` matrix has lost rank.

    The encoder's posterior is diagonal, so the bound penalises sources that the cells cannot tell
    apart, and the fit drops some or makes their columns parallel.
    """
    strengths = torch.linalg.svdvals(mixing)
    threshold = min(_COLLAPSED_RATIO * float(strengths[0]), _COLLAPSED_LOG_ODDS)
    asked, left = mixing.shape[1], int((strengths >= threshold).sum())
    if left < asked:
        warn(
            f"The mixing matrix has lost rank: {left} of the {asked} sources "
            f"{'is' if left == 1 else 'are'} left, so its columns are not {asked} separate "
            "sources. The linear iVAE collapses when it has nearly as many sources as columns, or "
            f'more than the table holds. Use BinaryICA(method="blica"), or n_components={left}.',
            IdentifiabilityWarning,
        )
