"""Multimodal factor analysis (Yilmaz, Aktukmak and Hero, 2021), by variational EM.

Notation shared by this package:

- A *unit* is what has one likelihood term: a column, or a group of columns such as word counts.
- An *entry* is one element of the linear predictor. A categorical unit has one per level.
- c holds a row's K scores, and s = (c, 1) has ``width`` = K + 1 elements.
- Φ, of shape (entries, width), holds the loadings with the offsets last. The predictor is Φ s.
- *Curvature* is the negative Hessian of a log-likelihood. A = diag(d) − r rᵀ is the fixed curvature
  in the predictor that a head gives for one observation of a unit.
- A unit's *exposure* in a row is its number of observations there, and zero if it is missing.
"""
