"""The estimators that are built from `mixfa.nn`."""
