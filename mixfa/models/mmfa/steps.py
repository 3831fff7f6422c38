"""MMFA's variational EM, with Gaussian posteriors for the loadings and the scores.

Each log-likelihood is replaced by a quadratic in the predictor η = Φ s, with curvature A::

    objective = Σ_rows Σ_units [log p(cell | E[η]) − ½ exposure · tr(A Cov[η])]
                − Σ_rows KL(q(c) ‖ N(0, I / ridge)) − KL(q(Φ) ‖ N(0, I)) + log p(noise)

Where A bounds the true curvature, this is a lower bound on the evidence. The package's docstring
has the notation.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from mixfa.models.linalg import identity
from mixfa.models.mmfa.dispersion import dispersion_log_prior, update_dispersion
from mixfa.models.mmfa.loadings import LoadingPosterior
from mixfa.models.mmfa.model import MMFAModel
from mixfa.models.mmfa.parameter_expansion import optimal_reparameterisation
from mixfa.models.mmfa.rows import RowObjective
from mixfa.models.protocols import ScoredModule
from mixfa.models.steps import EMSteps, Sums
from mixfa.utils.chunks import rows_per_chunk
from mixfa.utils.device_memory import CPU, has_room
from mixfa.utils.process_group import SINGLE_PROCESS, ProcessGroup

_NOISE_SHAPE, _NOISE_SCALE = 1.0, 0.1  # α and β of the inverse-gamma prior, in standardised units
_RELAXATION = 0.7  # the share of the scores' variance that an undamped step's curvature leaves out
_CATCH_UP_STEPS = 2
_MAX_CACHED_CELLS = 2**24  # on the CPU; the rows past this are read again in each pass
_MAX_CHUNK_ROWS = 2**14
_MIN_THREADED_ROWS = 2**12

ModuleT = TypeVar("ModuleT", bound=nn.Module)


@dataclass(frozen=True)
class Quadratic:
    """linearᵀ s − ½ sᵀ curvature s for each row, with s = (c, 1)."""

    linear: Tensor  # (rows, width)
    curvature: Tensor  # (rows, width, width)


class MMFASteps(EMSteps):
    """The E-step takes one safeguarded Newton step in each row's scores; the M-step does the rest.

    A pass leaves these weighted sums over the rows, whose keys are stored in checkpoints:

    - "gradient", "leverage", "squares" and "spread": see ``RowObjective.value_and_sums``.
    - "moments", (units, width, width): M = Σ exposure · E[s sᵀ].
    - "uncertainty", (units, width, width): U = Σ exposure · Cov[s].
    - "second", (width, width): Σ E[s sᵀ], whose last element is the total weight.
    - "objective": the rows' terms of the objective.

    What is kept for each row follows the model to its device, unless the fit is streamed or the
    device has no room. Then it stays on the CPU, and each chunk's part is uploaded in every pass.

    Parameters
    ----------
    model : MMFAModel
        Calibrated and initialised. It is updated in place.
    point_scores : bool, default=False
        Treat the scores as parameters, as the paper does, so that Cov[s] = 0.
    frozen : Tensor of shape (2, entries), optional
        Masks of the entries whose slopes, and whose offset and noise, must not change.
    on_disk : callable, optional
        Makes a file-backed tensor of a given shape. With it, nothing per row stays in memory.
    is_warm : bool, default=False
        Whether the loadings are already near their optimum, and so may take longer steps. The
        scores still start at zero, so the first pass then takes several Newton steps in them.
        Otherwise its M-step would move the loadings away from the optimum.
    """

    scoring_cost = 14.0

    def __init__(
        self,
        model: MMFAModel,
        point_scores: bool = False,
        frozen: Tensor | None = None,
        on_disk: Callable[[int, int], Tensor] | None = None,
        is_warm: bool = False,
    ) -> None:
        super().__init__()
        self.is_warm = is_warm
        self.model, self.point_scores, self.on_disk = model, point_scores, on_disk
        if frozen is None:
            frozen = model.loadings.new_zeros(2, len(model.loadings), dtype=torch.bool)
        rank = model.n_components
        self.frozen = nn.Buffer(torch.stack([*[frozen[0]] * rank, frozen[1]], 1))
        # Checkpoints store ``reparameterisation`` under this name.
        self.turn: Tensor = nn.Buffer(identity(rank + 1, model.loadings))
        self.can_reparameterise = not (model.penalty or frozen.any())
        self.cell_cache: dict[int, tuple[list[Tensor], Tensor]] = {}
        self.pass_device, self.rows_are_resident = CPU, not on_disk
        self.sums: Sums = {}
        self.accepted_parameters: list[Tensor] = []

    @property
    def reparameterisation(self) -> Tensor:
        """T, of shape (width, width): the model's parameters now expect T s for a stored s."""
        return self.turn

    @reparameterisation.setter
    def reparameterisation(self, matrix: Tensor) -> None:
        self.turn = matrix

    def assign_chunks(self, chunks: list[slice]) -> None:
        """Allocate s for this process's rows, on the CPU, with the chunks end to end."""
        ends = [0, *accumulate(rows.stop - rows.start for rows in chunks)]
        self.chunks = chunks
        self.slots = {rows.start: slice(*ends[n : n + 2]) for n, rows in enumerate(chunks)}
        zeros = self.on_disk or (lambda *shape: torch.zeros(shape, dtype=torch.float64))
        # Two buffers that swap roles spare the system from mapping fresh memory in every pass.
        shape = ends[-1], self.model.n_components + 1
        self.scores, self.proposed_scores = zeros(*shape), zeros(*shape)
        self.scores[:, -1] = 1.0

    def resident_bytes(self) -> int:
        """An upper estimate of the memory that ``move_rows`` and the cached cells would take."""
        # A column has at most three numbers for its cell, and one for its exposure.
        return 2 * self.scores.nbytes + 8 * len(self.scores) * 4 * self.model.n_columns

    def move_rows(self, device: torch.device) -> None:
        """Keep the rows' state on this device from now on. Call it between passes."""
        if self.scores.device != device:
            self.scores = self.scores.to(device)
            self.proposed_scores = torch.empty_like(self.scores)
        self.cell_cache.clear()

    def _follow_model(self) -> None:
        """Move the rows' state to the model's device, if that has changed and there is room.

        Lightning moves the model before the first pass, and back to the CPU after the last.
        """
        device = self.model.loadings.device
        if device != self.pass_device:
            self.pass_device = device
            self.rows_are_resident = not self.on_disk and has_room(device, self.resident_bytes())
            self.move_rows(device if self.rows_are_resident else CPU)

    def checkpoint_state(self) -> dict[str, Any]:
        return {"sums": self.sums, "kept": self.accepted_parameters}

    def load_checkpoint_state(self, state: dict[str, Any]) -> None:
        self.sums, self.accepted_parameters = state["sums"], state["kept"]

    def local_checkpoint_state(self) -> dict[str, Any]:
        return {"scores": self.scores.cpu()}

    def load_local_checkpoint_state(self, state: dict[str, Any]) -> None:
        self.scores.copy_(state["scores"])

    def chunk_rows(self, n_rows: int) -> int:
        """The rows per chunk. A large table gets an even number of chunks, to balance threads."""
        model = self.model
        # The softmax kernel works in tiles, so its levels take no memory per row.
        dense = [h for h, _ in model.parts() if max(h.widths) == 1 or not h.supports("kernels")]
        width = max(sum(sum(head.widths) for head in dense), (model.n_components + 1) ** 2)
        count = math.ceil(n_rows / min(_MAX_CHUNK_ROWS, rows_per_chunk(width)))
        return math.ceil(n_rows / (count + count % 2 if n_rows > _MIN_THREADED_ROWS else count))

    def begin_pass(self) -> None:
        """Compute each unit's E[Φᵀ A Φ] = E[Φ]ᵀ A E[Φ] + V, of shape (units, width, width).

        V, the ``variance_curvature``, is the part that is due to the loadings' variance.
        """
        self._follow_model()
        mean, posterior = self.model.loadings, self.model.loading_posterior()
        along = posterior.sum_by_unit(posterior.rank_one * mean)
        squares = posterior.sum_by_unit((posterior.diagonal * mean)[:, :, None] * mean[:, None])
        self.variance_curvature = posterior.variance_curvature()
        self.loading_kl = posterior.kl_divergence(mean)
        self.curvature = squares - along[:, :, None] * along[:, None] + self.variance_curvature

    def extra_terms(self, first_row: int) -> Quadratic | None:
        """Give a chunk's expected log-likelihood of any data outside the table, such as ratings."""
        return None

    def extra_sums(self, first_row: int, second_moments: Tensor) -> Sums:
        """Give the sums for those data, from the chunk's E[s sᵀ] of shape (rows, width, width)."""
        return {}

    def e_step(self, values: Tensor, sample_weight: Tensor, first_row: int) -> Sums:
        """Update q(c) = N(mean, H⁻¹) for a chunk, and return its sums.

        The mean takes one Newton step. The covariance adds ½ log det(ridge · H⁻¹) to a row's
        objective, since its other terms cancel at the optimum.
        """
        model, rank, slot = self.model, self.model.n_components, self.slots[first_row]
        extra = self.extra_terms(first_row)
        cells, exposure = self.cell_cache.get(first_row) or self._read(values)
        is_past_limit = values.is_cpu and slot.stop * model.n_columns > _MAX_CACHED_CELLS
        if self.rows_are_resident and not is_past_limit:
            self.cell_cache[first_row] = cells, exposure
        precision, quadratic = self._row_curvatures(exposure, extra)
        cholesky = torch.linalg.cholesky_ex(precision).L
        covariance = pad(torch.linalg.inv_ex(precision).inverse, (0, 1, 0, 1))

        objective = RowObjective(model, cells, quadratic, None if extra is None else extra.linear)
        start = self.scores[slot].to(values.device) @ self.reparameterisation.T
        for _ in range(_CATCH_UP_STEPS if self.is_warm and not self.sums else 0):
            start = objective.newton_step(start, precision, covariance, sample_weight)[0]
        scores, value, sums = objective.newton_step(start, precision, covariance, sample_weight)
        self.proposed_scores[slot].copy_(scores)

        if self.point_scores:
            covariance = torch.zeros_like(covariance)
        else:
            value += 0.5 * rank * math.log(model.ridge) - cholesky.diagonal(0, 1, 2).log().sum(1)
        if len(exposure) == 1 and extra is None:
            sums |= _shared_moment_sums(scores, covariance[0], exposure[0], sample_weight)
        else:
            second_moments = scores[:, :, None] * scores[:, None] + covariance
            sums |= self.extra_sums(first_row, second_moments)
            sums |= _moment_sums(second_moments, covariance, exposure, sample_weight)
        return sums | {"objective": sample_weight @ value}

    def _read(self, values: Tensor) -> tuple[list[Tensor], Tensor]:
        """Each head's cells, and the exposure: (rows, units), or (1, units) if all rows agree."""
        by_head = [(head, values[:, head.columns]) for head, _ in self.model.parts()]
        exposure = torch.cat([values[:, :0], *(head.exposure(part) for head, part in by_head)], 1)
        if (exposure == exposure[0]).all():
            exposure = exposure[:1].clone()
        return [head.read(part) for head, part in by_head], exposure

    def _row_curvatures(self, exposure: Tensor, extra: Quadratic | None) -> tuple[Tensor, Tensor]:
        """The precision H of each row's scores, and the quadratic term Q of ``RowObjective``.

        ::

            H = ridge · I + Σ_units exposure · E[Φᵀ A Φ]      (rows or 1, K, K)
            Q = ridge · I + Σ_units exposure · V              (rows or 1, width, width)

        Both gain the curvature of ``extra``. The ridge does not apply to the constant in s.
        """
        rank, ridge = self.model.n_components, self.model.ridge
        curvature, quadratic = (
            (exposure @ part.flatten(1)).view(-1, rank + 1, rank + 1)
            for part in (self.curvature, self.variance_curvature)
        )
        if extra is not None:
            curvature, quadratic = curvature + extra.curvature, quadratic + extra.curvature
        quadratic.diagonal(0, 1, 2)[:, :rank].add_(ridge)
        return curvature[:, :rank, :rank] + ridge * identity(rank, curvature), quadratic

    def log_prior(self) -> Tensor:
        """The terms that belong to no row: −KL(q(Φ) ‖ p) − Σ ((α + 1) log σ² + β / σ²)."""
        total = -self.loading_kl
        for head, _ in self.model.noisy_parts():
            logs = head.log_noise_variance
            total = total - ((_NOISE_SHAPE + 1) * logs + _NOISE_SCALE * (-logs).exp()).sum()
        return total + sum(dispersion_log_prior(head) for head, _ in self.model.dispersed_parts())

    @torch.no_grad()
    def objective(self, sums: Sums) -> float:
        return float((sums["objective"] + self.log_prior()) / sums["second"][-1, -1])

    def accept(self, sums: Sums) -> None:
        self.sums, self.scores, self.proposed_scores = sums, self.proposed_scores, self.scores
        self.reparameterisation = identity(self.model.n_components + 1, self.reparameterisation)
        self.accepted_parameters = [x.detach().clone() for x in self.updated_parameters()]

    def updated_parameters(self) -> list[Tensor]:
        """Everything that ``m_step`` writes to, in the order in which checkpoints store it."""
        noises = [head.log_noise_variance for head, _ in self.model.noisy_parts()]
        noises += [head.log_dispersion for head, _ in self.model.dispersed_parts()]
        return [self.model.loadings, self.model.moments, self.reparameterisation, *noises]

    def restore(self) -> None:
        self._load_accepted(self.updated_parameters())

    @torch.no_grad()
    def _load_accepted(self, parameters: list[Tensor]) -> None:
        for parameter, accepted in zip(parameters, self.accepted_parameters, strict=True):
            parameter.copy_(accepted)

    def snapshot(self) -> ScoredModule:
        model = self.accepted_copy(self.model)
        self._fit_score_distribution(model, self.sums["second"])
        return model

    def accepted_copy(self, module: ModuleT) -> ModuleT:
        """Copy a module, and give the copy the parameters of the last pass that was accepted."""
        module, parameters = copy.deepcopy((module, self.updated_parameters()))
        self._load_accepted(parameters)
        return module

    @torch.no_grad()
    def m_step(self, damping: float) -> None:
        """Update the noise, the latent basis, and the loadings' mean and covariance, in turn."""
        model = self.model
        posterior, old_noise = model.loading_posterior(), model.noise_variance()
        variance_gradient = self._score_variance_gradient(posterior)
        self._update_noise(posterior, variance_gradient, old_noise, damping)
        # The pass ran under the old noise, and a Gaussian's gradient is proportional to 1 / σ².
        gradient = self.sums["gradient"] - variance_gradient
        gradient *= (old_noise / model.noise_variance())[:, None]
        if self.can_reparameterise:
            self._reparameterise(posterior)
        moments = self.reparameterisation @ self.sums["moments"] @ self.reparameterisation.T
        self._update_loading_mean(gradient, moments, damping)
        self._update_loading_covariance(posterior, moments)

    def _score_variance_gradient(self, posterior: LoadingPosterior) -> Tensor:
        """A Φ U, of shape (entries, width).

        It is the gradient of ½ tr(Φᵀ A Φ U), which the scores' variance costs the objective.
        """
        mean, unit = self.model.loadings, self.model.unit
        along = posterior.sum_by_unit(posterior.rank_one * mean)[unit]
        curvature_times_mean = posterior.diagonal * mean - posterior.rank_one * along
        return torch.einsum("eij,ej->ei", self.sums["uncertainty"][unit], curvature_times_mean)

    def _update_noise(
        self, posterior: LoadingPosterior, variance_gradient: Tensor, noise: Tensor, damping: float
    ) -> None:
        """Update the noise variance σ² of each Gaussian entry with loadings φ and n observations.

        ::

            γ  = Σ_rows Var[η] / σ² = φᵀ U φ / σ² + tr(V M)
            σ² ← (Σ residual² + (1 − damping) σ² γ + 2β) / (n + 2(α + 1) − damping · γ)

        All are of shape (entries,). At ``damping=0`` this is EM's update. At 1 it is MacKay's,
        which has the same fixed point and is far faster when the noise is small.
        """
        model, sums, unit = self.model, self.sums, self.model.unit
        from_loadings = (posterior.variance_curvature() * sums["moments"]).sum((1, 2))[unit]
        effective_parameters = (variance_gradient * model.loadings).sum(1) + from_loadings
        squares = sums["squares"] + (1 - damping) * noise * effective_parameters + 2 * _NOISE_SCALE
        count = sums["moments"][unit, -1, -1] + 2 * (_NOISE_SHAPE + 1)
        logs = (squares / (count - damping * effective_parameters).clamp_min(1.0)).log()
        for head, entries in model.noisy_parts():
            current = head.log_noise_variance
            current.copy_(torch.where(self.frozen[entries, -1], current, logs[entries]))
        for counts, entries in model.dispersed_parts():
            terms = sums["squares"], sums["information"], effective_parameters, self.frozen[:, -1]
            update_dispersion(counts, *(term[entries] for term in terms), damping=damping)

    def _reparameterise(self, posterior: LoadingPosterior) -> None:
        """Parameter expansion: s ← T s and Φ ← Φ T⁻¹. The next E-step applies T to the scores."""
        mean = self.model.loadings
        self.reparameterisation = optimal_reparameterisation(
            self.sums["second"],
            mean.T @ mean + posterior.summed_covariance(),
            len(mean),
            self.model.ridge,
            self.point_scores,
        )
        mean.copy_(torch.linalg.solve(self.reparameterisation, mean, left=False))

    def _update_loading_mean(self, gradient: Tensor, moments: Tensor, damping: float) -> None:
        """Φ ← Φ + damping · (A ⊗ (M − ρ U) + I)⁻¹ (G Tᵀ − Φ), where −Φ is the prior's gradient.

        G, of shape (entries, width), is the expected log-likelihood's gradient in the old basis.
        M, of shape (units, width, width), is already in the new one. EM's own step has ρ = 0. But
        once the scores have followed the loadings, the curvature is nearer to that at ρ = 1, which
        is far lower along a weak factor. So near an optimum ρ grows with the damping. From a cold
        start it stays 0, because the longer steps can carry the fit to a worse local optimum.
        """
        model, transform = self.model, self.reparameterisation
        gradient = (gradient @ transform.T - model.loadings).masked_fill(self.frozen, 0.0)
        leverage, unit_sum = self.sums["leverage"] @ transform.T, moments[model.unit, -1]
        unit_mean = unit_sum / unit_sum[:, -1:].clamp_min(1e-300)
        counts = leverage[:, -1:].clamp_min(0.0)
        centres = (leverage - counts * unit_mean) / counts.clamp_min(1e-9)
        uncertainty = transform @ self.sums["uncertainty"] @ transform.T
        relaxation = _RELAXATION * damping if self.is_warm else 0.0
        posterior = model.loading_posterior(moments - relaxation * uncertainty)
        step = posterior.newton_step(gradient, centres, counts, self._curvature_inflation())
        model.loadings.add_(step.masked_fill(self.frozen, 0.0), alpha=damping)

    def _curvature_inflation(self) -> Tensor | float:
        """Estimate how far each entry's curvature exceeds that of A ⊗ M, as (entries, 1).

        A rare level that occurs in a few outlying rows has many times the curvature that M implies.
        Its step would overshoot, and the damping that this calls for would slow all the others.
        With h a row's curvature and g its gradient in the entry's predictor, the entry's scatter is
        Σ h ‖c − centre‖² + max(0, Σ g ‖c‖²). The second term counts the rows that the step is about
        to make likely. Any excess over the unit's scatter may lie all in one direction.
        """
        if "spread" not in self.sums:  # a checkpoint from before that sum was kept
            return 1.0
        model, moments, rank = self.model, self.sums["moments"], self.model.n_components
        (pull, squares), leverage = self.sums["spread"], self.sums["leverage"]
        counts, exposure = leverage[:, -1].clamp_min(1e-9), moments[:, -1, -1].clamp_min(1e-300)
        scatter = squares - leverage[:, :-1].square().sum(1) / counts + pull.clamp_min(0.0)

        def mean_trace(sums: Tensor) -> Tensor:
            return (sums.diagonal(0, 1, 2)[:, :-1].sum(1) / exposure)[model.unit]

        squared_mean = (moments[:, -1, :-1] / exposure[:, None]).square().sum(1)[model.unit]
        variance = mean_trace(moments) - squared_mean
        excess = scatter - counts * (variance - mean_trace(self.sums["uncertainty"]))
        assumed = exposure[model.unit] * model.diagonal / model.noise_variance() * variance / rank
        inflation = ((excess + counts * variance / rank + 1) / (assumed + 1)).clamp_min(1.0)
        for _, entries in model.noisy_parts():  # a Gaussian's curvature is bounded in every row
            inflation[entries] = 1.0
        return inflation[:, None]

    def _update_loading_covariance(self, posterior: LoadingPosterior, moments: Tensor) -> None:
        """Store M, which determines the covariance (A ⊗ M + I)⁻¹.

        Frozen loadings keep their covariance, unless their noise is free: its update assumes the
        optimal covariance, and could otherwise lower the objective.
        """
        model, is_fixed = self.model, self.frozen[:, 0].clone()
        for _, entries in [*model.noisy_parts(), *model.dispersed_parts()]:
            is_fixed[entries] &= self.frozen[entries, -1]
        fixed_units = posterior.sum_by_unit(is_fixed.to(moments.dtype)) > 0
        model.moments = torch.where(fixed_units[:, None, None], model.moments, moments)

    def extrapolated(self) -> list[tuple[Tensor, Tensor]]:
        """The loadings and log noise variances, with their approximate inverse standard errors."""
        model = self.model
        counts = self.sums["moments"][model.unit, -1, -1]
        scale = (counts * model.diagonal / model.noise_variance().detach() + 1).sqrt()
        noises = [
            (head.log_noise_variance, (counts[entries] / 2).sqrt())
            for head, entries in model.noisy_parts()
        ]
        noises += [
            (head.log_dispersion, (self.sums["information"][entries].clamp_min(0.0) + 1).sqrt())
            for head, entries in model.dispersed_parts()
        ]
        return [(model.loadings, scale[:, None]), *noises]

    @torch.no_grad()
    def finish(self, sample_weight: Tensor, process_group: ProcessGroup = SINGLE_PROCESS) -> None:
        """Rotate to the principal axes, and fit a Gaussian to the scores by their moments."""
        self._follow_model()
        model, rank = self.model, self.model.n_components
        rotation = identity(rank + 1, model.loadings)
        if self.can_reparameterise:
            rotation[:rank, :rank] = self._principal_axes(sample_weight, process_group).T
            self.rotate_parameters(rotation)
        self._fit_score_distribution(model, rotation @ self.sums["second"] @ rotation.T)
        self.reparameterisation = rotation

    def _fit_score_distribution(self, model: MMFAModel, second: Tensor) -> None:
        """Set the scores' mean and covariance from Σ E[s sᵀ], which is in the model's basis."""
        second, rank = second / self.sums["second"][-1, -1], model.n_components
        if not self.frozen.all():
            model.score_mean = second[-1, :rank].clone()
            covariance = second[:rank, :rank] - model.score_mean.outer(model.score_mean)
            model.score_covariance = covariance + 1e-10 * identity(rank, covariance)

    def _principal_axes(self, sample_weight: Tensor, process_group: ProcessGroup) -> Tensor:
        """The eigenvectors of ``information``, as the columns of (K, K), largest eigenvalue first.

        Each sign makes the scores' skewness positive. The loadings cannot set it, because their
        signs depend on how the levels are named.
        """
        rank, second = self.model.n_components, self.sums["second"]
        axes = torch.linalg.eigh(self.information()[:rank, :rank]).eigenvectors.flip(1)
        mean = second[-1, :rank] / second[-1, -1]
        third_moments = [
            sample_weight[rows] @ ((self.scores[self.slots[rows.start], :-1] - mean) @ axes) ** 3
            for rows in self.chunks
        ]
        (skewness,) = process_group.all_reduce(torch.stack(third_moments).sum(0))
        return axes * torch.ones_like(mean).copysign(skewness)

    def information(self) -> Tensor:
        """Σ_rows Σ_units exposure · E[Φ]ᵀ A E[Φ], of shape (width, width)."""
        self.begin_pass()
        exposure = self.sums["moments"][:, -1, -1]
        return torch.tensordot(exposure, self.curvature - self.variance_curvature, 1)

    def rotate_parameters(self, rotation: Tensor) -> None:
        """Φ ← Φ Rᵀ and M ← R M Rᵀ, for an orthogonal R of shape (width, width)."""
        self.model.loadings.copy_(self.model.loadings @ rotation.T)
        self.model.moments = rotation @ self.model.moments @ rotation.T


def _moment_sums(
    second_moments: Tensor, covariance: Tensor, exposure: Tensor, sample_weight: Tensor
) -> Sums:
    """M, U and Σ E[s sᵀ], from each row's E[s sᵀ] and Cov[s], both (rows, width, width)."""
    weighted_exposure = (sample_weight[:, None] * exposure).T
    return {
        "moments": torch.tensordot(weighted_exposure, second_moments, 1),
        "uncertainty": torch.tensordot(weighted_exposure, covariance, 1),
        "second": torch.tensordot(sample_weight, second_moments, 1),
    }


def _shared_moment_sums(
    scores: Tensor, covariance: Tensor, exposure: Tensor, sample_weight: Tensor
) -> Sums:
    """Compute the sums of `_moment_sums` when all rows share their covariance and exposure.

    Those have the shapes (width, width) and (units,).
    """
    uncertainty = sample_weight.sum() * covariance
    second = scores.T @ (sample_weight[:, None] * scores) + uncertainty
    by_unit = exposure[:, None, None]
    return {"moments": by_unit * second, "uncertainty": by_unit * uncertainty, "second": second}
