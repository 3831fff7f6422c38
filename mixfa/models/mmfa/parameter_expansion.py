"""Parameter expansion: the affine change of the latent basis that the priors favour most."""

import torch
from torch import Tensor

from mixfa.models.linalg import identity

_MAX_COUPLING = 0.9
_MAX_STEP = 0.2


def optimal_reparameterisation(
    score_moments: Tensor, loading_moments: Tensor, n_entries: int, ridge: float, point_scores: bool
) -> Tensor:
    """Find the shift, and then the linear map, of the scores that raise the objective most.

    Under s ← T s and Φ ← Φ T⁻¹ the likelihood is unchanged, and only the KL terms move. Plain EM
    is slowest in these directions.

    Parameters
    ----------
    score_moments : Tensor of shape (width, width)
        Σ_rows E[s sᵀ]. Its last element is the total weight N.
    loading_moments : Tensor of shape (width, width)
        E[Φᵀ Φ].
    n_entries : int
        The number of rows of Φ.
    ridge : float
        The precision of the scores' prior.
    point_scores : bool
        Whether the scores are parameters, which have no entropy.

    Returns
    -------
    Tensor of shape (width, width)
        T. Its last row is (0, …, 0, 1), so that s keeps its constant.
    """
    rank, count = len(score_moments) - 1, score_moments[-1, -1]
    shift = _optimal_shift(score_moments, loading_moments, ridge)
    scatter = (shift @ score_moments @ shift.T)[:rank, :rank]
    linear = identity(rank + 1, shift)
    cholesky, failed = torch.linalg.cholesky_ex(scatter + 1e-12 * count * linear[:rank, :rank])
    if failed:
        return shift
    surplus = (0 if point_scores else count) - n_entries
    linear[:rank, :rank] = _optimal_scaling(cholesky, loading_moments[:rank, :rank], surplus, ridge)
    return linear @ shift


def _optimal_shift(score_moments: Tensor, loading_moments: Tensor, ridge: float) -> Tensor:
    """The map c ← c + b, as (width, width), that minimises ridge · Σ E‖c + b‖² + E‖o − W b‖².

    With the slopes W and offsets o of Φ, b = −(ridge · N I + E[Wᵀ W])⁻¹ (ridge · Σ E[c] − E[Wᵀ o]).
    """
    rank = len(score_moments) - 1
    shift = identity(rank + 1, score_moments)
    shift[:rank, -1] = -torch.linalg.solve(
        ridge * score_moments[-1, -1] * shift[:rank, :rank] + loading_moments[:rank, :rank],
        ridge * score_moments[:rank, -1] - loading_moments[:rank, -1],
    )
    return shift


def _optimal_scaling(
    cholesky: Tensor, slope_moments: Tensor, surplus: Tensor | int, ridge: float
) -> Tensor:
    """The symmetric B, of shape (K, K), for which P = Bᵀ B maximises the following.

    ::

        surplus · log det P − ridge · tr(P L Lᵀ) − tr(P⁻¹ E[Wᵀ W])

    L Lᵀ is Σ E[c cᵀ], and ``surplus`` counts the scores' entropy terms minus the loadings'. With
    Lᵀ E[Wᵀ W] L = Q diag(λ) Qᵀ, the solution is P = L⁻ᵀ Q diag(x) Qᵀ L⁻¹, where x is the positive
    root of ridge · x² − surplus · x − λ.
    """
    eigenvalues, eigenvectors = torch.linalg.eigh(cholesky.T @ slope_moments @ cholesky)
    radical = (surplus**2 + 4 * ridge * eigenvalues.clamp_min(0.0)).sqrt()
    # Of the two forms of the root, take the one that does not cancel.
    if surplus > 0:
        roots = (surplus + radical) / (2 * ridge)
    else:
        roots = 2 * eigenvalues / (radical - surplus)
    factor = torch.linalg.solve_triangular(
        cholesky.T, eigenvectors * roots.clamp_min(1e-300).sqrt(), upper=True
    )
    # Any rotation of B does as well. The symmetric square root of P moves the scores least.
    left, singular_values, _ = torch.linalg.svd(factor)
    return (left * singular_values) @ left.T


def newton_reparameterisation(
    scatter: Tensor, count: Tensor, pull: Tensor, stiffness: Tensor, allowed: Tensor, damping: float
) -> Tensor:
    """Take one Newton step in T = exp(E), for a prior that tells the factors apart.

    E_kl adds some of score l to score k. With S the ``scatter`` and N the ``count``, the objective
    has the gradient P_kl − S_kl in it, and the curvature H_kl + S_ll. Near an optimum only E_kl and
    E_lk interact, by N + (P_kk + P_ll) / 2, so the step is a 2 × 2 solve for each pair, as in
    Pham's (2001) joint diagonalisation.

    Parameters
    ----------
    scatter : Tensor of shape (width, width)
        ridge · Σ_rows E[s sᵀ].
    count : Tensor
        The rows' total weight.
    pull, stiffness : Tensor of shape (width, width)
        P and H: the gradient and the curvature that are due to the loadings' prior.
    allowed : Tensor of shape (width, width)
        The elements of E that may be used. Its diagonal is zero in any case.
    damping : float
        The share of the step to take.

    Returns
    -------
    Tensor of shape (width, width)
        T.
    """
    gradient, curvature = pull - scatter, stiffness + scatter.diagonal()
    # Two factors that are alike in every view rotate freely, and their system would be singular.
    from_prior = torch.minimum(
        (pull.diagonal() + pull.diagonal()[:, None]).clamp_min(0.0) / 2,
        _MAX_COUPLING * (stiffness * stiffness.T).sqrt(),
    )
    from_scores = (scatter.diagonal().outer(scatter.diagonal())).sqrt().clamp_max(count)
    coupling = (from_scores + from_prior) * (allowed & allowed.T)
    determinant = (curvature * curvature.T - coupling**2).clamp_min(1e-9 * coupling**2)
    step = (curvature.T * gradient - coupling * gradient.T) / determinant
    step = torch.where(allowed, step, 0.0).fill_diagonal_(0.0)
    return torch.linalg.matrix_exp(damping * step.clamp(-_MAX_STEP, _MAX_STEP))
