"""The clustering: latent class models with few or no factors, chosen by BIC.

The ensemble's members have many factors in every component, which predicts well but can absorb the
differences between classes. The clusters therefore come from a separate fit. A *family* fixes the
covariance within a class. The search adds one class at a time, both to the families without factors
and to the best family with factors, whose rank may fall as classes replace factors. A family is
dropped once it can no longer reach the best BIC.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixfa.models.mixture.coding import Cells, LatentCoding, as_array
from mixfa.models.mixture.growth import Shrinkage, start_member
from mixfa.models.mixture.lineage import MemberState
from mixfa.models.mixture.member import Member
from mixfa.models.mixture.partitions import Partitioner
from mixfa.utils.chunks import row_slices, rows_per_chunk
from mixfa_kernels.threads import on_threads

MAX_CLASSES = 10  # unless their number is given
_RANKS = (1, 2, 4, 8)
_MIN_ROWS_PER_CLASS = 6
_MIN_CHARGED_ROWS = 100.0  # a floor on a class's size in BIC, so that small classes are not free
# The search sees at most this many cells, in a number of rows between these limits.
_SEARCHED_CELLS, _MIN_SEARCHED_ROWS, _MAX_SEARCHED_ROWS = 25_000, 1000, 4000
_LABELLED_PASSES, _MAX_PASSES = 4, 30
_TRIAL_CELLS = 15_000  # passes × cells per start, so a small table gets more passes
# EM stops when a pass lowers BIC by less than this, or by this fraction of its gap to the best BIC.
_TOLERANCE, _RELATIVE_TOLERANCE = 1.0, 0.05
_MAX_HINTS, _MAX_SPLITS = 2, 3
_N_POLISHED, _POLISHED_MARGIN, _POLISHING_CELLS = 4, 50.0, 150_000
_SHARED, _SEPARATE = Shrinkage(1e12, 0.5), Shrinkage(3.0, 0.5)
_CHUNK_ROWS = 2**14


class Family(NamedTuple):
    """The form of the distribution within each class."""

    rank: int  # the number of factors, which may be 0
    shared: bool = True  # whether the classes have one covariance
    nominal: bool = False  # whether an ordinal column has a free probability for each level


@dataclass(frozen=True)
class ClassFit:
    """One fitted model of a family. ``penalty`` is the part of ``bic`` that parameters cost."""

    family: Family
    state: MemberState
    n_parameters: int
    penalty: float
    bic: float

    @property
    def n_classes(self) -> int:
        """The number of classes."""
        return self.state.member.shape[0]

    @property
    def labels(self) -> np.ndarray:
        """Each searched row's most probable class."""
        return self.state.candidates[0][:, 0]


def count_parameters(coding: LatentCoding, family: Family) -> tuple[int, int]:
    """The free parameters of each class, other than its proportion, and those that all share.

    A class has p means. A covariance has p r − r (r − 1) / 2 loadings, and a variance for each
    numeric column and each ordinal column of more than two levels. An ordinal column's thresholds
    are shared, and two of them only fix its entry's scale.
    """
    n_entries, rank = coding.n_entries, family.rank
    n_levels = [count for head in coding.ordinal_heads for count in head.levels]
    covariance = coding.n_numeric + sum(count > 2 for count in n_levels)
    covariance += min(n_entries * rank - rank * (rank - 1) // 2, n_entries * (n_entries - 1) // 2)
    thresholds = sum(max(count - 3, 0) for count in n_levels)
    if family.shared:
        return n_entries, thresholds + covariance
    return n_entries + covariance, thresholds


def _best(fits: Sequence[ClassFit]) -> ClassFit:
    return min(fits, key=lambda fit: fit.bic)


class ClassSearch:
    """Fits the families to a sample of the rows.

    Parameters
    ----------
    codings : mapping of bool to LatentCoding
        The calibrated coding for each value of ``Family.nominal``. There is none for True if no
        column is ordinal.
    values, sample_weight : Tensor of shape (rows, columns) and (rows,)
        The encoded rows in random order, and their weights.
    n_clusters : int or None
        The number of classes, if it is given.
    """

    def __init__(
        self,
        codings: Mapping[bool, LatentCoding],
        values: Tensor,
        sample_weight: Tensor,
        n_clusters: int | None,
        seed: int,
    ) -> None:
        self.codings, self.n_clusters, self.seed = codings, n_clusters, seed
        n_rows = max(_SEARCHED_CELLS // values.shape[1], _MIN_SEARCHED_ROWS)
        in_memory = rows_per_chunk(sum(codings[False].output_sizes) + 2 * values.shape[1])
        n_rows = max(min(n_rows, _MAX_SEARCHED_ROWS, in_memory), 50 * (n_clusters or 4))
        self.values, counts = _systematic_sample(values, sample_weight, n_rows)
        self.sample_weight, self.best_bic = as_array(counts), math.inf
        self.means, self.chunks, self.log_jacobians = {}, {}, {}
        for nominal, coding in codings.items():
            self.means[nominal] = coding.assign_leaves(values, sample_weight, self._rng(0))
            cells, log_jacobian = coding.read_cells(self.values)
            self.chunks[nominal] = {0: (cells, self.sample_weight)}
            self.log_jacobians[nominal] = float(counts @ log_jacobian)
        self.partitioner = Partitioner(codings[False], self.values, counts)
        self.roots: dict[Family, ClassFit] = {}

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, 5, *key])

    def run(self, hints: Sequence[np.ndarray], max_classes: int) -> list[ClassFit]:
        """The models that may be chosen, the best first.

        ``hints`` are further partitions of ``values`` to start from, each of shape (rows,).
        """
        plain, factored = self._fit_roots()
        fits = list(self.roots.values())
        supported = int(self.sample_weight.sum()) // _MIN_ROWS_PER_CLASS
        last = self.n_clusters or min(max_classes, supported)
        for n_classes in range(2, last + 1) if last <= MAX_CLASSES else [last]:
            # If n_clusters is given, smaller models are needed only to start the factor models.
            families = [fit.family for fit in plain if self.n_clusters in (None, n_classes)]
            if not (factored or families):
                continue
            self.best_bic = _best(fits).bic if self.n_clusters is None else math.inf
            partition = self.partitioner.best_partition(n_classes, self._rng(1, n_classes))
            starts = [partition, *(hint for hint in hints if hint.max() + 1 == n_classes)]
            jobs = (
                partial(self._grow_with_factors, factored, n_classes, starts[: 1 + _MAX_HINTS]),
                partial(self._grow_without_factors, families, n_classes, partition),
            )
            previous, (factored, grown) = factored, on_threads(lambda job: job(), jobs)
            fits += factored + grown
            if self.n_clusters is None:
                best, n_left = _best(fits).bic, last - n_classes
                pairs = zip(plain, grown, strict=True)
                plain = [new for old, new in pairs if _may_win(old, new, n_left, best)]
                n_steps = min(n_left, 2)
                if factored and not _may_win(_best(previous), _best(factored), n_steps, best):
                    factored = []
        return self._polished(self._eligible(sorted(fits, key=lambda fit: fit.bic)))

    def _polished(self, fits: list[ClassFit]) -> list[ClassFit]:
        """Iterate the best fits further, as EM is slow where a factor separates two levels."""
        n_passes = min(_POLISHING_CELLS // self.values.numel(), 2 * _MAX_PASSES)
        close = [fit for fit in fits[:_N_POLISHED] if fit.bic < fits[0].bic + _POLISHED_MARGIN]
        if len(close) < 2 or not n_passes:
            return fits

        def polish(fit: ClassFit) -> ClassFit:
            return self._iterate(fit.state, fit.family, n_passes, tolerance=_TOLERANCE / 10)

        return sorted([*on_threads(polish, close), *fits[len(close) :]], key=lambda fit: fit.bic)

    def _eligible(self, fits: list[ClassFit]) -> list[ClassFit]:
        """Keep the fits with the requested number of classes.

        If a one-class model beats them all, keep only those without factors. The factors then
        explain the table's main structure, so classes fitted beside them would describe only minor
        residual patterns.
        """
        eligible = [fit for fit in fits if self.n_clusters in (None, fit.n_classes)]
        if eligible[0].bic > _best(list(self.roots.values())).bic:
            return [fit for fit in eligible if not fit.family.rank]
        return eligible

    def _fit_roots(self) -> tuple[list[ClassFit], list[ClassFit]]:
        """Fit the one-class models, and return those without factors and the best with factors.

        The second list is empty if factors do not improve the BIC.
        """
        coding = self.codings[False]
        plain = [self._fit_root(Family(0))]
        best = plain[0]
        for rank in (rank for rank in _RANKS if rank < len(coding.columns)):
            if (fit := self._fit_root(Family(rank))).bic > best.bic:
                break
            best = fit
        if coding.n_scalars:
            plain.append(replace(plain[0], family=Family(0, shared=False)))
        if True in self.codings:
            plain.append(self._fit_root(Family(0, shared=False, nominal=True)))
        return plain, [best] if best.family.rank else []

    def _fit_root(self, family: Family) -> ClassFit:
        member = start_member(self.means[family.nominal], max(family.rank, 1), self._rng(2))
        if not family.rank:  # EM leaves loadings of zero as they are
            member.loadings.zero_()
            member.log_noise_variance.zero_()
        root = self._iterate(_class_state(member, family), family, _MAX_PASSES)
        self.roots[family._replace(shared=True)] = root
        return root

    def _grow_without_factors(
        self, families: list[Family], n_classes: int, partition: np.ndarray
    ) -> list[ClassFit]:
        return [self._fit(family, n_classes, [partition]) for family in families]

    def _grow_with_factors(
        self, previous: list[ClassFit], n_classes: int, starts: list[np.ndarray]
    ) -> list[ClassFit]:
        """Fit a shared covariance, at the rank that was best with one class fewer.

        The best of several starts gives labels, which initialise a model of half the rank. The
        better of those two then initialises a model with a separate covariance for each class.
        """
        if not previous:
            return []
        parent = _best([fit for fit in previous if fit.family.shared])
        if parent.n_classes == n_classes - 1:
            rng = self._rng(3, n_classes)
            n_splits = min(max(_TRIAL_CELLS // self.values.numel() // 2, 1), _MAX_SPLITS)
            starts = starts + [self.partitioner.split(parent.labels, rng) for _ in range(n_splits)]
        fits = [self._fit(parent.family, n_classes, starts)]

        def add_rival(family: Family) -> None:
            fits.append(self._fit(family, n_classes, [_best(fits).labels], _best(fits).bic))

        if parent.family.rank > 1:
            add_rival(Family(parent.family.rank // 2))
        if self.codings[False].n_numeric:
            add_rival(_best(fits).family._replace(shared=False))
        return fits

    def _fit(
        self, family: Family, n_classes: int, starts: list[np.ndarray], to_beat: float = math.inf
    ) -> ClassFit:
        """Try each (rows,) partition for a few passes, and continue from the best."""
        root, trials = self.roots[family._replace(shared=True)], []
        for labels in starts:
            state = _class_state(_select(root.state.member, [0] * n_classes), family)
            state.candidates[0] = labels.astype(np.int32)[:, None]
            for _ in range(_LABELLED_PASSES):
                em_pass(state, self.chunks[family.nominal])
            state.candidates.clear()
            if len(starts) > 1:
                self._iterate(state, family, max(2, _TRIAL_CELLS // self.values.numel()))
            trials.append(state)
        best = max(trials, key=lambda state: state.log_likelihood)
        return self._iterate(best, family, _MAX_PASSES, min(to_beat, self.best_bic))

    def _iterate(
        self,
        state: MemberState,
        family: Family,
        max_passes: int,
        to_beat: float = math.inf,
        tolerance: float = _TOLERANCE,
    ) -> ClassFit:
        previous = math.inf
        for _ in range(max_passes):
            em_pass(state, self.chunks[family.nominal])
            fit = self._scored(state, family)
            if abs(previous - fit.bic) < max(tolerance, _RELATIVE_TOLERANCE * (fit.bic - to_beat)):
                break
            previous = fit.bic
        return fit

    def _scored(self, state: MemberState, family: Family) -> ClassFit:
        """Score a fit by the hierarchical BIC.

        A shared parameter costs log(all rows), and a parameter of one class costs log(that class's
        rows). Only that class informs it, so charging log(all rows) would select too few classes.
        """
        per_class, shared = count_parameters(self.codings[family.nominal], family)
        n_rows = max(self.sample_weight.sum(), 2.0)
        proportions = state.member.logits.softmax(0).numpy()
        sizes = np.maximum(n_rows * proportions, min(_MIN_CHARGED_ROWS, n_rows))
        shared += len(sizes) - 1
        penalty = float(per_class * np.log(sizes).sum() + shared * np.log(n_rows))
        deviance = -2 * (state.log_likelihood + self.log_jacobians[family.nominal])
        return ClassFit(family, state, per_class * len(sizes) + shared, penalty, deviance + penalty)


def _may_win(old: ClassFit, new: ClassFit, n_steps: int, best: float) -> bool:
    """Return whether a family could still reach the ``best`` BIC in ``n_steps`` more classes.

    Each is assumed to gain as much as the last did, and the margin is half of one class's penalty.
    """
    margin = abs(new.penalty - old.penalty) / 2
    return new.bic - n_steps * max(old.bic - new.bic, 0.0) < best + margin


def _systematic_sample(values: Tensor, sample_weight: Tensor, n_rows: int) -> tuple[Tensor, Tensor]:
    """About ``n_rows`` rows, chosen in proportion to their weights, and how often each was."""
    if len(values) <= n_rows:
        return values, sample_weight
    totals = (sample_weight.cumsum(0) * n_rows / sample_weight.sum()).round()
    counts = totals.diff(prepend=totals.new_zeros(1))
    return values[counts > 0], counts[counts > 0]


def _class_state(member: Member, family: Family) -> MemberState:
    classes = torch.arange(member.shape[0])
    ancestors = [torch.zeros_like(classes), classes]
    return MemberState(0, member, ancestors, _SHARED if family.shared else _SEPARATE)


def _select(member: Member, components: Sequence[int]) -> Member:
    """A member with these components of ``member``, which may repeat."""
    selected = Member(len(components), *member.shape[1:]).requires_grad_(False)
    selected.load_state_dict({k: v[list(components)] for k, v in member.state_dict().items()})
    return selected


def em_pass(state: MemberState, chunks: Mapping[int, tuple[Cells, np.ndarray]]) -> None:
    """One E-step over the chunks, which are keyed by their first rows, and one M-step.

    EM moves a mean by Σ E[e] / n, which is slow where cells are missing or give only an entry's
    sign. Newton's step divides by the cells' information instead, so the difference is added, up to
    half a standard deviation.
    """
    results = [state.e_step(*chunk, first_row) for first_row, chunk in chunks.items()]
    flat = reduce(torch.add, (statistics for statistics, _ in results))
    state.log_likelihood = sum(total for _, total in results)
    state.m_step(flat)
    if state.prior is None:
        *_, residuals, counts = map(torch.from_numpy, state.unflatten(flat))
        residuals = residuals.view(len(counts), -1, 3)
        extra = residuals[..., 0] * (1 / (residuals[..., 2] + 0.5) - 1 / (counts[:, None] + 0.5))
        limit = 0.5 * (0.5 * state.member.log_noise_variance).exp()
        state.member.means.add_(extra.clamp(-limit, limit))


def refit(
    state: MemberState, coding: LatentCoding, values: Tensor, sample_weight: Tensor, n_passes: int
) -> None:
    """Continue a class model's EM on all these rows, in place."""
    state.candidates.clear()
    chunks = {
        rows.start: (coding.read_cells(values[rows])[0], as_array(sample_weight[rows]))
        for rows in row_slices(len(values), 1, _CHUNK_ROWS)
    }
    for _ in range(n_passes):
        em_pass(state, chunks)


def largest_first(member: Member) -> Member:
    """The same mixture, with its components in order of size."""
    return _select(member, member.components_by_size()[0].tolist())
