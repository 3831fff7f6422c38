_target_: mixfa.FactorMixture
n_clusters: null # by BIC
n_components: 2 # of the embedding
margins: quantile # or parametric
sampling: balanced # or independent
n_init: 6
max_size: 320
max_iter: 200
random_state: ${seed}
