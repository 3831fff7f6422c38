"""Arai's mixed factor analysis, whose prior is conjugate to the columns' likelihoods."""
