_target_: mixfa.LinearIVAE
n_components: 2
shrinkage: 1.0
solver: lbfgs # or adam
n_init: 3
max_iter: 5000
tol: 1.0e-5
batch_size: 2048
learning_rate: 0.02
random_state: ${seed}
