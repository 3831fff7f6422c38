"""The optimised CPU backend, which has a file for each operation."""

from mixfa_kernels.laplace.newton import laplace_approximation
from mixfa_kernels.laplace.points import importance_weights

__all__ = ["importance_weights", "laplace_approximation"]
