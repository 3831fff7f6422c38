"""What one gradient of a group's likelihood costs, by a count of its operations.

The constants are CPU seconds of one core. No clock is read, so the choices that rest on them are
the same in every run.
"""

from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.rules import Rule
from mixfa.models.classical.terms import PIECES

_PER_TABLE_ELEMENT = 4e-8
# For an interval, a tabulated cell and a level of a softmax: to find the mode, and at each node.
_FUSED = (3e-7, 5e-9), (2e-7, 2e-9), (1e-7, 1e-9)
_SECONDS_PER_ELEMENT = 1e-7  # so that the compiled pass takes a fifth of a second for a chunk


def _is_fused(group: GroupModel, rule: Rule) -> bool:
    return group.can_fuse and not rule.specific


def _count_lines(group: GroupModel) -> tuple[int, int, int]:
    """Count the numeric columns with no closed form, the tabulated ones and the softmax levels."""
    evaluated = [head for head in group.continuous if not (head in group.gaussian and head.linear)]
    return (
        sum(len(head.columns) for head in evaluated),
        sum(len(head.columns) for head in group.tabulated),
        sum(sum(head.levels) for head in group.softmax),
    )


def elements_per_row(group: GroupModel, rule: Rule) -> int:
    """Estimate the size for each row of the largest arrays that adaptive quadrature makes.

    The compiled pass makes few, so its time is counted as well, which keeps each call short.
    """
    rank, (n_numeric, _, n_levels) = group.n_components, _count_lines(group)
    size = 2 * len(rule) + len(group.raw_loadings) * (rank + 1) + rank**2
    if _is_fused(group, rule):
        # Each of its inputs has a gradient beside it.
        return 2 * size + int(seconds_per_row(group, rule) / _SECONDS_PER_ELEMENT)
    return size + len(rule) * (2 * (n_numeric + len(group.numeric)) + n_levels)


def seconds_per_row(group: GroupModel, rule: Rule, density: float = 1.0) -> float:
    """Estimate it for rows that have this share of their cells. The compiled pass skips gaps."""
    size, rank, n_nodes = len(group.raw_loadings), group.n_components, len(rule)
    if rule.is_shared:
        return 1e-10 * n_nodes * (len(group.layout.columns) + 10)
    if rule.is_exact:
        return 1e-6 * rank
    if _is_fused(group, rule):
        each = zip(_count_lines(group), _FUSED, strict=True)
        of_cells = sum(count * (mode + node * n_nodes) for count, (mode, node) in each)
        return (2e-7 * rank + density * of_cells) * (0.7 + rank / 10)
    newton = 3e-6 * rank + 7e-7 * size
    return newton + 2.5e-9 * n_nodes * size + 5e-9 * elements_per_row(group, rule)


def seconds_per_group(group: GroupModel, rule: Rule) -> float:
    """Estimate the time that does not depend on the rows, most of which goes to the tables."""
    if rule.is_shared:
        return 1e-4 + _PER_TABLE_ELEMENT * len(rule) * sum(group.layout.levels)
    if rule.is_exact:
        return 1e-3
    of_splines = 2 * _PER_TABLE_ELEMENT * PIECES * sum(sum(x.levels) for x in group.tabulated)
    return of_splines + (1.5e-3 if _is_fused(group, rule) else 5e-3)
