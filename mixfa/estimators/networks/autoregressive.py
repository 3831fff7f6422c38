"""The any-order autoregressive model as an estimator."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, ClassVar, Literal, cast

from mixfa.data.schema.columns import CONTINUOUS
from mixfa.data.schema.conditional import ConditionalEncoding
from mixfa.errors import DataError
from mixfa.estimators.networks.base import NetworkEstimator
from mixfa.estimators.networks.fitting import NetworkRecord
from mixfa.estimators.networks.job import Job
from mixfa.estimators.networks.parts import Margins, columns_of, covariate_embedding
from mixfa.estimators.networks.sizes import power_of_two
from mixfa.heads import FlexibleHead
from mixfa.heads.discrete import FreeOrdinalHead
from mixfa.models.autoregressive import AutoregressiveNetwork
from mixfa.nn import TableEmbedding, TableLikelihood
from mixfa.nn.layers import Readout, ResidualMLP
from mixfa.nn.shortcuts import Shortcuts, find_exclusions

_MIN_ROWS = 5000


class AutoregressiveModel(NetworkEstimator[AutoregressiveNetwork, NetworkRecord]):
    """A network that predicts any cell of a row from any others, for long tables.

    It is for synthetic rows, conditional samples and draws, and needs some thousands of rows.
    A row is drawn one column at a time, each given those before it. The weights that are kept are
    those that predict held-out rows best.

    Parameters
    ----------
    covariates : list of column names, optional
        Columns, or patterns, that are conditioned on and not modelled. Each may be of any type, or
        hold vectors such as the embeddings of texts. They may have gaps.
    hidden_size : int or "auto", default="auto"
        The width of the hidden layers. "auto" is from 64 to 512, by the table's size.
    n_blocks : int, default=3
        The number of residual blocks, each of two layers.
    dropout : float, default=0.2
        The share of a block's hidden units that a training step drops.
    learning_rate : float, default=0.002
        The highest rate of AdamW, which is halved on each plateau.
    batch_size : int or "auto", default="auto"
        The rows in each process's step. "auto" is from 64 to 512, by the table's length.
    max_iter : int, default=1000
        The most epochs. An epoch is a pass over the rows, but of 32 to 128 steps.
    tol : float or "auto", default="auto"
        The least gain on the held-out rows that counts, in nats for each cell. "auto" is 0.0002.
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
    history_ : DataFrame
        The learning curves.
    log_likelihood_ : float
        The mean log-likelihood per fitted row.
    module_ : torch.nn.Module
        The network, in float64.

    References
    ----------
    Uria, Murray and Larochelle (2014), "A deep and tractable density estimator".

    Examples
    --------
    >>> import mixfa
    >>> table = mixfa.simulate_mmfa(5000, random_state=0).table
    >>> model = mixfa.AutoregressiveModel(hidden_size=16, tol=1, random_state=0).fit(table)
    >>> model.sample(100).shape == (100, table.shape[1])
    True
    """

    stored_as = "AutoregressiveModel"
    _record_class = NetworkRecord
    _parts: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "embedding": ("embedding.", "covariates.", "bias", "gap_weight"),
        "hidden": ("body.",),
        "output": ("readout.",),
    }
    freezable = tuple(_parts)
    _hides_outcomes = True

    def __init__(
        self,
        *,
        covariates: Sequence[Hashable] | None = None,
        hidden_size: int | Literal["auto"] = "auto",
        n_blocks: int = 3,
        dropout: float = 0.2,
        learning_rate: float = 2e-3,
        batch_size: int | Literal["auto"] = "auto",
        max_iter: int = 1000,
        tol: float | Literal["auto"] = "auto",
        types: Mapping[Hashable, Any] | None = None,
        bounds: Mapping[Hashable, Any] | None = None,
        relations: bool = True,
        skips: Mapping[Hashable, Any] | Literal["auto"] | None = None,
        random_state: Any = None,
    ) -> None:
        self.covariates = covariates
        self.hidden_size = hidden_size
        self.n_blocks = n_blocks
        self.dropout = dropout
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
        if not (isinstance(self.dropout, Real) and 0 <= float(self.dropout) < 1):
            raise DataError(f"dropout must be a number from 0 to under 1, not {self.dropout!r}.")

    def _new_network(self, job: Job) -> tuple[AutoregressiveNetwork, dict[str, Any]]:
        rows, shape = job.rows, job.shape
        width = power_of_two(max(3 * shape.n_rows**0.45, 2 * shape.n_columns), 64, 512)
        encoding = cast(ConditionalEncoding, rows.encoding)
        cells = rows.values[:, : len(encoding.standalone)]
        exclusions = find_exclusions(encoding.outcomes, cells, rows.weights)
        structure: dict[str, Any] = {
            "hidden_size": width if self.hidden_size == "auto" else int(self.hidden_size),
            "n_blocks": int(self.n_blocks),
            "dropout": float(self.dropout),
            "n_knots": shape.n_pieces(250, 128),
            "n_bins": shape.n_pieces(250, 64),
            "n_shortcuts": len(exclusions.columns),
        }
        network = self._network(encoding, (rows.values, rows.weights), structure)
        network.shortcuts.connect(exclusions, network.readout)
        network.order_by(rows.weights @ cells.isnan().double())
        return network, structure

    def _network(
        self, encoding: ConditionalEncoding, margins: Margins, structure: Mapping[str, Any]
    ) -> AutoregressiveNetwork:
        outcomes, width = encoding.outcomes, structure["hidden_size"]
        cells, weights = columns_of(margins, slice(len(outcomes.modelled)))
        numbers = dict.fromkeys(CONTINUOUS, partial(FlexibleHead, n_bins=structure["n_bins"]))
        heads = {**numbers, "ordinal": FreeOrdinalHead}
        likelihood = TableLikelihood(outcomes, cells, default_heads=heads, sample_weight=weights)
        n_knots = structure["n_knots"]
        return AutoregressiveNetwork(
            TableEmbedding(outcomes, cells, width, n_knots=n_knots, sample_weight=weights),
            covariate_embedding(encoding, margins, width),
            ResidualMLP(width, structure["n_blocks"], structure["dropout"]),
            Shortcuts(structure["n_shortcuts"]),
            Readout(width + structure["n_shortcuts"], likelihood),
        ).double()

    def _better_model(self, n_rows: int) -> str | None:
        return "FactorMixture" if n_rows < _MIN_ROWS else None
