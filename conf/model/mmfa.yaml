_target_: mixfa.MMFA
n_components: 5 # or auto; a learnt prior takes it as an upper limit
views: null # such as '{rna: [gene_*], clinic: [age, stage]}'; data=views brings its own
prior: auto # sparse with views and ard without; fixed is the paper's
prune: auto # whether surplus factors are dropped; auto does so if there are views
rotation: null # varimax, promax, oblimin or geomin
size_factors: auto # for negative binomial and Poisson columns; auto adds them if there are views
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
