"""Checking a user's arguments, with errors that name them."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch

from mixfa.errors import DataError


def check_count(
    name: str, value: Any, *, least: int = 1, most: float = math.inf, auto: bool = False
) -> None:
    is_count = isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least
    if not is_count and not (auto and isinstance(value, str) and value == "auto"):
        or_auto = ", or 'auto'" if auto else ""
        raise DataError(f"{name} must be a whole number from {least} up{or_auto}, not {value!r}.")
    if is_count and value > most:
        raise DataError(f"{name} is {value}, and the limit is {most}. Lower it.")


def check_positive(name: str, value: Any, *, or_zero: bool = False) -> None:
    if not isinstance(value, Real) or not (0 < float(value) < math.inf or (or_zero and value == 0)):
        allowed = "zero or a positive number" if or_zero else "a positive number"
        raise DataError(f"{name} must be {allowed}, not {value!r}.")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in choices:
        raise DataError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")


def make_generator(random_state: Any) -> torch.Generator:
    """Seed a new torch generator. None draws fresh entropy, and leaves the global one untouched."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    try:
        seed = np.random.default_rng(random_state).integers(2**63)
    except (TypeError, ValueError):
        raise DataError(
            "random_state must be None, a whole number from 0 up, or a NumPy generator, "
            f"not {random_state!r}."
        ) from None
    return torch.Generator().manual_seed(int(seed))
