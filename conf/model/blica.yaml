_target_: mixfa.BinaryICA
n_components: null # one source for each column
method: blica # or pairwise, or mle
condition_number: 100.0
shrinkage: 1.0 # 0 is the method as published
n_init: 3
max_iter: 5000
tol: 1.0e-5
random_state: ${seed}
