_target_: mixfa.GLFM
alpha: 1.0
max_features: 30
bias: true
transforms: null # such as {income: log1p}
sample_alpha: false
weight_variance: null # sampled; the paper has 1
noise_variance: null # sampled for each column
threshold_variance: 1.0
min_stability: 0.5 # a reported feature is in more than this share of the draws
n_chains: auto # 16 on a small table, and 4 on a large one
max_iter: 240 # sweeps of each chain
burn_in: null # half of them
thin: auto
max_r_hat: auto # warns of unstable features or predictions
random_state: ${seed}
