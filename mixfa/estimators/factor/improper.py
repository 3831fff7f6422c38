"""Improper solutions, in which the likelihood has no maximum inside the space of parameters."""

import torch

from mixfa.errors import HeywoodWarning, listing, warn
from mixfa.estimators.factor.normal.design import group_names
from mixfa.estimators.factor.record import FactorFit, FactorModule, normal_fit
from mixfa.models.classical.objective import Floors
from mixfa.models.conjugate import FactorModel
from mixfa.models.correlations import covariance_to_correlation

DEFAULT_SHRINKAGE = 0.25
_HEYWOOD_UNIQUENESS = 0.005
# That of an item with a logistic slope of 7.4. The likelihood is all but flat in a steeper one.
_UNSTABLE_UNIQUENESS = 0.05
TRIAL_FLOORS = Floors(discrete=0.04)
_SLIGHT_PAYMENT = 0.01  # squared, for each row
_MIN_EIGENVALUE = 0.005  # of the factors' correlations, and a factor's least variance in a group


def improper_columns(module: FactorModule) -> list[int]:
    """The columns that have next to no noise, or a slope that runs off, by their positions."""
    uniquenesses, layout = module.uniquenesses(), module.layout
    limits = torch.full_like(uniquenesses, _UNSTABLE_UNIQUENESS)
    limits[: layout.n_continuous] = _HEYWOOD_UNIQUENESS
    return sorted(layout.columns[uniquenesses < limits].tolist())


@torch.no_grad()
def is_penalty_slight(module: FactorModule, shrinkage: float, n_rows: float) -> bool:
    """Whether it moves no column by more than a small part of a standard error.

    A column that pays P is pulled with about that force on the log of its loadings, against an
    information that grows with the rows. A Heywood case pays ever more as they grow.
    """
    payments, count = shrinkage / module.uniquenesses(), module.layout.n_continuous
    payments[count:] = 4 * (payments[count:] - shrinkage)  # at most, under either prior
    return float(payments.max()) ** 2 < _SLIGHT_PAYMENT * n_rows


def warn_if_improper(fit: FactorFit) -> None:
    for message in improper_notes(fit):
        warn(message, HeywoodWarning)


def improper_notes(fit: FactorFit) -> list[str]:
    """What is improper in the estimate itself."""
    return [note for note in (_heywood_note(fit), *_singular_notes(fit)) if note]


def penalty_notes(fit: FactorFit) -> list[str]:
    """What would be improper without the penalty."""
    if not fit.record.improper:
        return []
    names = [fit.encoding.modelled[position].name for position in fit.record.improper]
    return [
        f"Plain maximum likelihood has a Heywood case: it leaves almost no noise in "
        f"{listing(names)}. The penalty prevents that, so those loadings rest partly on it, and "
        "differ from other programs'. Fewer factors or more rows may do without it."
    ]


def _heywood_note(fit: FactorFit) -> str | None:
    module, columns = fit.module, fit.encoding.modelled
    improper = sorted(module.layout.columns[module.uniquenesses() < _HEYWOOD_UNIQUENESS].tolist())
    if not improper:
        return None
    fixes = "drop columns that repeat others"
    if not isinstance(module, FactorModel):
        fixes += ", or raise shrinkage"
    elif not module.equal_norms:
        fixes += ", raise shrinkage, or set equal_norms=True"
    first = "Check the pattern" if fit.structure.get("pattern") else "Use fewer factors"
    return (
        f"Heywood case: the factors leave almost no noise in "
        f"{listing([columns[index].name for index in improper])}, so the loadings are unstable. "
        f"Programs that allow it may give a negative variance there. {first}, or {fixes}."
    )


@torch.no_grad()
def _singular_notes(fit: FactorFit) -> list[str]:
    """Other programs let the factors' covariance matrix lose its definiteness, and then warn."""
    if (normal := normal_fit(fit)) is None:
        return []
    module, notes = normal.module, []
    names = None if module.pattern is None else fit.record.factor_names
    groups = group_names(fit.encoding)
    for number, group in enumerate(module.groups):
        covariance = group.covariance()
        eigenvalues, axes = torch.linalg.eigh(covariance_to_correlation(covariance))
        is_constant = covariance.diagonal() < _MIN_EIGENVALUE
        is_dependent = axes[:, eigenvalues < _MIN_EIGENVALUE].square().sum(1) > 0.02
        where = f" in group {groups[number]!r}" if groups else ""
        for mask, problem, fix in (
            (is_constant, "next to no variance", "Check that the columns correlate there"),
            (is_dependent, "singular correlations", "Merge factors, or check the pattern"),
        ):
            if factors := mask.nonzero()[:, 0].tolist():
                which = listing([names[i] for i in factors]) if names else "some factors"
                notes.append(
                    f"Heywood case: the estimate gives {which} {problem}{where}, so it is on the "
                    f"edge of what is possible, and its tests and errors are unreliable. {fix}."
                )
    return notes
