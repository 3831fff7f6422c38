"""Integrating each row's continuous factors out of its likelihood, in plain torch.

MMFA and the classical factor model both need ∫ exp f(u) du for each row, where f is the log joint
density of the row's cells and its factors u. They share three steps:

1. `laplace.find_modes` finds the maximum of f by Newton's method.
2. `laplace.Laplace` is the normal approximation there, and moves a rule's nodes onto it.
3. `sample.WeightedSample` weighs those points. That gives the integral, the posterior moments and
   the imputations.

With Gauss–Hermite nodes this is adaptive quadrature, and with random or quasi-random nodes it is
importance sampling. A model supplies f and the nodes.
"""
