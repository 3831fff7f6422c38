"""Finding the exact relations and the skip patterns of a table."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping

import numpy as np

from mixfa.data.constraints.level_search import Finding, can_be_gate, search_gate
from mixfa.data.constraints.numeric_search import NumericSearch
from mixfa.data.constraints.relations import Cells, Columns, Relation, Skip
from mixfa.data.constraints.supports import Support

MAX_COLUMNS = 1000
MAX_SUMMED_COLUMNS = 200
# Pairs are screened on a subsample, whose rows × columns² are about _SCREENED_PRODUCTS.
_SCREENED_PRODUCTS, _MIN_SCREENED_ROWS, _MAX_SCREENED_ROWS = 5e7, 200, 3000


def find_relations(
    columns: Columns, supports: Mapping[Hashable, Support], cells: Cells
) -> list[Relation]:
    """Find the relations that hold in every row that has their columns, and not by chance.

    A table of more than ``MAX_COLUMNS`` is not searched. Sums and products are sought only among
    at most ``MAX_SUMMED_COLUMNS``.
    """
    if not 2 <= len(columns) <= MAX_COLUMNS:
        return []
    numbers = {name: column.as_numbers(cells[name]) for name, column in columns.items()}
    n_rows = len(next(iter(numbers.values())))
    affordable = _SCREENED_PRODUCTS / len(columns) ** 2
    n_screened = np.clip(affordable, _MIN_SCREENED_ROWS, _MAX_SCREENED_ROWS)
    screened = np.random.default_rng(0).choice(n_rows, min(n_rows, int(n_screened)), replace=False)

    steps = {name: supports[name].step if name in supports else 0.0 for name in columns}
    search = NumericSearch(numbers, steps, screened)
    continuous = [name for name, column in columns.items() if not column.levels]
    found = list(search.transforms(continuous)) if len(continuous) > 1 else []

    def precedence(finding: Finding) -> tuple[bool, float]:
        """Rank a discrete gate, the plainer explanation, before the zeros of a number."""
        relation = finding.relation
        has_flag = relation.kind == "threshold" or bool(columns[relation.sources[0]].levels)
        return not has_flag, finding.log_chance

    by_levels = sorted(_level_findings(columns, cells, numbers, screened), key=precedence)
    found += [finding.relation for finding in by_levels]

    numeric = [name for name, column in columns.items() if column.is_numeric]
    positive = [name for name in continuous if not (numbers[name] <= 0).any()]
    for names, logs in ((numeric, False), (positive, True)):
        if 2 <= len(names) <= MAX_SUMMED_COLUMNS:
            found += search.sums(names, logs)
    return _without_redundant(found)


def _level_findings(
    columns: Columns, cells: Cells, numbers: Cells, screened: np.ndarray
) -> Iterator[Finding]:
    """Screen each gate against all columns, and repeat on all rows for those that pass."""
    sample = np.column_stack([values[screened] for values in numbers.values()])
    listed = list(columns.values())
    for name, gate in columns.items():
        if not can_be_gate(gate, cells[name]):
            continue
        passed = search_gate(gate, cells[name][screened], listed, sample, len(listed))
        if len(screened) == len(cells[name]):
            yield from passed
            continue
        for other in dict.fromkeys(n for f in passed for n in f.relation.names if n != name):
            values = numbers[other][:, None]
            yield from search_gate(gate, cells[name], [columns[other]], values, len(listed))


def _without_redundant(relations: list[Relation]) -> list[Relation]:
    """Drop the relations between two columns that earlier ones imply.

    Two columns need one relation, and none if both are related to a third that determines the
    target. A column keeps one reason to be skipped, and one to have a fixed value.
    """
    kept, explained = [], set()
    neighbours: dict[Hashable, set[Hashable]] = defaultdict(set)
    sources: dict[Hashable, set[Hashable]] = defaultdict(set)
    for relation in relations:
        target, source, *further = relation.names
        if further:
            kept.append(relation)
            continue
        if (target, relation.kind) in explained:
            continue
        if not isinstance(relation, Skip):
            links = neighbours if relation.kind == "fixed value" else sources
            if source in neighbours[target] or links[target] & neighbours[source]:
                continue
            neighbours[target].add(source)
            neighbours[source].add(target)
            sources[target].add(source)
        if relation.kind in ("possible skip", "fixed value"):
            explained.add((target, relation.kind))
        kept.append(relation)
    return kept
