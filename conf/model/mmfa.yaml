_target_: mixfa.MMFA
n_components: 5 # or auto
modalities: null # such as {visits: poisson, hits: binomial 10, word_*: multinomial}
criterion: bic # or holdout
ridge: 1.0
lasso: 0.0
nonnegative: false
noise: column # or cell
bound: margin # or global, as in the paper
point_scores: false # true, as in the paper
max_iter: 1000
tol: 1.0e-5
heads: null # such as '{share: ProportionHead}', with imports=[my_heads]
random_state: ${seed}
