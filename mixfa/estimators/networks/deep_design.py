"""A deep factor model's structure: choosing it for a table, and building its network."""

import copy
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from torch import nn

from mixfa.data.schema.columns import CONTINUOUS
from mixfa.data.schema.conditional import ConditionalEncoding
from mixfa.errors import IdentifiabilityWarning, listing, warn
from mixfa.estimators.classical.design import ITEM_MODELS
from mixfa.estimators.networks.job import Job
from mixfa.estimators.networks.parts import Margins, columns_of, covariate_embedding
from mixfa.estimators.networks.sizes import power_of_two
from mixfa.heads import FlexibleHead
from mixfa.heads.levels import level_proportions
from mixfa.heads.registry import COLUMN_TYPES
from mixfa.models.deep.model import DeepFactorNetwork
from mixfa.models.deep.networks import Decoder, Encoder
from mixfa.models.deep.prior import LatentRegression, MixturePrior
from mixfa.models.deep.start import principal_axes, start_decoder, start_sources
from mixfa.nn import TableEmbedding, TableLikelihood
from mixfa.nn.layers import ResidualMLP

if TYPE_CHECKING:
    from mixfa.estimators.networks.deep import DeepFactorModel

_MAX_AUTO_LINEAR, _MAX_AUTO_NEURAL = 64, 16
_MAX_CORRELATED = 32  # factors, beyond which a full covariance costs too much
_MAX_GAUSSIANS, _ROWS_PER_GAUSSIAN = 64, 200


@dataclass(frozen=True)
class DeepDesign:
    """The sizes and parts of a network. Its fields are the ``structure`` of a model file."""

    n_components: int
    decoder: str  # "linear", "mlp" or "module"
    item_model: str
    n_gaussians: int  # in the prior, unless there are segments
    hidden_size: int
    n_blocks: int
    n_bins: int | None  # of a FlexibleHead, or None for the classical heads

    def network(
        self,
        model: "DeepFactorModel",
        encoding: ConditionalEncoding,
        margins: Margins,
        likelihood: TableLikelihood | None = None,
    ) -> DeepFactorNetwork:
        """Build the network. ``model`` supplies the user's own modules and the number of draws."""
        rank, covariates = self.n_components, partial(covariate_embedding, encoding, margins)
        likelihood = likelihood or _likelihood(encoding, margins, self.item_model, self.n_bins)
        if self.decoder == "linear":
            decoder = Decoder(rank, likelihood)
            shift = covariates(rank, n_knots=2)  # two knots make a straight line
            regression = None if shift is None else LatentRegression(shift, rank)
        else:
            stem = nn.Linear(rank, self.hidden_size) if self.decoder == "mlp" else None
            decoder, regression = Decoder(rank, likelihood, self._body(model.decoder), stem), None
            decoder.covariates = covariates(decoder.width)
        encoder = self._encoder(self._body(model.encoder), encoding, margins)
        prior = self._prior(encoding, margins)
        return DeepFactorNetwork(encoder, decoder, prior, regression, int(model.n_draws)).double()

    def _body(self, given: Any) -> nn.Module:
        is_custom = isinstance(given, nn.Module)
        return copy.deepcopy(given) if is_custom else ResidualMLP(self.hidden_size, self.n_blocks)

    def _encoder(self, body: nn.Module, encoding: ConditionalEncoding, margins: Margins) -> Encoder:
        first = next((layer for layer in body.modules() if isinstance(layer, nn.Linear)), None)
        width = getattr(first, "in_features", 0) or self.hidden_size  # a lazy layer has 0
        inputs = encoding.with_segment
        has_meaning = self.decoder == "linear" or encoding.segment is not None
        cells, weights = columns_of(margins, slice(len(inputs.columns)))
        return Encoder(
            TableEmbedding(inputs, cells, width, sample_weight=weights),
            covariate_embedding(encoding, margins, width),
            body,
            self.n_components,
            is_correlated=has_meaning and self.n_components <= _MAX_CORRELATED,
        )

    def _prior(self, encoding: ConditionalEncoding, margins: Margins) -> MixturePrior:
        if encoding.segment is None:
            return MixturePrior(self.n_gaussians, self.n_components)
        position, size = len(encoding.standalone), len(encoding.levels[encoding.segment])
        prior = MixturePrior(size, self.n_components, is_segmented=True)
        if margins is not None:
            segments = margins[0][:, position, None]
            prior.logits.data = level_proportions(segments, margins[1], [size]).log()
        return prior


def started_network(model: "DeepFactorModel", job: Job) -> tuple[DeepFactorNetwork, DeepDesign]:
    """Choose the "auto" settings, build the network, and initialise it from principal axes."""
    rows, shape = job.rows, job.shape
    encoding, margins = cast(ConditionalEncoding, rows.encoding), (rows.values, rows.weights)
    decoder = "module" if isinstance(model.decoder, nn.Module) else model.decoder
    # Segments identify the factors only if the noise is additive, which a FlexibleHead's is not.
    is_additive = decoder == "linear" or encoding.segment is not None
    n_bins = None if is_additive else shape.n_pieces(250, 20)
    likelihood = _likelihood(encoding, margins, model.item_model, n_bins)

    rank = _MAX_AUTO_LINEAR if model.n_components == "auto" else int(model.n_components)
    axes = principal_axes(likelihood, rows.values[:, : shape.n_columns], rows.weights, rank)
    if model.n_components == "auto" and decoder == "linear":
        rank = min(max(1, axes.n_above_noise), rank)
    elif model.n_components == "auto":
        rank = min(shape.n_columns, _MAX_AUTO_NEURAL)
    wanted = 8 * rank if decoder == "linear" else max(4 * rank, min(12 * rank, shape.n_rows**0.5))
    width = power_of_two(wanted, 32, 512) if model.hidden_size == "auto" else int(model.hidden_size)
    is_mixture = model.prior == "mixture" or (model.prior == "auto" and decoder != "linear")
    affordable = min(max(2, shape.n_rows // _ROWS_PER_GAUSSIAN), _MAX_GAUSSIANS)
    n_gaussians, n_blocks = affordable if is_mixture else 1, int(model.n_blocks)
    design = DeepDesign(rank, decoder, model.item_model, n_gaussians, width, n_blocks, n_bins)
    network = design.network(model, encoding, margins, likelihood)
    start_decoder(network.decoder, axes, rank)
    if encoding.segment is not None:
        start_sources(network.decoder, axes, rows.values[:, shape.n_columns], rank)
    return network, design


def warn_if_unidentified(design: DeepDesign, encoding: ConditionalEncoding) -> None:
    """Warn if neither the segments nor the columns' correlations can identify the factors."""
    columns, rank = encoding.standalone, design.n_components
    others = [column.name for column in columns if column.kind not in ("real", "positive")]
    if encoding.segment is not None and others:
        warn(
            "Segments identify the factors only from continuous columns, and "
            f"{listing(others)} {'is' if len(others) == 1 else 'are'} not. Compare several "
            "seeds before you interpret a factor.",
            IdentifiabilityWarning,
        )
    size = sum(column.span for column in columns)
    has_only_correlations = encoding.segment is None and not encoding.covariate_names
    is_too_many = rank > size or (size - rank) ** 2 < size + rank  # Ledermann's bound
    if design.decoder == "linear" and has_only_correlations and is_too_many:
        warn(
            f"{len(columns)} columns have too few correlations to identify the loadings of "
            f"{rank} factor{'s' * (rank > 1)}. Lower n_components, or add columns.",
            IdentifiabilityWarning,
        )


def _likelihood(
    encoding: ConditionalEncoding, margins: Margins, item_model: str, n_bins: int | None
) -> TableLikelihood:
    heads: dict[str, Any] = {
        kind: entry.variants[variant]
        for kind, entry in COLUMN_TYPES.items()
        for variant in ITEM_MODELS[item_model]
        if variant in entry.variants
    }
    if n_bins is not None:
        heads |= dict.fromkeys(CONTINUOUS, partial(FlexibleHead, n_bins=n_bins))
    cells, weights = columns_of(margins, slice(len(encoding.standalone)))
    return TableLikelihood(encoding.outcomes, cells, default_heads=heads, sample_weight=weights)
