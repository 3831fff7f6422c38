"""Stating the order of text levels, on which the sign of a loading or a score depends."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

from mixfa.data.schema.columns import Column

_MIN_RUN = 4  # this many adjacent columns or more are abbreviated to "first to last"


def describe_level_orders(columns: Sequence[Column]) -> str:
    """List each order of text levels once, from low to high, with the columns that have it.

    Examples
    --------
    >>> items = [Column(f"q{i}", "binary", ("wrong", "right")) for i in range(1, 9)]
    >>> describe_level_orders([*items, Column("sex", "binary", ("f", "m"))])
    'wrong < right (q1 to q8); f < m (sex)'
    """
    names: dict[str, list[str]] = defaultdict(list)
    for order, adjacent in groupby(columns, _order):
        run = [str(column.name) for column in adjacent]
        if order:
            names[order] += [f"{run[0]} to {run[-1]}"] if len(run) >= _MIN_RUN else run
    return "; ".join(f"{order} ({', '.join(runs)})" for order, runs in names.items())


def _order(column: Column) -> str:
    has_text = any(isinstance(level, str) for level in column.answers)
    if column.kind not in ("binary", "ordinal") or not has_text:
        return ""
    return " < ".join("blank" if level is None else str(level) for level in column.answers)
