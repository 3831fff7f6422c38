"""Structural equation models: the classical model, with a path model as its factors' prior."""
