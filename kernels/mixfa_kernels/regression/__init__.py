"""Regression log-likelihoods and gradients, fused so that no rows × predictors matrix is stored.

They are the CPU implementations of ``regress`` for the Gaussian and categorical heads. The default
``regress``, in plain torch, is their reference.
"""
