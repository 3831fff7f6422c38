_target_: mixfa.MixedFactorAnalysis
n_components: 2 # or auto
prior: mixture # or normal, the classical model, which the next four need
item_model: partial_credit # or graded, probit
pattern: null # a confirmatory model, such as '{verbal: [x4, x5, x6], speed: [x7, x8, x9]}'
groups: null # the column of each row's group
invariance: configural # or metric, scalar
equal_norms: false # true is the paper's model
shrinkage: auto # or its weight, where 0 is plain maximum likelihood
rotation: null # or varimax, promax, oblimin, geomin, bifactor, target
target: null # for rotation=target, such as '{verbal: [x4, x5], speed: [x7, x8]}'
criterion: bic # or holdout, parallel
weighting: frequency # or survey
compute_errors: auto # or true, false: standard errors under the normal prior
solver: lbfgs # or adam
n_init: auto
max_iter: 2000
tol: 1.0e-6
batch_size: 512
learning_rate: 0.05
heads: null # such as '{share: ProportionHead}', with imports=[my_heads]
random_state: ${seed}
