"""Analyses that go with any model: anomalies, latent correlations and Rubin's rules."""
