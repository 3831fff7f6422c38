"""Adaptive quadrature as one compiled pass over the rows, for the CPU.

It computes what `Integrand` does with the terms of `terms.py`, which remain the reference and serve
other devices and other heads. `quadrature.py` converts the tensors, and `arrays.py` lays them out.
For each row, `modes.py` finds the Laplace approximation, `nodes.py` sums over the nodes placed on
it, and `rows.py` runs both and then differentiates the result.
"""
