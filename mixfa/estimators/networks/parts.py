"""Building parts from a `ConditionalEncoding`."""

from torch import Tensor

from mixfa.data.schema.conditional import ConditionalEncoding
from mixfa.nn.covariates import CovariateEmbedding

# The rows and weights on which the parts are calibrated. Without them they are for a state_dict.
Margins = tuple[Tensor, Tensor] | None


def columns_of(margins: Margins, columns: slice) -> tuple[Tensor | None, Tensor | None]:
    """Some columns of the rows, and the rows' weights."""
    return (None, None) if margins is None else (margins[0][:, columns], margins[1])


def covariate_embedding(
    encoding: ConditionalEncoding, margins: Margins, width: int, n_knots: int = 16
) -> CovariateEmbedding | None:
    """A new one, if there are covariates."""
    if not encoding.covariate_names:
        return None
    own = columns_of(margins, slice(len(encoding.with_segment.columns), None))
    return CovariateEmbedding(
        encoding.scalars, [n for _, n in encoding.vectors], width, *own, n_knots
    )
