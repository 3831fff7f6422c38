"""Heads that a user names for some columns. A model file holds only their class names."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from mixfa.errors import DataError
from mixfa.heads import overrides
from mixfa.heads.base import Head
from mixfa.utils.chunks import row_slices

# The numbers that each domain excludes, and its description.
DOMAINS: dict[str, tuple[Callable[[Tensor], Tensor], str]] = {
    "real": (torch.isinf, ""),
    "non-negative": (lambda x: x < 0, " It is for numbers from 0."),
    "count": (lambda x: (x < 0) | (x.frac() > 0), " It is for whole numbers from 0."),
    "cosine": (lambda x: x.abs() > 1.01, " It is for the coordinates of a unit vector."),
}


def _descendants(parent: Any) -> Iterator[type[Head]]:
    for child in parent.__subclasses__():
        yield child
        yield from _descendants(child)


def find_head(name: str, preferred: Iterable[object] = ()) -> type[Head]:
    """Find a head by its class name, first among the ``preferred`` classes.

    Only classes that the program has already defined are searched, so that opening a model file
    never imports anything.
    """
    for head in preferred:
        if isinstance(head, type) and head.__name__ == name:
            return head
    found = {head.__module__: head for head in _descendants(Head) if head.__name__ == name}
    found.pop(overrides.__name__, None)  # a copy that serves an old model file
    if len(found) > 1:
        raise DataError(f"{' and '.join(found)} each define a head called {name}. Rename one.")
    if found:
        return next(iter(found.values()))
    raise DataError(
        f"No head called {name} is defined. Import the module that has it first; on the command "
        "line, with imports=[module] for train and --import module for the other commands."
    )


def takes_levels(head: Callable[..., Head]) -> bool:
    """Say whether the constructor's second argument is each column's number of levels or trials."""
    return any(
        argument.name == "levels" or argument.default is argument.empty
        for argument in list(inspect.signature(head).parameters.values())[1:2]
    )


@torch.no_grad()
def first_unsupported(head: Head, cells: Tensor) -> tuple[int, int] | None:
    """Find the (row, column) of the first of a head's ``cells`` that it cannot hold.

    That is a value outside its domain or without a finite log-probability at a predictor of zero,
    or a gap whose log-probability is not 0. Columns that share one term are judged by that term.
    """
    width = sum(head.widths)
    for rows in row_slices(len(cells), 16 * width):
        part, is_gap = cells[rows], cells[rows].isnan()
        log_prob = head.log_prob(part, part.new_zeros(len(part), width))
        is_empty = is_gap if log_prob.shape == part.shape else is_gap.all(1, keepdim=True)
        is_wrong = (~is_gap & ~log_prob.isfinite()) | (is_empty & (log_prob != 0))
        if len(found := (is_wrong | DOMAINS[head.domain][0](part)).nonzero()):
            return rows.start + int(found[0, 0]), int(found[0, 1])
    return None
