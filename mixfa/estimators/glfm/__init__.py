"""The estimator of the general latent feature model."""
