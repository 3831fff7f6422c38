"""Improper solutions, in which the likelihood has no maximum inside the space of parameters."""

import torch
from torch import Tensor

from mixfa.errors import listing
from mixfa.estimators.factor.record import FactorFit
from mixfa.models.factor.layout import Layout
from mixfa.models.factor.protocol import FactorModule

DEFAULT_SHRINKAGE = 0.25
_HEYWOOD_UNIQUENESS = 0.005
# The uniqueness of an item with a logistic slope of 7.4. The likelihood is nearly flat beyond it.
_UNSTABLE_UNIQUENESS = 0.05
_STEPS_AHEAD = 3
_SLIGHT_SQUARED_PENALTY = 0.01  # for each row


def improper_columns(module: FactorModule) -> list[int]:
    """Find the positions of the columns that have almost no noise, or a diverging slope."""
    uniquenesses, layout = module.uniquenesses(), module.layout
    limits = torch.full_like(uniquenesses, _UNSTABLE_UNIQUENESS)
    limits[: layout.n_continuous] = _HEYWOOD_UNIQUENESS
    return sorted(layout.columns[uniquenesses < limits].tolist())


def lasting_heywood_cases(before: Tensor, after: Tensor, layout: Layout) -> list[int]:
    """Find the numeric columns that stay improper, from two successive uniquenesses of each place.

    They must be the same both times, and after some more such steps. Otherwise none is returned.
    Items do not count, as a slope that is too steep is so weakly determined that it may come back.
    """
    count, ahead = layout.n_continuous, after * (after / before) ** _STEPS_AHEAD
    is_improper = torch.stack([before, after, ahead])[:, :count] < _HEYWOOD_UNIQUENESS
    is_settled = bool((is_improper == is_improper[0]).all())
    return layout.columns[:count][is_improper[0]].tolist() if is_settled else []


@torch.no_grad()
def is_penalty_slight(module: FactorModule, shrinkage: float, n_rows: float) -> bool:
    """Say whether the penalty moves every column by much less than a standard error.

    A column whose penalty is P has a gradient of about P in the logarithm of its loadings, against
    an information that grows with the rows. In a Heywood case P grows with the rows too.
    """
    penalties, count = shrinkage / module.uniquenesses(), module.layout.n_continuous
    penalties[count:] = 4 * (penalties[count:] - shrinkage)  # an upper bound under either prior
    return float(penalties.max()) ** 2 < _SLIGHT_SQUARED_PENALTY * n_rows


def penalty_notes(fit: FactorFit) -> list[str]:
    """Name the columns that would be improper without the penalty."""
    if not fit.record.improper:
        return []
    names = [fit.encoding.modelled[position].name for position in fit.record.improper]
    return [
        f"Plain maximum likelihood has a Heywood case: it leaves almost no noise in "
        f"{listing(names)}. The penalty prevents that, so those loadings rest partly on it, and "
        "differ from other programs'. Fewer factors or more rows may do without it."
    ]


def heywood_notes(fit: FactorFit, is_confirmatory: bool, further_fixes: str) -> list[str]:
    """Name the columns that have almost no noise in the estimate itself."""
    module, columns = fit.module, fit.encoding.modelled
    improper = sorted(module.layout.columns[module.uniquenesses() < _HEYWOOD_UNIQUENESS].tolist())
    if not improper:
        return []
    return [
        f"Heywood case: the factors leave almost no noise in "
        f"{listing([columns[index].name for index in improper])}, so the loadings are unstable. "
        "Programs that allow it may give a negative variance there. "
        f"{'Check the pattern' if is_confirmatory else 'Use fewer factors'}, or drop columns that "
        f"repeat others{further_fixes}."
    ]
