"""Differentiable numerical kernels, with reference, optimised CPU and Triton backends."""

from mixfa_kernels.bivariate import bivariate_normal_cdf, tetrachoric
from mixfa_kernels.lattice import low_rank_log_partition
from mixfa_kernels.lattice.sampling import sampled_log_partition
from mixfa_kernels.minors import principal_minors
from mixfa_kernels.partition import log_partition

__all__ = [
    "bivariate_normal_cdf",
    "log_partition",
    "low_rank_log_partition",
    "principal_minors",
    "sampled_log_partition",
    "tetrachoric",
]
