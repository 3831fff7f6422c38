"""A factor model with an amortised posterior, and a linear or a neural decoder."""
