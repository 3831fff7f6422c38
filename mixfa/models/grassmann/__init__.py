"""The Grassmann distributions as a model of a table."""
