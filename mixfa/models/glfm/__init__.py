"""The general latent feature model (Valera, Pradier, Lomeli and Ghahramani).

For N rows, K features and D Gaussian pseudo-observations per row,

    Z ~ IBP(α)                          binary features, (N, K)
    B[k, d] ~ N(0, σ_B² σ_d²)           weights, (K, D)
    Y[n, d] ~ N(Z[n] B[:, d], σ_d²)     pseudo-observations, (N, D)

Each cell is a function of its pseudo-observations: a monotone transform of one, the interval
between thresholds in which one falls, or the argmax of one per level. The sampler works with each
column of Y divided by its σ_d, so one posterior precision P = ZᵀZ + I / σ_B² serves all columns.

Z is stored with a fixed number of columns, called *slots*. A slot that no row uses holds no
feature.
"""
