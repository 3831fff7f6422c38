_target_: mixfa.GrassmannModel
n_init: auto
max_iter: 3000
tol: 1.0e-5
random_state: ${seed}
