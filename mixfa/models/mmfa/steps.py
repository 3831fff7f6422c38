"""MMFA's variational EM: Gaussian posteriors for the loadings and the scores, in closed form.

The objective is the likelihood at the posterior means, less half of each head's curvature times
the predictor's variance, less the divergences from the priors. Where the curvature is a true
bound, that is a lower bound on the evidence.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa.heads import CategoricalHead
from mixfa.heads.gaussian import GaussianHead
from mixfa.models.mmfa.model import MMFAModel
from mixfa.models.mmfa.rows import RowObjective
from mixfa.models.steps import EMSteps, Sums
from mixfa.utils.chunks import rows_per_chunk
from mixfa.utils.process_group import SINGLE_PROCESS, ProcessGroup

_NOISE_SHAPE, _NOISE_SCALE = 1.0, 0.1  # of the inverse-gamma prior, in standardised units
_MOST_CHUNK_ROWS = 2**14
_FEWEST_SHARED_ROWS = 2**12


@dataclass(frozen=True)
class Quadratic:
    """slope · s − ½ sᵀ curvature s for each row, where s is its scores and a one."""

    slope: Tensor
    curvature: Tensor


class MMFASteps(EMSteps):
    """One pass takes a safeguarded step in every row's scores, and gathers the loadings' sums.

    Parameters
    ----------
    point_scores : bool
        Treat the scores as parameters, as the paper does, and not as uncertain.
    frozen : Tensor of shape (2, entries), optional
        Whose slopes, and whose offsets and noise, must not change.
    on_disk : callable, optional
        Makes a tensor of a given shape in a file. With it, nothing about a row stays in memory.
    """

    frozen: Tensor
    turn: Tensor

    def __init__(
        self,
        model: MMFAModel,
        point_scores: bool = False,
        frozen: Tensor | None = None,
        on_disk: Callable[[int, int], Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.model, self.point_scores, self.on_disk = model, point_scores, on_disk
        if frozen is None:
            frozen = model.loadings.new_zeros(2, len(model.loadings), dtype=torch.bool)
        rank = model.n_components
        self.register_buffer("frozen", torch.stack([*[frozen[0]] * rank, frozen[1]], 1))
        # From the kept scores (and a one) to the axes that the weights now use.
        self.register_buffer("turn", torch.eye(rank + 1).to(model.loadings))
        self.may_turn = not (model.penalty or frozen.any())
        self.cells: dict[int, tuple[list[Tensor], Tensor]] = {}
        self.sums: Sums = {}
        self.kept: list[Tensor] = []

    def assign_chunks(self, chunks: list[slice]) -> None:
        """The scores stay on the CPU, end to end, each row's with a one after them."""
        ends = [0, *accumulate(rows.stop - rows.start for rows in chunks)]
        self.chunks = chunks
        self.slots = {rows.start: slice(*ends[n : n + 2]) for n, rows in enumerate(chunks)}
        zeros = self.on_disk or (lambda *shape: torch.zeros(shape, dtype=torch.float64))
        # Writing into the same two copies spares the system from mapping fresh memory every pass.
        self.scores, self.draft = (zeros(ends[-1], len(self.turn)) for _ in range(2))
        self.scores[:, -1] = 1.0

    def checkpoint_state(self) -> dict[str, Any]:
        return {"sums": self.sums, "kept": self.kept}

    def load_checkpoint_state(self, progress: dict[str, Any]) -> None:
        self.sums, self.kept = progress["sums"], progress["kept"]

    def local_checkpoint_state(self) -> dict[str, Any]:
        return {"scores": self.scores}

    def load_local_checkpoint_state(self, progress: dict[str, Any]) -> None:
        self.scores.copy_(progress["scores"])

    def chunk_rows(self, n_rows: int) -> int:
        """Even chunks, in an even number."""
        model = self.model
        # On the CPU a categorical head cuts its own tiles, so its levels do not count.
        tiled = CategoricalHead if model.loadings.is_cpu else ()
        dense = [head for head, _ in model.parts() if not isinstance(head, tiled)]
        width = max(sum(sum(h.widths) for h in dense), (model.n_components + 1) ** 2)
        count = math.ceil(n_rows / min(_MOST_CHUNK_ROWS, rows_per_chunk(width)))
        return math.ceil(n_rows / (count + count % 2 if n_rows > _FEWEST_SHARED_ROWS else count))

    def begin_pass(self) -> None:
        """For one observation of each unit: E[ΦᵀAΦ], and its part that is due to Φ's variance."""
        mean, posterior = self.model.loadings, self.model.loading_posterior()
        along = posterior.by_unit(posterior.rank_one * mean)
        squares = posterior.by_unit((posterior.diagonal * mean)[:, :, None] * mean[:, None])
        self.spread, self.divergence = posterior.spread(), posterior.divergence(mean)
        self.curvature = squares - along[:, :, None] * along[:, None] + self.spread

    def further_terms(self, first_row: int) -> Quadratic | None:
        """The rows' expected log-likelihood from anything other than the table."""
        return None

    def further_sums(self, first_row: int, second: Tensor) -> Sums:
        """What that needs of the rows' second moments."""
        return {}

    def _read(self, values: Tensor) -> tuple[list[Tensor], Tensor]:
        """Each head's cells, and the units' exposure: one row of it, if all rows have the same."""
        own = [(head, values[:, head.columns]) for head, _ in self.model.parts()]
        exposure = torch.cat([values[:, :0], *(head.exposure(part) for head, part in own)], 1)
        alike = (exposure == exposure[0]).all()
        return [head.read(part) for head, part in own], exposure[:1].clone() if alike else exposure

    def e_step(self, values: Tensor, weights: Tensor, first_row: int) -> Sums:
        model, rank = self.model, self.model.n_components
        further = self.further_terms(first_row)
        cells, exposure = self.cells.get(first_row) or self._read(values)
        if not self.on_disk:
            self.cells[first_row] = cells, exposure
        curvature, spread = (
            (exposure @ part.flatten(1)).view(-1, rank + 1, rank + 1)
            for part in (self.curvature, self.spread)
        )
        if further is not None:
            curvature, spread = curvature + further.curvature, spread + further.curvature
        curvature = curvature[:, :rank, :rank] + model.ridge * torch.eye(rank).to(values)
        root = torch.linalg.cholesky_ex(curvature).L
        covariance = pad(torch.linalg.inv_ex(curvature).inverse, (0, 1, 0, 1))
        spread[:, range(rank), range(rank)] += model.ridge
        slope = None if further is None else further.slope

        rows = RowObjective(model, cells, spread, slope)
        start = self.scores[self.slots[first_row]].to(values.device) @ self.turn.T
        scores, reached, sums = rows.climb(start, curvature, covariance, weights)
        self.draft[self.slots[first_row]].copy_(scores)

        if self.point_scores:
            covariance = torch.zeros_like(covariance)
        else:
            reached += 0.5 * rank * math.log(model.ridge) - root.diagonal(0, 1, 2).log().sum(1)
        if len(exposure) == 1 and further is None:
            uncertainty = weights.sum() * covariance[0]
            second = scores.T @ (weights[:, None] * scores) + uncertainty
            by_unit = exposure[0, :, None, None]
            moments, uncertainty = by_unit * second, by_unit * uncertainty
        else:
            each = scores[:, :, None] * scores[:, None] + covariance
            mass = (weights[:, None] * exposure).T
            moments, uncertainty = (torch.tensordot(mass, part, 1) for part in (each, covariance))
            second = torch.tensordot(weights, each, 1)
            sums |= self.further_sums(first_row, each)
        found = {"moments": moments, "uncertainty": uncertainty, "second": second}
        return sums | found | {"objective": weights @ reached}

    def _noisy_parts(self) -> list[tuple[GaussianHead, slice]]:
        return [(h, entries) for h, entries in self.model.parts() if isinstance(h, GaussianHead)]

    def log_prior(self) -> Tensor:
        total = -self.divergence
        for head, _ in self._noisy_parts():
            logs = head.log_noise_variance
            total = total - ((_NOISE_SHAPE + 1) * logs + _NOISE_SCALE * (-logs).exp()).sum()
        return total

    @torch.no_grad()
    def objective(self, sums: Sums) -> float:
        return float((sums["objective"] + self.log_prior()) / sums["second"][-1, -1])

    def accept(self, sums: Sums) -> None:
        self.sums, self.scores, self.draft = sums, self.draft, self.scores
        self.turn = torch.eye(len(self.turn)).to(self.turn)
        self.kept = [weight.detach().clone() for weight in self.changing()]

    def changing(self) -> list[Tensor]:
        """All that ``maximise`` writes to."""
        noises = [head.log_noise_variance for head, _ in self._noisy_parts()]
        return [self.model.loadings, self.model.moments, self.turn, *noises]

    @torch.no_grad()
    def restore(self) -> None:
        for weight, kept in zip(self.changing(), self.kept, strict=True):
            weight.copy_(kept)

    @torch.no_grad()
    def m_step(self, damping: float) -> None:
        model, sums = self.model, self.sums
        mean, unit = model.loadings, model.unit
        posterior, noise = model.loading_posterior(), model.noise_variance()
        along = posterior.by_unit(posterior.rank_one * mean)[unit]
        bent = posterior.diagonal * mean - posterior.rank_one * along
        from_scores = torch.einsum("eij,ej->ei", sums["uncertainty"][unit], bent)
        gradient = sums["gradient"] - from_scores

        # Curvature times the predictor's variance, for the entries that are units by themselves.
        blur = (from_scores * mean).sum(1) + (posterior.spread() * sums["moments"]).sum((1, 2))[
            unit
        ]
        # Undamped, this is MacKay's update, which is far quicker than EM's when the noise is small.
        squares = sums["squares"] + (1 - damping) * noise * blur + 2 * _NOISE_SCALE
        count = sums["moments"][unit, -1, -1] + 2 * (_NOISE_SHAPE + 1)
        logs = (squares / (count - damping * blur).clamp_min(1.0)).log()
        for head, entries in self._noisy_parts():
            kept = self.frozen[entries, -1]
            head.log_noise_variance.copy_(torch.where(kept, head.log_noise_variance, logs[entries]))
        gradient *= (noise / model.noise_variance())[:, None]

        if self.may_turn:
            self.turn = self._best_turn(mean.T @ mean + posterior.summed_covariance())
            mean.copy_(torch.linalg.solve(self.turn, mean, left=False))
        moments = self.turn @ sums["moments"] @ self.turn.T
        gradient = (gradient @ self.turn.T - mean).masked_fill(self.frozen, 0.0)
        leverage, usual = sums["leverage"] @ self.turn.T, moments[unit, -1]
        usual = usual / usual[:, -1:].clamp_min(1e-300)
        counts = leverage[:, -1:].clamp_min(0.0)
        centres = (leverage - counts * usual) / counts.clamp_min(1e-9)
        step = model.loading_posterior(moments).step(gradient, centres, counts)
        mean.add_(step.masked_fill(self.frozen, 0.0), alpha=damping)
        # Frozen loadings stay as certain as they were. Not so if their noise moves, as its update
        # takes their covariance to be the best one, and could otherwise lower the objective.
        held = self.frozen[:, 0].clone()
        for _, entries in self._noisy_parts():
            held[entries] &= self.frozen[entries, -1]
        stays = posterior.by_unit(held.to(mean.dtype)) > 0
        model.moments = torch.where(stays[:, None, None], model.moments, moments)

    def _best_turn(self, loading_second: Tensor) -> Tensor:
        """The shift and stretch of the scores that suit the priors best (parameter expansion).

        The loadings move the other way, so the likelihood stays. EM alone is slowest along these.
        """
        model, rank, second = self.model, self.model.n_components, self.sums["second"]
        count, identity = second[-1, -1], torch.eye(rank + 1).to(second)
        squares, weight = loading_second[:rank, :rank], model.ridge * count
        shift = identity.clone()
        shift[:rank, -1] = -torch.linalg.solve(
            weight * identity[:rank, :rank] + squares,
            model.ridge * second[:rank, -1] - loading_second[:rank, -1],
        )
        scatter = (shift @ second @ shift.T)[:rank, :rank]
        root, failed = torch.linalg.cholesky_ex(scatter + 1e-12 * count * identity[:rank, :rank])
        if failed:
            return shift
        sizes, axes = torch.linalg.eigh(root.T @ squares @ root)
        surplus = (0 if self.point_scores else count) - len(model.loadings)
        radical = (surplus**2 + 4 * model.ridge * sizes.clamp_min(0.0)).sqrt()
        scales = (
            (surplus + radical) / (2 * model.ridge)
            if surplus > 0
            else 2 * sizes / (radical - surplus)
        )
        half = torch.linalg.solve_triangular(
            root.T, axes * scales.clamp_min(1e-300).sqrt(), upper=True
        )
        # Of all the rotations that do as well, the symmetric one moves least.
        axes, lengths, _ = torch.linalg.svd(half)
        identity[:rank, :rank] = (axes * lengths) @ axes.T
        return identity @ shift

    def extrapolated(self) -> list[tuple[Tensor, Tensor]]:
        model = self.model
        counts = self.sums["moments"][model.unit, -1, -1]
        steep = (counts * model.diagonal / model.noise_variance().detach() + 1).sqrt()
        noises = [(h.log_noise_variance, (counts[e] / 2).sqrt()) for h, e in self._noisy_parts()]
        return [(model.loadings, steep[:, None]), *noises]

    @torch.no_grad()
    def finish(self, weights: Tensor, process_group: ProcessGroup = SINGLE_PROCESS) -> None:
        """Order the axes by what they explain, and fit the Gaussian of the scores."""
        model, rank = self.model, self.model.n_components
        turn = torch.eye(rank + 1).to(model.loadings)
        if self.may_turn:
            axes = torch.linalg.eigh(self.information()[:rank, :rank])[1].flip(1)
            # Signs go by the scores' skew, as a loading's sign depends on how levels are named.
            mean = self.sums["second"][-1, :rank] / self.sums["second"][-1, -1]
            skews = [
                weights[rows] @ ((self.scores[self.slots[rows.start], :-1] - mean) @ axes) ** 3
                for rows in self.chunks
            ]
            (skew,) = process_group.all_reduce(torch.stack(skews).sum(0))
            turn[:rank, :rank] = (axes * torch.ones_like(mean).copysign(skew)).T
            self.turn_weights(turn)
        second = turn @ self.sums["second"] @ turn.T / self.sums["second"][-1, -1]
        if not self.frozen.all():
            model.score_mean = second[-1, :rank].clone()
            spread = second[:rank, :rank] - model.score_mean.outer(model.score_mean)
            model.score_covariance = spread + 1e-10 * torch.eye(rank).to(spread)
        self.turn = turn

    def information(self) -> Tensor:
        """The curvature that all the cells give the scores."""
        self.begin_pass()
        return torch.tensordot(self.sums["moments"][:, -1, -1], self.curvature - self.spread, 1)

    def turn_weights(self, rotation: Tensor) -> None:
        self.model.loadings.copy_(self.model.loadings @ rotation.T)
        self.model.moments = rotation @ self.model.moments @ rotation.T
