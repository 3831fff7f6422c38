"""Structural equation models, written in lavaan's syntax and fitted by the classical engine."""
