# Item response theory: two-parameter logistic and graded items on one normal factor.
defaults:
  - factor

n_components: 1
prior: normal
item_model: graded
