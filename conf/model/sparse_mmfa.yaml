# For data=ratings.
_target_: mixfa.SparseMMFA
n_components: 10
modalities: null # of the side columns
max_iter: 500
tol: 1.0e-5
random_state: ${seed}
