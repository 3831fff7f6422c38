"""The parameters that no answers determine, which are reported as NaN."""

import math

import torch
from torch import Tensor

from mixfa.errors import listing
from mixfa.estimators.classical.fitting import ClassicalFit
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.table import LOCATIONS, Kind


def unused_levels(module: NormalFactorModel, values: Tensor) -> list[list[int]]:
    """List the pairs of a group and an ordered column's level that nobody in the group chose.

    If the groups share their steps, their answers are pooled.
    """
    layout, labels = module.layout, module.group_of(values)
    slots = (layout.codes(values) + layout.first_level).nan_to_num(-1.0).long() + 1
    is_used = torch.zeros(len(module.groups), 1 + sum(layout.levels), dtype=torch.bool)
    is_used[labels.long()[:, None], slots] = True
    if is_shared := module.table.shares(Kind.STEP):
        is_used = is_used.any(0).expand_as(is_used)
    is_answered = module.answered()[0][:, layout.columns[layout.level_place]]
    is_ordered = layout.entry_centring[layout.level_entry] == 0
    table = module.table
    is_step, is_free = table.of_kind(Kind.STEP) & ~table.is_reference, table.is_free.any(0)
    has_fixed, has_free = (
        torch.isin(layout.columns, table.column[is_step & x]) for x in (~is_free, is_free)
    )
    is_estimated = (has_free | ~has_fixed)[layout.level_place]
    is_needed = is_ordered & is_estimated & (is_answered | is_shared)
    return (~is_used[:, 1:] & is_needed).nonzero().tolist()


def unused_levels_note(fit: ClassicalFit) -> str:
    layout, names = fit.module.layout, []
    for _, level in fit.record.unused_levels or ():
        place = int(layout.level_place[level])
        column = fit.encoding.modelled[int(layout.columns[place])]
        code = level - int(layout.first_level[place - layout.n_continuous])
        names.append(f"{column.name}={column.levels[code]}")
    where = "" if fit.module.group_column is None else ", at least in some group"
    return (
        f"Nobody gave the answers {listing(list(dict.fromkeys(names)))}{where}. A step that has no "
        "finite estimate without them is NaN."
    )


def surplus_parameters_note(fit: ClassicalFit) -> str | None:
    """Say so if a model of levels has more parameters than the table has free proportions.

    A prior determines the guessing, and fine-tuning draws on the earlier model too.
    """
    module, record = fit.module, fit.record
    if module.layout.n_continuous or module.covariates or "prior_rows" in (record.sample or {}):
        return None
    n_cells = sum(
        math.prod(n for n, has in zip(module.layout.levels, row, strict=True) if has) - 1
        for row in module.answered()[0][:, module.layout.columns.cpu()].tolist()
    )
    count = record.n_parameters
    if "guessing_prior" in fit.structure:
        free = module.free_parameters()
        count -= int((free.source[:, free.table.kind == Kind.GUESSING].unique() < free.count).sum())
    if count <= n_cells:
        return None
    return (
        f"The model is not identified: it has {count} parameters, and the patterns of answers have "
        f"only {n_cells} free proportions. Other estimates fit as well as these, so they have no "
        "standard errors. Add items, or use fewer factors or a simpler item model."
    )


def unknown_parameters(fit: ClassicalFit) -> dict[str, Tensor]:
    """Mark, by name, the parameters that a group neither shares nor has answers for."""
    module = fit.module
    layout, table = module.layout, module.table
    columns, count = layout.columns[layout.entry_place].cpu(), layout.n_continuous
    is_absent, is_constant = (~mask[:, columns] for mask in module.answered())
    is_given = ~table.value.isnan() & (table.value != 0)  # as in the Rasch model, or by an anchor
    has_slope, has_steps = (
        torch.isin(columns, table.column[is_given.all(0) & table.of_kind(kind)])
        for kind in (Kind.SLOPE, Kind.STEP)
    )
    slope = is_constant & ~has_slope & (not table.shares(Kind.SLOPE))
    location = is_constant & ~has_steps & (not table.shares(*LOCATIONS))
    standardised = slope | is_absent & (torch.arange(len(columns)) < count)
    unmeasured = module.unmeasured_factors()
    entry = layout.level_entry.cpu()
    fixed = table.item[table.of_kind(Kind.STEP) & ~table.is_free.any(0)]
    is_free = ~torch.isin(torch.arange(len(entry)), fixed)
    steps, thresholds = (x & is_free | location[:, entry] for x in _infinite_steps(fit))
    return {
        **dict.fromkeys(["loading", "standardised_loading"], standardised[..., None]),
        "slope": slope[..., None],
        "discrimination": slope,
        **dict.fromkeys(["intercept", "guessing"], location),
        "residual_variance": is_absent,
        **dict.fromkeys(["step", "difficulty"], steps),
        "threshold": thresholds,
        **dict.fromkeys(["factor_mean", "factor_variance"], unmeasured),
        "coefficient": unmeasured[..., None],
        "factor_correlation": unmeasured[:, :, None] | unmeasured[:, None],
    }


def _infinite_steps(fit: ClassicalFit) -> tuple[Tensor, Tensor]:
    """Mark the steps up to a level, and the thresholds below one, that have no finite estimate.

    Both masks have shape (groups, levels). A threshold needs answers on both of its sides. A step
    of the partial credit model needs answers at the two levels that it joins.
    """
    module, place = fit.module, fit.module.layout.level_place.cpu()
    is_used = torch.ones(len(module.groups), len(place), dtype=torch.bool)
    for group, level in fit.record.unused_levels or ():
        is_used[group, level] = False
    counts = is_used.cumsum(1)
    before = counts - is_used.long()
    first, last = torch.searchsorted(place, place), torch.searchsorted(place, place, right=True) - 1
    thresholds = (before == before[:, first]) | (before == counts[:, last])
    heads = module.groups[0].discrete
    is_adjacent = [
        head.parametrisation == "logits" for head in heads for _ in range(sum(head.levels))
    ]
    lacks_level = ~(is_used & is_used.roll(1, 1)) & torch.tensor(is_adjacent, dtype=torch.bool)
    return thresholds | lacks_level, thresholds


def without_unknown(values: Tensor, is_unknown: Tensor | None) -> Tensor:
    return values if is_unknown is None else values.cpu().masked_fill(is_unknown, torch.nan)
