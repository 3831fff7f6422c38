"""MMFA's variational EM, with independent posteriors for the loadings and the scores.

Each log-likelihood is replaced by a quadratic in the predictor η = Φ s, with curvature A::

    objective = Σ_rows Σ_units [log p(cell | E[η]) − ½ exposure · tr(A Cov[η])]
                − Σ_rows KL(q(c) ‖ N(0, I / ridge)) − KL(q(Φ) ‖ p(Φ)) + log p(noise)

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
from mixfa.models.mmfa.exposure import Exposure
from mixfa.models.mmfa.model import MMFAModel
from mixfa.models.mmfa.relevance import has_settled, surplus_factors, switch_off
from mixfa.models.mmfa.rows import RowObjective
from mixfa.models.mmfa.updates import Update, noise_log_prior
from mixfa.models.protocols import ScoredModule
from mixfa.models.steps import EMSteps, Sums
from mixfa.utils.chunks import rows_per_chunk
from mixfa.utils.device_memory import CPU, has_room
from mixfa.utils.process_group import SINGLE_PROCESS, ProcessGroup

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
    - "evidence", if it ``prunes``: see ``surplus_factors``.

    With a learnt prior, `accept` adds the "total" objective, and its "progress" in that pass.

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
    prunes : bool, default=False
        Whether to switch off the factors that lower the objective. The prior must be learnt.
    """

    scoring_cost = 14.0

    def __init__(
        self,
        model: MMFAModel,
        point_scores: bool = False,
        frozen: Tensor | None = None,
        on_disk: Callable[[int, int], Tensor] | None = None,
        is_warm: bool = False,
        prunes: bool = False,
    ) -> None:
        super().__init__()
        self.is_warm, self.prunes = is_warm, prunes
        self.model, self.point_scores, self.on_disk = model, point_scores, on_disk
        if frozen is None:
            frozen = model.loadings.new_zeros(2, len(model.loadings), dtype=torch.bool)
        rank = model.n_scores
        self.frozen = nn.Buffer(torch.stack([*[frozen[0]] * rank, frozen[1]], 1))
        # Checkpoints store ``reparameterisation`` under this name.
        self.turn: Tensor = nn.Buffer(identity(rank + 1, model.loadings))
        self.can_reparameterise = not (model.penalty or frozen.any())
        self.cell_cache: dict[int, tuple[list[Tensor], Exposure]] = {}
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
        shape = ends[-1], self.model.n_scores + 1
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
        width = max(sum(sum(head.widths) for head in dense), (model.n_scores + 1) ** 2)
        count = math.ceil(n_rows / min(_MAX_CHUNK_ROWS, rows_per_chunk(width)))
        return math.ceil(n_rows / (count + count % 2 if n_rows > _MIN_THREADED_ROWS else count))

    @torch.no_grad()
    def begin_pass(self) -> None:
        """Compute each unit's E[Φ]ᵀ A E[Φ], of shape (units, width, width), and V.

        V, the ``variance_curvature``, is the rest of E[Φᵀ A Φ]. It may be given as its diagonal.
        """
        self._follow_model()
        model, mean = self.model, self.model.loadings
        # Extrapolation can revive the loadings of a factor that was just switched off.
        mean[:, : model.n_components] *= model.prior.is_active
        posterior = model.loading_posterior()
        axes, self.variance_curvature = posterior.axes, posterior.variance_curvature()
        self.loading_kl = posterior.kl_divergence(mean)
        self.curvature = axes.sum_by_unit(axes.curvature_times(mean)[:, :, None] * mean[:, None])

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
        model, rank, slot = self.model, self.model.n_scores, self.slots[first_row]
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
        if self.prunes:
            variances = covariance.diagonal(0, 1, 2)[:, :-1]
            logs = (model.ridge * variances).log().expand(len(scores), -1)
            terms = torch.stack([scores[:, :-1].square() / variances, logs])
            sums["evidence"] = 0.5 * sample_weight @ terms
        if len(covariance) == 1 and extra is None:
            sums |= exposure.shared_moment_sums(scores, covariance[0], sample_weight)
        else:
            second_moments = scores[:, :, None] * scores[:, None] + covariance
            sums |= self.extra_sums(first_row, second_moments)
            sums |= exposure.moment_sums(second_moments, covariance, sample_weight)
        return sums | {"objective": sample_weight @ value}

    def _read(self, values: Tensor) -> tuple[list[Tensor], Exposure]:
        """Each head's cells, and the units' exposure."""
        by_head = [(head, values[:, head.columns]) for head, _ in self.model.parts()]
        exposure = torch.cat([values[:, :0], *(head.exposure(part) for head, part in by_head)], 1)
        return [head.read(part) for head, part in by_head], Exposure(exposure)

    def _row_curvatures(self, exposure: Exposure, extra: Quadratic | None) -> tuple[Tensor, Tensor]:
        """The precision H of each row's scores, and the quadratic term Q of ``RowObjective``.

        ::

            H = ridge · I + Σ_units exposure · E[Φᵀ A Φ]      (rows or 1, K, K)
            Q = ridge · I + Σ_units exposure · V              (rows or 1, width, width)

        Both gain the curvature of ``extra``. The ridge does not apply to the constant in s.
        """
        rank, ridge = self.model.n_scores, self.model.ridge
        curvature, quadratic = map(exposure.sum_by_row, (self.curvature, self.variance_curvature))
        quadratic = quadratic.diag_embed() if quadratic.ndim == 2 else quadratic
        curvature = curvature + quadratic
        if extra is not None:
            curvature, quadratic = curvature + extra.curvature, quadratic + extra.curvature
        quadratic.diagonal(0, 1, 2)[:, :rank].add_(ridge)
        return curvature[:, :rank, :rank] + ridge * identity(rank, curvature), quadratic

    def log_prior(self) -> Tensor:
        """The terms that belong to no row: log p(noise) + log p(θ) − KL(q(Φ) ‖ p(Φ))."""
        return noise_log_prior(self.model) + self.model.prior.log_hyperprior() - self.loading_kl

    @torch.no_grad()
    def objective(self, sums: Sums) -> float:
        return float((sums["objective"] + self.log_prior()) / sums["second"][-1, -1])

    def accept(self, sums: Sums) -> None:
        if self.model.prior.kind != "fixed":
            sums["total"] = sums["objective"] + self.log_prior()
            sums["progress"] = sums["total"] - self.sums.get("total", -math.inf)
        self.sums, self.scores, self.proposed_scores = sums, self.proposed_scores, self.scores
        self.reparameterisation = identity(self.model.n_scores + 1, self.reparameterisation)
        self.accepted_parameters = [x.detach().clone() for x in self.updated_parameters()]

    def updated_parameters(self) -> list[Tensor]:
        """Everything that ``m_step`` writes to, in the order in which checkpoints store it."""
        model = self.model
        noises = [head.log_noise_variance for head, _ in model.noisy_parts()]
        noises += [head.log_dispersion for head, _ in model.dispersed_parts()]
        return [model.loadings, model.moments, self.turn, *noises, *model.prior.learnt()]

    def restore(self) -> None:
        self.curvature = self.variance_curvature = self.turn.new_empty(0)  # to make room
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
        """Update the noise, the latent basis, the loadings and their prior."""
        model, surplus = self.model, None
        is_settled = model.prior.kind != "fixed" and has_settled(self.sums)
        update = Update(model, self.sums, self.frozen, damping, is_settled)
        if self.prunes and damping == 1:
            divergences = update.posterior.factor_divergences(model.loadings)
            surplus = surplus_factors(model, self.sums, divergences)
        gradient = update.noise()
        if model.prior.kind == "sparse":
            self.reparameterisation = update.sparse_loadings(gradient, self.can_reparameterise)
        else:
            # From a cold start, longer steps can carry the fit to a worse local optimum.
            relaxation = _RELAXATION if self.is_warm else 0.0
            self.reparameterisation = update.gaussian_loadings(
                gradient, self.can_reparameterise, self.point_scores, relaxation
            )
        if surplus is not None:
            switch_off(model, *surplus)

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
        """Orient the factors, and fit a Gaussian to the scores by their moments.

        The fixed prior is the same in every rotation, so it is turned to the principal axes.
        """
        self._follow_model()
        self.cell_cache.clear()  # the Trainer's reference cycles would keep it for a long time
        model, rank = self.model, self.model.n_components
        rotation = identity(model.n_scores + 1, model.loadings)
        if self.can_reparameterise:
            axes = identity(rank, rotation)
            if model.prior.kind == "fixed":
                axes = torch.linalg.eigh(self.information()[:rank, :rank]).eigenvectors.flip(1)
            rotation[:rank, :rank] = self._with_signs(axes, sample_weight, process_group).T
            self.rotate_parameters(rotation)
        self._fit_score_distribution(model, rotation @ self.sums["second"] @ rotation.T)
        self.reparameterisation = rotation

    def _fit_score_distribution(self, model: MMFAModel, second: Tensor) -> None:
        """Set the scores' mean and covariance from Σ E[s sᵀ], which is in the model's basis."""
        second, rank = second / self.sums["second"][-1, -1], model.n_scores
        if not self.frozen.all():
            model.score_mean = second[-1, :rank].clone()
            covariance = second[:rank, :rank] - model.score_mean.outer(model.score_mean)
            model.score_covariance = covariance + 1e-10 * identity(rank, covariance)

    def _with_signs(
        self, axes: Tensor, sample_weight: Tensor, process_group: ProcessGroup
    ) -> Tensor:
        """Give each column of ``axes``, (K, K), the sign that makes its scores' skewness positive.

        The loadings cannot set it, because their signs depend on how the levels are named.
        """
        rank, second = self.model.n_components, self.sums["second"]
        mean = second[-1, :rank] / second[-1, -1]
        third_moments = [
            sample_weight[rows] @ ((self.scores[self.slots[rows.start], :rank] - mean) @ axes) ** 3
            for rows in self.chunks
        ]
        (skewness,) = process_group.all_reduce(torch.stack(third_moments).sum(0))
        return axes * torch.ones_like(mean).copysign(skewness)

    def information(self) -> Tensor:
        """Σ_rows Σ_units exposure · E[Φ]ᵀ A E[Φ], of shape (width, width)."""
        self.begin_pass()
        exposure = self.sums["moments"][:, -1, -1]
        return torch.tensordot(exposure, self.curvature, 1)

    def rotate_parameters(self, rotation: Tensor) -> None:
        """Φ ← Φ Rᵀ and M ← R M Rᵀ, for an orthogonal R of shape (width, width)."""
        self.model.loadings.copy_(self.model.loadings @ rotation.T)
        self.model.moments = rotation @ self.model.moments @ rotation.T
