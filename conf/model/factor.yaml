_target_: mixfa.MixedFactorAnalysis
n_components: 2 # or auto, by BIC
equal_norms: true
solver: lbfgs # or adam
n_init: auto
max_iter: 2000
tol: 1.0e-6
batch_size: 512
learning_rate: 0.05
random_state: ${seed}
