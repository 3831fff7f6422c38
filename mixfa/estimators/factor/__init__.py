"""What factor analyses of every family share: their steps, results, tests of fit and reports."""
