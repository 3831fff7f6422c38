"""Reading and writing tables, inferring column types, and encoding tables as tensors."""

from mixfa.data.annotated import select_layer
from mixfa.data.covariance import Covariance
from mixfa.data.datasets.builtin import load_penguins
from mixfa.data.datasets.simulated import (
    simulate_binary_ica,
    simulate_grassmann,
    simulate_mmfa,
    simulate_ratings,
)
from mixfa.data.io.reading import read_table
from mixfa.data.long_format import pivot_responses

__all__ = [
    "Covariance",
    "load_penguins",
    "pivot_responses",
    "read_table",
    "select_layer",
    "simulate_binary_ica",
    "simulate_grassmann",
    "simulate_mmfa",
    "simulate_ratings",
]
