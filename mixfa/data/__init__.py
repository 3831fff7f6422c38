"""Tables: reading and writing them, typing their columns, and crossing to tensors and back."""

from mixfa.data.builtin import load_penguins
from mixfa.data.reading import read_table
from mixfa.data.simulated import (
    simulate_binary_ica,
    simulate_grassmann,
    simulate_mmfa,
    simulate_ratings,
)

__all__ = [
    "load_penguins",
    "read_table",
    "simulate_binary_ica",
    "simulate_grassmann",
    "simulate_mmfa",
    "simulate_ratings",
]
