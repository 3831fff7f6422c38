_target_: mixfa.DeepFactorModel
n_components: auto
decoder: mlp # or linear, which has loadings
prior: auto # or normal, mixture
covariates: null # columns that are given and not modelled, such as [age, embedding]
item_model: partial_credit # or graded, probit
rotation: null # for decoder=linear: varimax, promax, oblimin, geomin, bifactor, target
target: null # for rotation=target, such as '{verbal: [x4, x5], speed: [x7, x8]}'
hidden_size: auto
n_blocks: 2
n_draws: 128
learning_rate: 0.003
batch_size: auto
max_iter: 1000
tol: auto
random_state: ${seed}
