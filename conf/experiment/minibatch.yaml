# @package _global_
# Minibatch Adam, for very many rows with gaps.
model:
  solver: adam
  n_init: 4
