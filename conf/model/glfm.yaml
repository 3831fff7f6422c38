_target_: mixfa.GLFM
alpha: 1.0
max_features: 30
bias: true
transforms: null # such as {income: log1p}
sample_alpha: false
weight_variance: null # sampled; the paper has 1
n_chains: 4
max_iter: 240 # sweeps of each chain
burn_in: null # half of them
thin: 10
max_r_hat: 1.1
random_state: ${seed}
