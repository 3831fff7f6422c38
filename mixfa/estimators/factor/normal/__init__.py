"""What the normal prior adds to the estimator: patterns, groups, items and standard errors."""
