_target_: mixfa.MixedFactorAnalysis
n_components: 2 # or auto
equal_norms: true
rotation: null # or varimax, promax, oblimin, geomin
criterion: bic # or holdout
weighting: frequency # or survey
solver: lbfgs # or adam
n_init: auto
max_iter: 2000
tol: 1.0e-6
batch_size: 512
learning_rate: 0.05
heads: null # such as '{share: ProportionHead}', with imports=[my_heads]
random_state: ${seed}
