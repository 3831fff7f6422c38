"""The estimator of item response theory, on the classical model."""
