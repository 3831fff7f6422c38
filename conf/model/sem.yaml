# A structural equation model, in lavaan's syntax. Set model.syntax, or name a file as syntax_file.
_target_: mixfa.SEM
syntax: null # such as 'ability =~ x1 + x2 + x3; ability ~ age'
groups: null # the column of each row's group
invariance: configural # or metric, scalar, strict, or a list such as [loadings, regressions]
partial: null # what invariance leaves free, such as '[ability =~ x2, x3 ~ 1]'
growth: false # true fixes the columns' intercepts at 0, and frees the latent means
standardise_factors: false # true fixes each factor's variance, and not its first loading
item_model: probit # or graded, partial_credit
robust: false # true gives sandwich errors and a scaled test
cluster: null # the column of each row's cluster
weighting: frequency # or survey
compute_errors: true
max_iter: 2000
tol: 1.0e-6
heads: null # such as '{visits: PoissonHead}'
random_state: ${seed}
