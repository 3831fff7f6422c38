"""Regressions' likelihood and gradients, fused so that no table of rows × predictors is made.

They are the CPU paths of two heads' ``regress``, whose plain torch default is their reference.
"""
