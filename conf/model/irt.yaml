# Item response theory: two-parameter logistic and graded items on one normal factor.
defaults:
  - factor

_target_: mixfa.IRT
n_components: 1
prior: normal
item_model: graded # or rasch, 3pl, partial_credit, probit; or by column, such as '{"mc*": 3pl}'
covariates: null # the columns on which the factors are regressed, such as [age, school]
anchors: null # items at fixed values: a run's folder, its item_parameters.csv, or the values by item
guessing_prior: [5, 17] # the α and β of a beta prior, or null
# These two keep the results that this config has always given. IRT's own defaults are 30 and m2.
max_levels: null # whole numbers with at most this many values are items; null infers their types
test: correlations # or m2, "m2*"
