"""The estimator of the Grassmann distribution."""
