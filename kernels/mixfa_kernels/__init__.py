"""Differentiable numerical kernels, each as a reference, a tuned CPU path and a Triton kernel."""

from mixfa_kernels.partition import log_partition

__all__ = ["log_partition"]
