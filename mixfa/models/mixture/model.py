"""The ensemble as an nn.Module."""

from collections.abc import Callable, Iterator, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from mixfa.models.mixture.coding import Cells, LatentCoding, as_array, read_with_each
from mixfa.models.mixture.member import Member
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS, map_rows, row_slices
from mixfa_kernels.threads import on_threads


class MixtureEnsemble(nn.Module):
    """A weighted ensemble of mixtures of factor analysers: p(row) = Σ_m w_m p_m(row).

    A cell's prediction is the mean of the members' predictions under the same weights. Throughout,
    ``values`` is an encoded table of shape (rows, columns), with NaN for a missing cell.

    Parameters
    ----------
    codings : sequence of LatentCoding
        One for each lineage.
    lineages : sequence of int
        For each member, the index of its coding.
    shapes : sequence of (int, int, int)
        For each member, its numbers of components, entries and factors.
    clustering : int
        The index of the member that gives the embedding, and without ``classes`` the clusters.
    n_components : int
        The dimension of the embedding.
    classes : MixtureEnsemble, optional
        A separate model, with one member, that gives the clusters.

    Attributes
    ----------
    weights : Tensor of shape (members,)
        The stacking weights w.
    draw_width : Tensor of shape ()
        The factor on the deviations of numeric cells in ``impute_draws``.
    axes : Tensor of shape (entries, n_components)
        The embedding's principal axes.
    origin, spread : Tensor of shape (entries,)
        The entries' means and standard deviations under the clustering member.
    """

    # The buffers' names are keys in model files.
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
        classes: "MixtureEnsemble | None" = None,
    ) -> None:
        super().__init__()
        self.codings = nn.ModuleList(codings)
        self.members = nn.ModuleList(Member(*shape) for shape in shapes)
        self.lineages, self.clustering = list(lineages), clustering
        self.classes = classes
        zeros = torch.zeros(shapes[0][1], dtype=torch.float64)
        self.register_buffer("weights", zeros.new_full((len(shapes),), 1 / len(shapes)))
        self.register_buffer("draw_width", zeros.new_ones(()))
        self.register_buffer("axes", zeros.new_zeros(len(zeros), n_components))
        self.register_buffer("origin", zeros)
        self.register_buffer("spread", zeros + 1)

    def coding(self, index: int) -> LatentCoding:
        """The coding of member ``index``. All codings order their columns and entries alike."""
        return cast(LatentCoding, self.codings[self.lineages[index]])

    def member(self, index: int) -> Member:
        """``members[index]``, with its type."""
        return cast(Member, self.members[index])

    @torch.no_grad()
    def set_axes(self) -> None:
        """Set ``axes`` to the leading eigenvectors of the clustering member's signal covariance.

        The signal μ_k + W_k z has the covariance Σ_k π_k ((μ_k − μ̄)(μ_k − μ̄)ᵀ + W_k W_kᵀ). Each
        entry is first scaled to unit total variance. An axis's largest coordinate is positive.
        """
        member = self.member(self.clustering)
        proportions = member.logits.softmax(0)
        self.origin = proportions @ member.means
        blocks = torch.cat([(member.means - self.origin)[..., None], member.loadings], 2)
        # (entries, components × (1 + rank)), with root rootᵀ the covariance.
        root = (blocks * proportions.sqrt()[:, None, None]).transpose(0, 1).flatten(1)
        self.spread = (root.square().sum(1) + proportions @ member.log_noise_variance.exp()).sqrt()
        eigenvectors = torch.linalg.svd(root / self.spread[:, None], full_matrices=False).U
        axes = eigenvectors[:, : self.axes.shape[1]]
        self.axes.zero_()
        self.axes[:, : axes.shape[1]] = axes * axes.gather(0, axes.abs().argmax(0)[None]).sign()

    def _elements_per_row(self) -> int:
        shapes = [self.member(index).shape for index in range(len(self.members))]
        max_factors = max(n_components * rank for n_components, _, rank in shapes)
        return 4 * max(max_factors // 8, sum(self.coding(0).output_sizes))

    def _map_rows(self, function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        return map_rows(function, values, self._elements_per_row(), LARGE_CHUNK_ELEMENTS)

    def _read_by_member(self, values: Tensor) -> Iterator[tuple[Cells, Tensor]]:
        return read_with_each(map(self.coding, range(len(self.members))), values)

    @torch.no_grad()
    def _posterior(
        self, reading: tuple[Cells, Tensor], index: int, with_factors: bool = False
    ) -> tuple[Tensor, Tensor]:
        """``prediction.posterior`` under member ``index``, with log p in the data's units.

        ``reading`` is the result of its coding's ``read_cells``.
        """
        from mixfa.models.mixture.prediction import posterior

        cells, log_jacobian = reading
        log_joint, factors = posterior(cells, self.member(index), with_factors)
        return log_joint.to(log_jacobian) + log_jacobian[:, None], factors.to(log_jacobian)

    def _outputs(self, values: Tensor, cells: Cells, index: int, candidates: np.ndarray) -> Tensor:
        """The missing cells' means and level probabilities in a member, as (rows, outputs)."""
        from mixfa.models.mixture.prediction import predict_cells

        coding, member = self.coding(index), self.member(index)
        wanted = as_array(values[:, coding.columns].isnan())
        return predict_cells(cells, member, candidates, coding.readout, wanted).to(values)

    def forward(self, values: Tensor) -> Tensor:
        """The same as ``log_prob``."""
        return self.log_prob(values)

    def log_prob(self, values: Tensor) -> Tensor:
        """log p(observed cells), of shape (rows,). It is much faster under ``torch.no_grad``."""
        return self._map_rows(lambda chunk: self._log_joint(chunk).logsumexp(1), values)

    def _log_joint(self, values: Tensor) -> Tensor:
        """log w_m + log p_m(row), of shape (rows, members)."""
        logs = []
        if torch.is_grad_enabled():
            for index, member in enumerate(self.members):
                *constraints, log_jacobian = self.coding(index).read(values)
                logs.append(member(*constraints).logsumexp(1) + log_jacobian)
        else:
            for index, reading in enumerate(self._read_by_member(values)):
                logs.append(self._posterior(reading, index)[0].logsumexp(1))
        return torch.stack(logs, 1) + self.weights.log()

    @property
    def clusterer(self) -> "MixtureEnsemble":
        """The ensemble whose ``clustering`` member gives the clusters."""
        return self if self.classes is None else self.classes

    def cluster_probabilities(self, values: Tensor) -> Tensor:
        """Each row's posterior probability of each cluster, of shape (rows, clusters)."""
        return self.clusterer.responsibilities(values, self.clusterer.clustering)

    def responsibilities(self, values: Tensor, index: int) -> Tensor:
        """p(component | row) in member ``index``, of shape (rows, components)."""
        read = self.coding(index).read_cells
        return self._map_rows(lambda rows: self._posterior(read(rows), index)[0].softmax(1), values)

    @torch.no_grad()
    def component_outputs(self, index: int) -> Tensor:
        """Each component's means and level probabilities in a member: (components, outputs)."""
        candidates = np.arange(self.member(index).shape[0], dtype=np.int32).reshape(-1, 1)
        empty = self.weights.new_full((len(candidates), len(self.coding(0).columns)), torch.nan)
        return self._outputs(empty, self.coding(index).read_cells(empty)[0], index, candidates)

    @torch.no_grad()
    def scores(self, values: Tensor) -> Tensor:
        """The embedding, of shape (rows, n_components).

        It is axesᵀ ((s − origin) / spread), for the posterior mean of the clustering member's
        signal, s = Σ_k p(k | row) (μ_k + W_k E[z | k, row]).
        """
        member, projection = self.member(self.clustering), self.axes / self.spread[:, None]
        means = (member.means - self.origin) @ projection
        loadings = (member.loadings.mT @ projection).flatten(0, 1)

        def of_chunk(chunk: Tensor) -> Tensor:
            reading = self.coding(self.clustering).read_cells(chunk)
            log_joint, factors = self._posterior(reading, self.clustering, with_factors=True)
            responsibilities = log_joint.softmax(1)
            weighted_factors = (responsibilities[..., None] * factors).flatten(1)
            return responsibilities @ means + weighted_factors @ loadings

        return self._map_rows(of_chunk, values)

    @torch.no_grad()
    def decode(self, scores: Tensor) -> Tensor:
        """The (rows, columns) cells at (rows, n_components) points of the embedding."""
        coding = self.coding(self.clustering)
        return self._map_rows(
            lambda chunk: coding.decode(self.origin + self.spread * (chunk @ self.axes.T)), scores
        )

    @torch.no_grad()
    def impute(self, values: Tensor) -> Tensor:
        """The values, with each missing cell replaced by its predictive mean, median or mode."""

        def of_chunk(chunk: Tensor) -> Tensor:
            outputs = chunk.new_zeros(())
            for index, (cells, _) in enumerate(self._read_by_member(chunk)):
                found = self._outputs(chunk, cells, index, self.member(index).components_by_size())
                outputs = outputs + self.weights[index] * found
            return torch.where(chunk.isnan(), self.coding(0).point_predictions(outputs), chunk)

        imputed, is_incomplete = values.clone(), values.isnan().any(1)
        imputed[is_incomplete] = self._map_rows(of_chunk, values[is_incomplete])
        return imputed

    @torch.no_grad()
    def impute_draws(
        self, values: Tensor, n_draws: int, generator: torch.Generator | None
    ) -> Tensor:
        """Completed tables, of shape (n_draws, rows, columns).

        Each comes from one member, with its parameters perturbed: Rubin's rules need the tables to
        reflect the uncertainty of the parameters too.
        """
        from mixfa.models.mixture.drawing import choose_members

        rng, is_incomplete = _numpy_generator(generator), values.isnan().any(1)
        jobs = zip(choose_members(self.weights, n_draws, rng), rng.spawn(n_draws), strict=True)
        rows = values[is_incomplete]
        draws = on_threads(lambda job: self._draw_missing(rows, *job, is_imputation=True), jobs)
        tables = values.repeat(n_draws, 1, 1)
        tables[:, is_incomplete] = torch.stack(draws)
        return tables

    @torch.no_grad()
    def sample_given(self, values: Tensor, generator: torch.Generator | None) -> Tensor:
        """Draw each row's missing cells from the distribution that ``log_prob`` scores.

        Each row has its own member, chosen in proportion to w_m p_m(observed cells).
        """
        rng, table = _numpy_generator(generator), values.clone()
        log_joint = self._map_rows(self._log_joint, values)
        chosen = (log_joint + log_joint.new_tensor(rng.gumbel(size=log_joint.shape))).argmax(1)
        for index in chosen.unique().tolist():
            table[chosen == index] = self._draw_missing(values[chosen == index], index, rng)
        return table

    @torch.no_grad()
    def _draw_missing(
        self, values: Tensor, index: int, rng: np.random.Generator, is_imputation: bool = False
    ) -> Tensor:
        """Draw from a member. An imputation perturbs its parameters, and applies ``draw_width``."""
        from mixfa.models.mixture.drawing import decode_draws, draw_entries

        coding, member, width = self.coding(index), self.member(index), 1.0
        if is_imputation:
            member, width = member.perturbed(rng), float(self.draw_width)

        def of_chunk(chunk: Tensor) -> Tensor:
            cells, candidates = coding.read_cells(chunk)[0], member.components_by_size()
            latent = draw_entries(member, cells, candidates, np.arange(len(chunk)), rng)
            return torch.where(chunk.isnan(), decode_draws(coding, latent, width), chunk)

        return self._map_rows(of_chunk, values)

    @torch.no_grad()
    def sample(self, n_rows: int, generator: torch.Generator | None) -> Tensor:
        """Draw (n_rows, columns) synthetic rows, each from a member chosen by its weight."""
        rng, weights = _numpy_generator(generator), self.weights.numpy(force=True)
        table = self.weights.new_empty(n_rows, len(self.coding(0).columns))
        member_of_row = torch.from_numpy(rng.choice(len(weights), n_rows, p=weights))
        for index in member_of_row.unique().tolist():
            rows = (member_of_row == index).nonzero()[:, 0]
            for chunk in row_slices(len(rows), self._elements_per_row(), LARGE_CHUNK_ELEMENTS):
                latent = self.member(index).sample(len(rows[chunk]), rng)
                table[rows[chunk]] = self.coding(index).decode(latent)
        return table


def _numpy_generator(generator: torch.Generator | None) -> np.random.Generator:
    device = None if generator is None else generator.device
    seed = torch.randint(2**62, (), generator=generator, device=device)
    return np.random.default_rng(int(seed))
