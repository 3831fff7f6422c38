"""The estimators of binary independent component analysis."""
