"""The M-step: the noise, the basis of the scores, the loadings and their prior."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa.models.linalg import identity
from mixfa.models.mmfa.dispersion import dispersion_log_prior, update_dispersion
from mixfa.models.mmfa.loadings import LoadingPosterior
from mixfa.models.mmfa.model import MMFAModel
from mixfa.models.mmfa.parameter_expansion import (
    newton_reparameterisation,
    optimal_reparameterisation,
)
from mixfa.models.mmfa.relevance import learn_spike_and_slab, learn_variances
from mixfa.models.mmfa.sparse import SparsePosterior
from mixfa.models.steps import Sums

_NOISE_SCALE = 0.1  # β of the noise's inverse-gamma prior, in standardised units


def _noise_power(model: MMFAModel) -> float:
    """a in the noise's log-prior, −a log σ² − β / σ².

    The paper's prior has a = 2, which shrinks σ² by 4 / rows. With thousands of columns a learnt
    prior would take the excess for factors, so it goes with a = β, which is centred on one.
    """
    return 2.0 if model.prior.kind == "fixed" else _NOISE_SCALE


def noise_log_prior(model: MMFAModel) -> Tensor:
    """−Σ (a log σ² + β / σ²), over the noise variances."""
    total = model.loadings.new_zeros(())
    for head, _ in model.noisy_parts():
        logs = head.log_noise_variance
        total = total - (_noise_power(model) * logs + _NOISE_SCALE * (-logs).exp()).sum()
    return total + sum(dispersion_log_prior(head) for head, _ in model.dispersed_parts())


class Update:
    """One M-step, which changes the model in place.

    Parameters
    ----------
    model : MMFAModel
    sums : Sums
        Those of a pass at the model's parameters, as ``MMFASteps`` lists them.
    frozen : Tensor of shape (entries, width)
        The loadings that must not change. A frozen offset also freezes the entry's noise.
    damping : float
        From 0 to 1. Near 0 the objective does not fall.
    is_settled : Tensor or bool, default=False
        Whether a learnt prior may change.
    """

    def __init__(
        self,
        model: MMFAModel,
        sums: Sums,
        frozen: Tensor,
        damping: float,
        is_settled: Tensor | bool = False,
    ) -> None:
        self.model, self.sums, self.frozen, self.damping = model, sums, frozen, damping
        self.posterior, self.is_settled = model.loading_posterior(), is_settled

    def noise(self) -> Tensor:
        """Update the noise variance σ² of each entry that has one.

        With its loadings φ and n observations::

            γ  = Σ_rows Var[η] / σ² = φᵀ U φ / σ² + tr(V M)
            σ² ← (Σ residual² + (1 − damping) σ² γ + 2β) / (n + 2a − damping · γ)

        At ``damping=0`` this is EM's update. At 1 it is MacKay's, which has the same fixed point
        and is far faster when the noise is small. Returns the gradient G of the expected
        log-likelihood in the loadings, under the new noise, of shape (entries, width).
        """
        model, sums, axes, damping = self.model, self.sums, self.posterior.axes, self.damping
        noise = model.noise_variance()
        # A Φ U is the gradient of ½ tr(Φᵀ A Φ U), which the scores' variance costs the objective.
        from_scores = torch.einsum(
            "eij,ej->ei", axes.by_entry(sums["uncertainty"]), axes.curvature_times(model.loadings)
        )
        variances, moments = self.posterior.variance_curvature(), sums["moments"]
        moments = moments.diagonal(0, 1, 2) if variances.ndim == 2 else moments
        from_loadings = torch.linalg.vecdot(variances.flatten(1), moments.flatten(1))
        effective_parameters = (from_scores * model.loadings).sum(1) + axes.by_entry(from_loadings)
        squares = sums["squares"] + (1 - damping) * noise * effective_parameters + 2 * _NOISE_SCALE
        count = axes.by_entry(sums["moments"][:, -1, -1]) + 2 * _noise_power(model)
        logs = (squares / (count - damping * effective_parameters).clamp_min(1.0)).log()
        for head, entries in model.noisy_parts():
            current = head.log_noise_variance
            current.copy_(torch.where(self.frozen[entries, -1], current, logs[entries]))
        for counts, entries in model.dispersed_parts():
            terms = sums["squares"], sums["information"], effective_parameters, noise
            score, information, fitted, ratio = (term[entries] for term in terms)
            is_frozen = self.frozen[entries, -1]
            update_dispersion(counts, score, information, fitted, ratio, is_frozen, damping)
        # The pass ran under the old noise, and a Gaussian's gradient is proportional to 1 / σ².
        return (sums["gradient"] - from_scores) * (noise / model.noise_variance())[:, None]

    def gaussian_loadings(
        self, gradient: Tensor, reparameterises: bool, point_scores: bool, relaxation: float
    ) -> Tensor:
        """Update a Gaussian prior, the basis, and the loadings. Returns the change of basis T.

        ::

            Φ ← Φ + damping · (A ⊗ (M − ρ U) + I ⊗ S⁻²)⁻¹ (G Tᵀ − Φ S⁻²)

        S has the prior's deviations, and M and U are in the new basis. EM's own step has ρ = 0. But
        once the scores have followed the loadings, the curvature is nearer to that at ρ = 1, which
        is far lower along a weak factor. ρ is ``relaxation`` times the damping.
        """
        model, sums, prior = self.model, self.sums, self.model.prior
        assert isinstance(self.posterior, LoadingPosterior)
        mean, transform = model.loadings, identity(len(sums["second"]), gradient)
        covariances = prior.sum_by_view(self.posterior.summed_covariance())
        if prior.kind == "ard":
            learn_variances(model, covariances, self._learning_views(), self.damping)
        if reparameterises and prior.kind == "fixed" and not prior.n_sizes:
            second = mean.T @ mean + covariances.sum(0)
            arguments = sums["second"], second, len(mean), model.ridge, point_scores
            transform = optimal_reparameterisation(*arguments)
        elif reparameterises:
            transform = self._newton_basis(*self._gaussian_pull(covariances))
        moments = self._change_basis(transform)
        leverage, unit_sum = sums["leverage"] @ transform.T, moments[model.unit, -1]
        unit_mean = unit_sum / unit_sum[:, -1:].clamp_min(1e-300)
        counts = leverage[:, -1:].clamp_min(0.0)
        centres = (leverage - counts * unit_mean) / counts.clamp_min(1e-9)
        relaxed = moments
        if relaxation:
            uncertainty = transform @ sums["uncertainty"] @ transform.T
            relaxed = moments - relaxation * self.damping * uncertainty
        posterior = model.loading_posterior(relaxed)
        assert isinstance(posterior, LoadingPosterior)
        gradient = (gradient @ transform.T - posterior.pull(mean)).masked_fill(self.frozen, 0.0)
        step = posterior.newton_step(gradient, centres, counts, self.curvature_inflation())
        mean.add_(step.masked_fill(self.frozen, 0.0), alpha=self.damping)
        self._store_moments(moments)
        return transform

    def sparse_loadings(self, gradient: Tensor, reparameterises: bool) -> Tensor:
        """Update the spike and slab, the loadings and the basis. Returns the change of basis T."""
        model, moments = self.model, self.sums["moments"]
        transform = identity(len(self.sums["second"]), gradient)
        shares = self.damping * (~self.frozen).to(gradient.dtype) / self.curvature_inflation()
        learn_spike_and_slab(model, moments, gradient, self._learning_views(), self.damping)
        gradient = self._sweep(moments, gradient, shares)
        # The step in the basis assumes a whole sweep. After a short one it can lead downhill.
        if reparameterises and self.damping > 0.5:
            transform = self._newton_basis(*self._sparse_pull(gradient))
            moments = self._change_basis(transform)
            self._sweep(moments, gradient @ transform.T, shares)
        self._store_moments(moments)
        return transform

    def _sweep(self, moments: Tensor, gradient: Tensor, shares: Tensor) -> Tensor:
        """Move each column of Φ in turn by ``shares`` of the way to π μ. Returns the new gradient.

        With b = G + M_kk A E[φ] in units of the slab, μ = P⁻¹ b and
        logit π = logit θ − ½ log det P + ½ bᵀ μ. ``SparsePosterior`` has the notation.
        """
        model, prior, gradient = self.model, self.model.prior, gradient.clone()
        deviations, sums_of_squares = prior.deviations(), moments.diagonal(0, 1, 2)
        axes = model.axis_covariance(deviations.square() * sums_of_squares)
        least = prior.unit_log_odds() - 0.5 * axes.log_determinants()
        own = axes.by_entry(sums_of_squares) * axes.curvature_times(model.loadings)
        deviations = axes.by_entry(deviations)
        shares = shares * (deviations > 0)
        for k in [*range(model.n_components), model.n_scores]:
            at = slice(k, k + 1)
            linear = deviations[:, at] * (gradient[:, at] + own[:, at])
            slab_mean = axes.times(linear, at)
            inclusion = (least[:, at] + 0.5 * axes.sum_by_unit(linear * slab_mean)).sigmoid()
            best = deviations[:, at] * axes.by_entry(inclusion) * slab_mean
            step = shares[:, at] * (best - model.loadings[:, at])
            model.loadings[:, at] += step
            gradient.addcmul_(axes.curvature_times(step), axes.by_entry(moments[:, k]), value=-1)
        return gradient

    def _learning_views(self) -> Tensor:
        """The views whose prior may change, as (views, 1): those with no frozen slope."""
        frozen = self.posterior.axes.sum_by_unit(self.frozen[:, :1].to(self.model.loadings.dtype))
        return (self.model.prior.sum_by_view(frozen) == 0) & self.is_settled

    def _gaussian_pull(self, covariances: Tensor) -> tuple[Tensor, Tensor]:
        """P and H of `newton_reparameterisation`, from each view's Σ Cov[φ].

        With E[φ φᵀ] = C_v summed over view v, P_kl = Σ_v C_vkl / σ²_vl, and H_kl has C_vkk instead.
        """
        mean, prior = self.model.loadings, self.model.prior
        variances = prior.deviations().square()
        precisions = torch.where(variances > 0, 1 / variances, 0.0)
        by_view = prior.sum_by_view(precisions) / prior.units_by_view()
        by_entry = precisions[self.model.unit]
        pull = mean.T @ (by_entry * mean) + (covariances * by_view[:, None]).sum(0)
        return pull, mean.square().T @ by_entry + covariances.diagonal(0, 1, 2).T @ by_view

    def _sparse_pull(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """P and H of `newton_reparameterisation`, where G is the gradient just after a sweep.

        A loading follows the share M_ll A Var[φ_l] of a change in its data, and resists the rest.
        """
        mean, moments = self.model.loadings, self.sums["moments"]
        posterior = self.model.loading_posterior(moments)
        assert isinstance(posterior, SparsePosterior)
        axes, variances = posterior.axes, posterior.variance_curvature()
        pull = mean.T @ gradient - torch.einsum("uk,ukl->kl", variances, moments)
        sums_of_squares = moments.diagonal(0, 1, 2)
        entries = axes.sum_by_unit(torch.ones_like(mean[:, :1]))
        resisted = sums_of_squares * (1 - variances * sums_of_squares / entries).clamp_min(0.0)
        sizes = axes.sum_by_unit(mean * axes.curvature_times(mean)) + variances
        pull.diagonal().copy_((mean * gradient).sum(0))
        return pull, sizes.T @ resisted

    def _newton_basis(self, pull: Tensor, stiffness: Tensor) -> Tensor:
        """Find T, and rescale a learnt prior to match it."""
        model, prior, second = self.model, self.model.prior, self.sums["second"]
        count, rank = second[-1, -1], model.n_components
        is_free = pad(prior.is_active, (0, prior.n_sizes + 1))
        is_size = pad(torch.ones_like(is_free[rank:-1]), (rank, 1))
        is_offset = pad(torch.ones_like(is_free[-1:]), (len(second) - 1, 0))
        allowed = (is_free | is_size)[:, None] & (is_free | is_offset)
        mixing = newton_reparameterisation(
            model.ridge * second, count, pull, stiffness, allowed, self.damping
        )
        # Each score's scale x = t² maximises surplus · log x − spread · x − cost / x.
        spread = model.ridge * (mixing @ second @ mixing.T).diagonal()
        is_tied = is_free & (prior.kind == "fixed")
        surplus, cost = count - len(model.loadings) * is_tied, stiffness.diagonal() * is_tied
        squares = (surplus + (surplus**2 + 4 * spread * cost).sqrt()) / (2 * spread)
        squares = torch.where(is_free | is_size, squares, 1.0)
        if prior.kind != "fixed":
            prior.variance /= squares[:rank]
        return squares.sqrt()[:, None] * mixing

    def _change_basis(self, transform: Tensor) -> Tensor:
        """Φ ← Φ T⁻¹. Returns T M Tᵀ. The next E-step applies T to the scores."""
        if not self.frozen.any():
            self.model.loadings.copy_(
                torch.linalg.solve(transform, self.model.loadings, left=False)
            )
        return transform @ self.sums["moments"] @ transform.T

    def curvature_inflation(self) -> Tensor | float:
        """Estimate how far each entry's curvature exceeds that of A ⊗ M, as (entries, 1).

        A rare level that occurs in a few outlying rows has many times the curvature that M implies.
        Its step would overshoot, and the damping that this calls for would slow all the others.
        With h a row's curvature and g its gradient in the entry's predictor, the entry's scatter is
        Σ h ‖c − centre‖² + max(0, Σ g ‖c‖²). The second term counts the rows that the step is about
        to make likely. Any excess over the unit's scatter may lie all in one direction.
        """
        if "spread" not in self.sums:  # a checkpoint from before that sum was kept
            return 1.0
        model, moments = self.model, self.sums["moments"]
        (pull, squares), leverage = self.sums["spread"], self.sums["leverage"]
        counts, exposure = leverage[:, -1].clamp_min(1e-9), moments[:, -1, -1].clamp_min(1e-300)
        scatter = squares - leverage[:, :-1].square().sum(1) / counts + pull.clamp_min(0.0)

        def mean_trace(sums: Tensor) -> Tensor:
            return (sums.diagonal(0, 1, 2)[:, :-1].sum(1) / exposure)[model.unit]

        squared_mean = (moments[:, -1, :-1] / exposure[:, None]).square().sum(1)[model.unit]
        variance, rank = mean_trace(moments) - squared_mean, model.n_scores
        excess = scatter - counts * (variance - mean_trace(self.sums["uncertainty"]))
        assumed = exposure[model.unit] * model.diagonal / model.noise_variance() * variance / rank
        inflation = ((excess + counts * variance / rank + 1) / (assumed + 1)).clamp_min(1.0)
        for _, entries in model.noisy_parts():  # a Gaussian's curvature is bounded in every row
            inflation[entries] = 1.0
        return inflation[:, None]

    def _store_moments(self, moments: Tensor) -> None:
        """Store M, which determines the loadings' covariance.

        Frozen loadings keep their covariance, unless their noise is free: its update assumes the
        optimal covariance, and could otherwise lower the objective.
        """
        model, is_fixed = self.model, self.frozen[:, 0].clone()
        for _, entries in [*model.noisy_parts(), *model.dispersed_parts()]:
            is_fixed[entries] &= self.frozen[entries, -1]
        fixed_units = self.posterior.axes.sum_by_unit(is_fixed.to(moments.dtype)) > 0
        torch.where(fixed_units[:, None, None], model.moments, moments, out=model.moments)
