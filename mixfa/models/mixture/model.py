"""The ensemble as an nn.Module."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from mixfa.models.mixture.coding import LatentCoding
from mixfa.models.mixture.member import Member, as_cells
from mixfa.utils.chunks import row_slices
from mixfa_kernels.threads import on_threads

_ROWS_PER_JOB = 2048


class Answer(NamedTuple):
    logs: Tensor  # (rows, components): log p(component, row), in the data's units
    outputs: Tensor  # the wanted columns' means and probabilities
    factors: Tensor  # (rows, components, rank), if asked for


class MixtureEnsemble(nn.Module):
    """p(row) is the members' weighted mean, and so are the predictions of a cell.

    Parameters
    ----------
    lineages : sequence of int
        Each member's coding.
    shapes : sequence of (components, entries, rank)
    clustering : int
        The member that gives the clusters and the embedding.
    """

    weights: Tensor
    draw_width: Tensor
    axes: Tensor
    origin: Tensor
    spread: Tensor

    def __init__(
        self,
        codings: Sequence[LatentCoding],
        lineages: Sequence[int],
        shapes: Sequence[Sequence[int]],
        clustering: int,
        n_components: int,
    ) -> None:
        super().__init__()
        self.codings = nn.ModuleList(codings)
        self.members = nn.ModuleList(Member(*shape) for shape in shapes)
        self.lineages, self.clustering = list(lineages), clustering
        zeros = torch.zeros(shapes[0][1], dtype=torch.float64)
        self.register_buffer("weights", zeros.new_full((len(shapes),), 1 / len(shapes)))
        self.register_buffer("draw_width", zeros.new_ones(()))
        self.register_buffer("axes", zeros.new_zeros(len(zeros), n_components))
        self.register_buffer("origin", zeros)
        self.register_buffer("spread", zeros + 1)

    def pair(self, index: int) -> tuple[LatentCoding, Member]:
        return cast(LatentCoding, self.codings[self.lineages[index]]), cast(
            Member, self.members[index]
        )

    @torch.no_grad()
    def set_axes(self) -> None:
        """The principal axes of the clustering member's signal, with every entry standardised."""
        _, member = self.pair(self.clustering)
        shares = member.logits.softmax(0)
        self.origin = shares @ member.means
        parts = torch.cat([(member.means - self.origin)[..., None], member.loadings], 2)
        signal = (parts * shares.sqrt()[:, None, None]).transpose(0, 1).flatten(1)
        self.spread = (signal.square().sum(1) + shares @ member.log_noise_variance.exp()).sqrt()
        axes = torch.linalg.svd(signal / self.spread[:, None], full_matrices=False).U[
            :, : self.axes.shape[1]
        ]
        self.axes.zero_()
        self.axes[:, : axes.shape[1]] = axes * axes.gather(0, axes.abs().argmax(0)[None]).sign()

    def _chunks(self, values: Tensor) -> Iterator[Tensor]:
        widest = max(
            count * rank
            for count, _, rank in (self.pair(i)[1].shape for i in range(len(self.members)))
        )
        width = max(widest // 8, sum(self.pair(0)[0].output_sizes)) * 4
        return (values[rows] for rows in row_slices(len(values), width, 2**22))

    @torch.no_grad()
    def _answers(
        self, values: Tensor, members: list[int], predict: bool = False, factors: bool = False
    ) -> Iterator[Answer]:
        from mixfa.models.mixture.filtering import predict_rows

        wanted = np.array(
            values[:, self.pair(0)[0].columns * predict].isnan().numpy(force=True), order="C"
        )
        for index in members:
            coding, member = self.pair(index)
            *limits, log_jacobian = coding.read(values)
            (count, _, rank), cells, model = member.shape, as_cells(*limits), member.compiled()
            order = member.by_size()
            logs = np.empty((len(values), count))
            outputs = np.zeros((len(values), predict * sum(coding.output_sizes)))
            means = np.zeros((len(values), count, rank * factors))
            shared = model, order, coding.readout

            def work(
                rows: slice,
                cells: Any = cells,
                shared: Any = shared,
                own: Any = (wanted, logs, outputs, means),
            ) -> None:
                predict_rows(
                    cells._make(part[rows] for part in cells),
                    *shared,
                    *(part[rows] for part in own),
                )

            size = max(64, min(_ROWS_PER_JOB, -(-len(values) // 4)))
            on_threads(work, row_slices(len(values), 1, size))
            back = np.argsort(order[0])
            found = (
                torch.from_numpy(part).to(values)
                for part in (logs[:, back], outputs, means[:, back])
            )
            yield Answer(next(found) + log_jacobian[:, None], *found)

    def forward(self, values: Tensor) -> Tensor:
        return self.log_prob(values)

    def log_prob(self, values: Tensor) -> Tensor:
        members, results = list(range(len(self.members))), []
        for part in self._chunks(values):
            if torch.is_grad_enabled():
                logs = [self._differentiable_log_prob(part, index) for index in members]
            else:
                logs = [answer.logs.logsumexp(1) for answer in self._answers(part, members)]
            results.append((torch.stack(logs, 1) + self.weights.log()).logsumexp(1))
        return torch.cat(results)

    def _differentiable_log_prob(self, values: Tensor, index: int) -> Tensor:
        coding, member = self.pair(index)
        *limits, log_jacobian = coding.read(values)
        return member(*limits).logsumexp(1) + log_jacobian

    def cluster_probabilities(self, values: Tensor) -> Tensor:
        answers = (next(self._answers(part, [self.clustering])) for part in self._chunks(values))
        return torch.cat([answer.logs.softmax(1) for answer in answers])

    @torch.no_grad()
    def scores(self, values: Tensor) -> Tensor:
        """The posterior mean of the clustering member's signal, along ``axes``."""
        member, readout = self.pair(self.clustering)[1], self.axes / self.spread[:, None]
        centres, slopes, results = (
            (member.means - self.origin) @ readout,
            member.loadings.mT @ readout,
            [],
        )
        for part in self._chunks(values):
            logs, _, factors = next(self._answers(part, [self.clustering], factors=True))
            shares = logs.softmax(1)
            results.append(
                shares @ centres + (shares[..., None] * factors).flatten(1) @ slopes.flatten(0, 1)
            )
        return torch.cat(results)

    @torch.no_grad()
    def decode(self, scores: Tensor) -> Tensor:
        coding = self.pair(self.clustering)[0]
        return torch.cat(
            [
                coding.decode(self.origin + self.spread * (part @ self.axes.T))
                for part in self._chunks(scores)
            ]
        )

    @torch.no_grad()
    def impute(self, values: Tensor) -> Tensor:
        filled, holed, members, guesses = (
            values.clone(),
            values.isnan().any(1),
            list(range(len(self.members))),
            [],
        )
        for part in self._chunks(values[holed]):
            answers, total = self._answers(part, members, predict=True), values.new_zeros(())
            for weight, answer in zip(self.weights, answers, strict=True):
                total = total + weight * answer.outputs
            guesses.append(torch.where(part.isnan(), self.pair(0)[0].decide(total), part))
        filled[holed] = torch.cat(guesses)
        return filled

    @torch.no_grad()
    def impute_draws(self, values: Tensor, n_draws: int, generator: torch.Generator) -> Tensor:
        """Each table has one member, with its weights moved by their own uncertainty.

        Rubin's rules need the tables to differ in that too.
        """
        from mixfa.models.mixture.drawing import deal

        rng, holed = _numpy_generator(generator), values.isnan().any(1)
        chosen = deal(self.weights, n_draws, rng)
        tables = values.repeat(n_draws, 1, 1)

        def draw(job: tuple[int, np.random.Generator]) -> Tensor:
            (coding, member), own = self.pair(job[0]), job[1]
            return self._completed(values[holed], coding, member.perturbed(own), own)

        tables[:, holed] = torch.stack(
            on_threads(torch.no_grad()(draw), zip(chosen, rng.spawn(n_draws), strict=True))
        )
        return tables

    @torch.no_grad()
    def sample(self, n_rows: int, generator: torch.Generator) -> Tensor:
        rng = _numpy_generator(generator)
        table = self.weights.new_empty(n_rows, len(self.pair(0)[0].columns))
        owners = torch.from_numpy(
            rng.choice(len(self.weights), n_rows, p=self.weights.numpy(force=True))
        )
        for index in owners.unique().tolist():
            (coding, member), rows = self.pair(index), (owners == index).nonzero()[:, 0]
            for part in self._chunks(rows):
                table[part] = coding.decode(member.sample(len(part), rng))
        return table

    def _completed(
        self, values: Tensor, coding: LatentCoding, member: Member, rng: np.random.Generator
    ) -> Tensor:
        from mixfa.models.mixture.drawing import decode_at, draw_entries

        parts = []
        for part in self._chunks(values):
            latent = draw_entries(member, as_cells(*coding.read(part)[:3]), member.by_size(), rng)
            parts.append(
                torch.where(part.isnan(), decode_at(coding, latent, float(self.draw_width)), part)
            )
        return torch.cat(parts)


def _numpy_generator(generator: torch.Generator) -> np.random.Generator:
    return np.random.default_rng(
        int(torch.randint(2**62, (), generator=generator, device=generator.device))
    )
