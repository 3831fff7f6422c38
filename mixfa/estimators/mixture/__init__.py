"""The estimator of the ensemble of factor mixtures."""
