"""The test of the paper's equal norms, and a warning if the data reject them."""

import copy
from dataclasses import dataclass

import torch
from scipy.stats import chi2
from torch import Tensor

from mixfa.errors import MisfitWarning, listing, warn
from mixfa.estimators.factor.labels import EntryLabels
from mixfa.estimators.factor.record import FactorFit, FactorModule
from mixfa.estimators.factor.refitting import Refitter
from mixfa.models.conjugate import FactorModel, FactorObjective

# With enough rows any constraint is rejected, so the warning also needs a difference that matters.
_REJECTION_LEVEL = 1e-3
_NOTABLE_DIFFERENCE = 0.1


@dataclass(frozen=True)
class EqualNormsTest:
    """The likelihood ratio of a fit under equal norms against one with free loadings."""

    free: FactorModel
    statistic: float
    df: int

    @classmethod
    def run(
        cls, refitter: Refitter, module: FactorModel, values: Tensor, weights: Tensor
    ) -> "EqualNormsTest":
        """``weights`` add up to the sample size."""
        start = copy.deepcopy(module)
        with torch.no_grad():
            start.raw_loadings.copy_(module.loadings())
        start.equal_norms = False
        # A column that has taken a factor for itself holds on to it, so start afresh as well.
        free, _ = refitter.refit(start, values, weights, fresh_start=True)
        free_value, constrained_value = (
            FactorObjective(model).stored_log_likelihood(values, weights)
            for model in (free, module)
        )
        statistic = 2 * float(weights.sum()) * max(free_value - constrained_value, 0.0)
        return cls(free, statistic, free.n_free_parameters() - module.n_free_parameters())

    def warn_if_rejected(self, fit: FactorFit) -> None:
        if not self.df or chi2.sf(self.statistic, self.df) >= _REJECTION_LEVEL:
            return
        labels = EntryLabels.of(fit)
        constrained, free = (
            labels.largest_by_column(labels.frame(_communalities(model), ["h2"])["h2"])
            for model in (fit.module, self.free)
        )
        difference = (constrained - free).abs().sort_values(ascending=False, kind="stable")
        if names := list(difference.index[difference > _NOTABLE_DIFFERENCE]):
            warn(
                f"The data reject equal norms (χ² = {self.statistic:.1f} on {self.df} df), which "
                f"distort the communalities of {listing(names)}. The first has "
                f"{constrained[names[0]]:.2f}, against {free[names[0]]:.2f} with free loadings. "
                "Set equal_norms=False, unless you want the paper's model.",
                MisfitWarning,
            )


def _communalities(module: FactorModule) -> Tensor:
    moments = module.factor_moments()
    return (moments.cross @ moments.whitening()).square().sum(1, keepdim=True)
