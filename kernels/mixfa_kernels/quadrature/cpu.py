"""The optimised CPU backend, which has a file for each operation."""

from mixfa_kernels.quadrature.shared import marginal
from mixfa_kernels.quadrature.splines import spline_gradients, spline_sums

__all__ = ["marginal", "spline_gradients", "spline_sums"]
