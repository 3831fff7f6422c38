"""The optimised CPU backend, which has a file for each regression."""

from mixfa_kernels.regression.gaussian import gaussian_regression
from mixfa_kernels.regression.softmax import softmax_regression

__all__ = ["gaussian_regression", "softmax_regression"]
