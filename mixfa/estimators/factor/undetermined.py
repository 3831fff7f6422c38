"""Finding and naming the correlations that no rows determine."""

import numpy as np
import torch
from torch import Tensor

from mixfa.errors import listing
from mixfa.estimators.factor.record import FactorFit, FactorModule, PairsRecord
from mixfa.models.factor.overlap import undetermined_in_pattern, undetermined_pairs
from mixfa.models.normal_factor import NormalFactorModel
from mixfa.utils.chunks import row_slices


def undetermined_record(module: FactorModule, values: Tensor) -> PairsRecord | None:
    """None if the observed pairs of columns determine all of the others."""
    layout = module.layout
    is_observed = ~values.isnan()[:, layout.columns]
    if is_observed.all(1).any():
        return None
    chunks = (is_observed[rows].float() for rows in row_slices(*is_observed.shape))
    is_together = torch.stack([chunk.T @ chunk > 0 for chunk in chunks]).any(0)
    if is_together.all():
        return None
    place = layout.entry_place
    pairs = is_together[place[:, None], place].numpy()
    if isinstance(module, NormalFactorModel) and module.pattern is not None:
        masks = module.may_load.numpy(), module.may_correlate.numpy()
        is_open = undetermined_in_pattern(pairs, *masks)
    else:  # a categorical column has one dimension fewer than it has entries
        is_open = undetermined_pairs(pairs, 1 - layout.entry_centring.numpy(), module.n_components)
    if not is_open.any():
        return None
    _, examples, blocks = np.unique(is_open, axis=0, return_index=True, return_inverse=True)
    return {"blocks": blocks.tolist(), "is_open": is_open[np.ix_(examples, examples)].tolist()}


def undetermined_mask(record: PairsRecord) -> Tensor:
    """Of shape (entries, entries), in the module's order."""
    blocks = torch.tensor(record["blocks"])
    return torch.tensor(record["is_open"])[blocks[:, None], blocks]


def undetermined_notes(fit: FactorFit) -> list[str]:
    if (record := fit.record.undetermined) is None:
        return []
    is_open, layout = undetermined_mask(record), fit.module.layout
    positions = layout.columns[layout.entry_place].cpu()

    def names(entries: Tensor) -> str:
        found = positions[entries].unique().tolist()
        return listing([fit.encoding.modelled[position].name for position in found], 5)

    others = is_open[is_open.sum(1).argmax()]
    return [
        f"No row has any of {names(is_open[others].all(0))} together with any of {names(others)}, "
        "and too few columns link them. So the table does not determine how they relate: their "
        "implied correlations are NaN, and any loadings, factor correlations or imputations that "
        "join them are arbitrary. Add rows that have both, or fit them apart."
    ]
