_target_: mixfa.AutoregressiveModel
covariates: null # columns that are given and not modelled, such as [age, embedding]
hidden_size: auto
n_blocks: 3
dropout: 0.2
learning_rate: 0.002
batch_size: auto
max_iter: 1000
tol: auto
random_state: ${seed}
