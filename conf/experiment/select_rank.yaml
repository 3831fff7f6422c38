# @package _global_
# Choose the number of factors by BIC, as the paper does.
model:
  n_components: auto
