"""Heads that a user names for some columns. A model file holds only their class names."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from mixfa.errors import DataError
from mixfa.heads import overrides
from mixfa.heads.base import Head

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
    """Among the classes that the program has already defined, so that a file imports nothing."""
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
    """Whether its second argument is each column's number of levels, or of trials."""
    return any(
        argument.name == "levels" or argument.default is argument.empty
        for argument in list(inspect.signature(head).parameters.values())[1:2]
    )
