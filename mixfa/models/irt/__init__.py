"""The diagnostics of item response theory, for a fitted classical model on the CPU.

An *item* is a column of levels, and its *score* is the position of its level, from 0. The items are
in the order of the model's `Layout`, and any numeric columns are left out.
"""
