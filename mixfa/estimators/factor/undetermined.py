"""Finding and naming the correlations that no rows determine."""

import numpy as np
import torch
from torch import Tensor

from mixfa.estimators.core.overlap import columns_together, describe_columns_apart
from mixfa.estimators.factor.record import FactorFit, PairsRecord
from mixfa.models.factor.identification import LoadingPattern
from mixfa.models.factor.overlap import undetermined_in_pattern, undetermined_pairs
from mixfa.models.factor.protocol import FactorModule


def undetermined_record(
    module: FactorModule, pattern: LoadingPattern | None, values: Tensor
) -> PairsRecord | None:
    """Record the pairs of entries whose correlation no rows determine, if there are any."""
    layout = module.layout
    if (is_together := columns_together(values, layout.columns)) is None:
        return None
    place = layout.entry_place
    pairs = is_together[place[:, None], place].numpy()
    if pattern is not None:
        is_open = undetermined_in_pattern(pairs, *(mask.numpy() for mask in pattern))
    else:  # a categorical column has one dimension fewer than it has entries
        is_open = undetermined_pairs(pairs, 1 - layout.entry_centring.numpy(), module.n_components)
    if not is_open.any():
        return None
    _, examples, blocks = np.unique(is_open, axis=0, return_index=True, return_inverse=True)
    return {"blocks": blocks.tolist(), "is_open": is_open[np.ix_(examples, examples)].tolist()}


def undetermined_mask(record: PairsRecord) -> Tensor:
    """Expand the record to shape (entries, entries), in the module's order."""
    blocks = torch.tensor(record["blocks"])
    return torch.tensor(record["is_open"])[blocks[:, None], blocks]


def undetermined_notes(fit: FactorFit) -> list[str]:
    if (record := fit.record.undetermined) is None:
        return []
    layout, columns = fit.module.layout, fit.encoding.modelled
    names = [columns[position].name for position in layout.columns[layout.entry_place].tolist()]
    apart = describe_columns_apart(undetermined_mask(record), names)
    return [f"{apart} Their implied correlations are NaN."]
