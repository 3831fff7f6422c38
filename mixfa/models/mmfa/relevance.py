"""Learning the loadings' prior for each view and factor, and switching off surplus factors."""

import torch
from torch import Tensor

from mixfa.models.mmfa.model import MMFAModel
from mixfa.models.steps import Sums

# The least variances of a prior, as multiples of a loading's sampling variance. From much less, a
# Gaussian would be slow to grow again. A narrower slab could not be told from the spike.
_MIN_GAUSSIAN, _MIN_SLAB = 1e-3, 1.0
_START_SLAB = 4.0
_MIN_EXPECTED_UNITS = 0.01  # in the slab, and out of it
_ROUNDS = 2
_PATIENCE = 5  # a factor stays if this many passes like the last could pay for it
_SETTLED_GAIN = 2e-3  # in a pass, for each observation


def sampling_variances(model: MMFAModel) -> Tensor:
    """1 / (M_kk A_ee), with the mean over each view's entries in the denominator: (views, K)."""
    prior, rank = model.prior, model.n_components
    curvature = model.diagonal / model.noise_variance() - model.rank_one**2
    information = curvature[:, None] * model.moments.diagonal(0, 1, 2)[model.unit, :rank]
    view = prior.view[model.unit]
    total = torch.zeros_like(prior.variance).index_add_(0, view, information)
    return model.entries_by_view() / total.clamp_min(1e-9)


def _squares_by_view(model: MMFAModel) -> Tensor:
    """Σ E[φ_k]² over each view's entries, of shape (views, K)."""
    squares, view = model.loadings[:, : model.n_components].square(), model.prior.view[model.unit]
    return torch.zeros_like(model.prior.variance).index_add_(0, view, squares)


def start_prior(model: MMFAModel) -> None:
    """Give the prior the loadings' mean square, with at most half of them in a slab.

    It must not be wider than that. The uncertain loadings of a wide view would shrink the scores of
    a factor that acts only on a narrow one, until that factor was lost.
    """
    prior, sampling = model.prior, sampling_variances(model)
    mean_square = _squares_by_view(model) / model.entries_by_view()
    mean_square = mean_square.clamp_min(_MIN_GAUSSIAN * sampling)
    prior.variance = mean_square
    if prior.kind == "sparse":
        prior.variance = (2 * mean_square).clamp_min(_START_SLAB * sampling)
        prior.log_odds = (mean_square / prior.variance).logit()


def has_settled(sums: Sums) -> Tensor:
    """Whether the last pass gained so little that the prior may be learnt from it.

    While the noise is still far too large, real factors look weak, and their prior would collapse.
    """
    return sums["progress"] < _SETTLED_GAIN * sums["moments"][:, -1, -1].sum()


def learn_variances(model: MMFAModel, covariances: Tensor, learns: Tensor, damping: float) -> None:
    """Update a Gaussian prior's variances, from each view's Σ Cov[φ]: (views, width, width).

    With D entries in a view, and τ = Σ Var[φ_k] over them::

        σ² ← (Σ E[φ_k]² + (1 − damping) τ) / (D − damping · τ / σ²)

    As for the noise, that goes from EM's update to MacKay's. ``learns``, of shape (views, 1), marks
    the views to update.
    """
    prior, rank = model.prior, model.n_components
    old, spread = prior.variance, covariances.diagonal(0, 1, 2)[:, :rank]
    determined = (model.entries_by_view() - damping * spread / old).clamp_min(1e-9)
    new = (_squares_by_view(model) + (1 - damping) * spread) / determined
    new = new.clamp_min(torch.minimum(old, _MIN_GAUSSIAN * sampling_variances(model)))
    old.copy_(torch.where(learns & (old > 0), new, old))


def learn_spike_and_slab(
    model: MMFAModel, moments: Tensor, gradient: Tensor, learns: Tensor, damping: float
) -> None:
    """Update σ² and θ by empirical Bayes, with each factor's loadings integrated out.

    With the others fixed, a unit's loadings φ on a factor have the log-likelihood
    bᵀ φ − ½ M_kk φᵀ A φ, where b = G + M_kk A E[φ] and G is the ``gradient``. That gives π and μ of
    ``SparsePosterior`` for any prior. A round takes MacKay's step in σ² and a scoring step in θ::

        σ² ← σ² Σ π ‖μ‖² / Σ π λ tr(A P⁻¹),    logit θ ← logit θ + Σ (π − θ) / Σ (π − θ)²

    For ``LoadingPrior.log_hyperprior``, one unit with π = 1 is taken out of Σ (π − θ).
    """
    prior, rank = model.prior, model.n_components
    sums_of_squares = moments.diagonal(0, 1, 2)[:, :rank]
    variance, log_odds = prior.variance, prior.log_odds
    least = torch.minimum(variance, _MIN_SLAB * sampling_variances(model))
    limit = (prior.units_by_view() / _MIN_EXPECTED_UNITS).log()
    for number in range(_ROUNDS):
        axes = model.axis_covariance(variance[prior.view] * sums_of_squares)
        if number == 0:
            curved = axes.curvature_times(model.loadings[:, :rank])
            linear = gradient[:, :rank] + axes.by_entry(sums_of_squares) * curved
        scaled = axes.by_entry(variance.sqrt()[prior.view]) * linear
        slab_mean = axes.times(scaled)
        evidence = 0.5 * (axes.sum_by_unit(scaled * slab_mean) - axes.log_determinants())
        inclusion = (log_odds[prior.view] + evidence).sigmoid()
        squares = prior.sum_by_view(inclusion * axes.sum_by_unit(slab_mean.square()))
        determined = prior.sum_by_view(inclusion * axes.strengths * axes.curvature_traces())
        variance = (variance * squares / determined.clamp_min(1e-300)).clamp_min(least)
        share = log_odds.sigmoid()
        surprise = inclusion - share[prior.view]
        information = prior.sum_by_view(surprise.square()) + (1 - share).square()
        step = (prior.sum_by_view(surprise) - (1 - share)) / information
        log_odds = (log_odds + step.clamp(-1.0, 1.0)).clamp(-limit, limit)
    # This is uphill only once the loadings have followed, so their damped step must dominate.
    moved = damping**2 * (learns & (prior.variance > 0)).to(variance.dtype)
    prior.variance.mul_(torch.where(moved > 0, (variance / prior.variance) ** moved, 1.0))
    prior.log_odds.lerp_(log_odds, moved)


def surplus_factors(model: MMFAModel, sums: Sums, divergences: Tensor) -> tuple[Tensor, Tensor]:
    """Find the factors whose removal would gain more than the next few passes.

    To remove a factor is to fix its scores at zero. By the Savage–Dickey ratio each row then loses
    ½ E[c_k]² / Var[c_k] + ½ log(ridge · Var[c_k]), and ``sums["evidence"]`` has the sums of those
    two terms. In return the loadings no longer pay their ``divergences``, and an entry of n
    observations whose squared residuals grow by the share δ regains ½ n (δ − log(1 + δ)) through
    its noise. Of two copies of a factor either may go, but not both, so only the worst factor is
    marked, with any that have no evidence left.

    Returns the marks, of shape (K,), and the log of the factor by which each entry's noise variance
    then grows, of shape (entries,).
    """
    rank = model.n_components
    squares, logs = sums["evidence"][:, :rank]
    moments = sums["moments"].diagonal(0, 1, 2)[model.unit]
    curvature, counts = model.diagonal / model.noise_variance(), moments[:, -1:].clamp_min(1e-9)
    growth = curvature[:, None] * model.loadings[:, :rank].square() * moments[:, :rank]
    # The other factors take up some of the loss, as the scores' variance shows.
    growth *= (2 * squares / growth.sum(0).clamp_min(1e-300)).clamp_max(1.0) / counts
    has_noise = torch.zeros_like(counts)
    for _, entries in model.noisy_parts():
        has_noise[entries] = 1.0
    regained = 0.5 * (has_noise * counts * (growth - growth.log1p())).sum(0)
    worth = squares + logs - divergences[:rank] - regained
    worth = worth.masked_fill(~model.prior.is_active, torch.inf)
    is_worst = torch.arange(rank, device=worth.device) == worth.argmin()
    surplus = (worth < -_PATIENCE * sums["progress"]) & is_worst | (worth < 0) & (
        squares + logs < 1.0
    )
    surplus &= has_settled(sums)
    return surplus, (growth * surplus).sum(1).log1p()


def switch_off(model: MMFAModel, surplus: Tensor, log_growth: Tensor) -> None:
    """Apply what `surplus_factors` found. The next pass sets the factors' loadings to zero."""
    model.prior.variance *= ~surplus
    for head, entries in model.noisy_parts():
        head.log_noise_variance.add_(log_growth[entries])
