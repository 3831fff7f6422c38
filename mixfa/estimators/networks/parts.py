"""Building parts from a `ConditionalEncoding`."""

from torch import Tensor

from mixfa.data.schema.conditional import ConditionalEncoding
from mixfa.nn.covariates import CovariateEmbedding

# The rows and sample weights that calibrate the parts, or None if a state_dict will be loaded.
Margins = tuple[Tensor, Tensor] | None


def columns_of(margins: Margins, columns: slice) -> tuple[Tensor | None, Tensor | None]:
    """Some columns of the rows, and the rows' weights."""
    return (None, None) if margins is None else (margins[0][:, columns], margins[1])


def covariate_embedding(
    encoding: ConditionalEncoding, margins: Margins, width: int, n_knots: int = 16
) -> CovariateEmbedding | None:
    """Build an embedding of the covariates, or return None if there are none."""
    if not encoding.covariate_names:
        return None
    cells_and_weights = columns_of(margins, slice(len(encoding.with_segment.columns), None))
    return CovariateEmbedding(
        encoding.scalars, [n for _, n in encoding.vectors], width, *cells_and_weights, n_knots
    )
