"""The Gaussian likelihood ratio, made robust to heavy tails and to gaps, as in lavaan's MLR.

Let A be a model's observed information and B the sum of the outer products of its rows' scores.
tr(A⁻¹B) is its number of parameters if the rows are Gaussian, and more if their tails are heavy.
The likelihood ratio T against the saturated model then has the mean c · df, where

    c = (tr(A⁻¹B) of the saturated model − tr(A⁻¹B) of this one) / df,

so T / c is tested (Yuan and Bentler, 2000, in the form of Asparouhov and Muthén, 2005).

Gaps lower T's noncentrality, which would flatter RMSEA and CFI. So with gaps those come from the
discrepancy between the two models' moments, as if the table were complete, less its mean under the
model (FIML-C, version 3, of Zhang and Savalei, 2023).

All derivatives are first taken in the *moments*: the p means and the p (p + 1) / 2 covariances.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.heads.gaussian import column_moments
from mixfa.models.factor.fit_indices import ExactFitTest, UntestableError
from mixfa.models.factor.likelihood_ratio import Gaussian
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS, row_slices
from mixfa.utils.distinct import distinct_rows

_MIN_CURVATURE = 1e-7  # relative to the diagonal; a rotation of the factors has none


class FactorStructure(NamedTuple):
    """One group's Gaussian: mean ν + Λκ and covariance ΛΦΛᵀ + Ψ.

    ``free`` numbers the parameters, with −1 for a fixed one, and groups share those of one number.
    Its order is Λ by rows, κ, Φ by rows (whose upper triangle is fixed), ν and Ψ's diagonal.
    """

    moments: Gaussian
    loadings: Tensor  # Λ, (columns, factors)
    factor_mean: Tensor  # κ, (factors,)
    factor_covariance: Tensor  # Φ, (factors, factors)
    free: Tensor

    def jacobian(self) -> Tensor:
        """Of the moments in all of the parameters, with shape (moments, parameters)."""
        loadings, (size, rank) = self.loadings, self.loadings.shape
        units, by_factor = torch.eye(size).to(loadings), loadings.T
        of_loading = units.repeat_interleave(rank, 0)
        halved = (1 - torch.eye(rank).to(loadings) / 2).reshape(-1, 1)
        # Each parameter moves the means along m, and the covariance along a bᵀ + b aᵀ.
        parts = [
            (
                of_loading * self.factor_mean.repeat(size)[:, None],
                of_loading,
                (self.factor_covariance @ by_factor).repeat(size, 1),
            ),
            (by_factor, 0 * by_factor, 0 * by_factor),
            (
                loadings.new_zeros(rank**2, size),
                by_factor.repeat_interleave(rank, 0),
                by_factor.repeat(rank, 1) * halved,
            ),
            (units, 0 * units, 0 * units),
            (0 * units, units, units / 2),
        ]
        m, a, b = (torch.cat(part) for part in zip(*parts, strict=True))
        first, second = torch.triu_indices(size, size)
        return torch.cat([m, a[:, first] * b[:, second] + b[:, first] * a[:, second]], 1).T

    def curvature(self, gradient: Tensor) -> Tensor:
        """Σ_m gradient[m] · ∂² moment m / ∂θ ∂θᵀ, over all of the parameters θ."""
        size, rank = self.loadings.shape
        first, second = torch.triu_indices(size, size)
        upper = gradient.new_zeros(size, size).index_put((first, second), gradient[size:])
        doubled, identity = upper + upper.T, torch.eye(rank).to(gradient)
        by_covariance = torch.einsum("fg,jh->jfgh", identity, doubled @ self.loadings)
        by_covariance = (by_covariance + by_covariance.mT) * (1 - identity / 2)
        by_mean = torch.kron(gradient[:size, None], identity)
        cross = torch.cat([by_mean, by_covariance.reshape(size * rank, rank**2)], 1)
        found, count = gradient.new_zeros(len(self.free), len(self.free)), size * rank
        found[:count, count : count + cross.shape[1]] = cross
        found = found + found.T
        found[:count, :count] = torch.kron(doubled, self.factor_covariance.contiguous())
        return found


class _Derivatives(NamedTuple):
    """Of the total log-likelihood, in the moments."""

    gradient: Tensor
    information: Tensor  # A
    outer: Tensor  # B


@dataclass(frozen=True)
class GaussianRows:
    """One group's rows, of about unit scale and with NaN in gaps, and the saturated fit to them."""

    values: Tensor
    weights: Tensor  # adding up to the sample size
    are_frequencies: bool
    saturated: Gaussian

    def derivatives(self, at: Gaussian) -> _Derivatives:
        """With K a row's precision, zero in its gaps, and u = K (row − mean).

        Its score is u in the means and (u uᵀ − K) / 2 in the covariance.
        """
        size = len(at.mean)
        first, second = torch.triu_indices(size, size)
        count = size + len(first)
        gradient, outer = at.mean.new_zeros(count), at.mean.new_zeros(count, count)
        products = at.mean.new_zeros(len(first), 1 + count)
        for rows in row_slices(len(self.values), 4 * size**2, LARGE_CHUNK_ELEMENTS):
            values, weights = self.values[rows], self.weights[rows]
            examples, pattern = distinct_rows(values.isnan())
            precisions = _padded_precisions(at.covariance, ~values[examples].isnan())
            deviations, halves = (values - at.mean).nan_to_num(), precisions[:, first, second]
            if len(examples) == 1:
                u = deviations @ precisions[0]
            else:
                u = (precisions[pattern] @ deviations[:, :, None])[:, :, 0]
            squares, own = u[:, first] * u[:, second], halves[pattern]
            scores = torch.cat([u, (squares - own) * _multiplicity(size, u)], 1)
            gradient += weights @ scores
            outer += scores.T * (weights if self.are_frequencies else weights.square()) @ scores
            terms = torch.cat([torch.ones_like(u[:, :1]), u, squares - own / 2], 1)
            by_pattern = terms.new_zeros(len(examples), terms.shape[1])
            products += halves.T @ by_pattern.index_add_(0, pattern, terms * weights[:, None])
        return _Derivatives(gradient, _information(products, size), outer)

    def complete_information(self) -> Tensor:
        """What the saturated model's information would be if there were no gaps."""
        size = len(self.saturated.mean)
        first, second = torch.triu_indices(size, size)
        half = self.saturated.covariance.inverse()[first, second]
        terms = torch.cat([half.new_ones(1), half.new_zeros(size), half / 2])
        return self.weights.sum() * _information(half.outer(terms), size)

    def complete_discrepancy(self, model: Gaussian) -> float:
        """The likelihood ratio of complete rows that had the saturated model's moments."""
        ratio = torch.linalg.solve(model.covariance, self.saturated.covariance)
        shift = self.saturated.mean - model.mean
        distance = shift @ torch.linalg.solve(model.covariance, shift)
        return float(self.weights.sum() * (ratio.trace() - ratio.logdet() - len(shift) + distance))

    def independence(self, first_number: int) -> FactorStructure:
        """The baseline model, with its parameters numbered from this one."""
        mean, deviations = column_moments(self.values, self.weights)
        none, free = mean.new_zeros(len(mean), 0), first_number + torch.arange(2 * len(mean))
        moments = Gaussian(mean, deviations.square().diag())
        return FactorStructure(moments, none, none[0], none[:0], free)


def _multiplicity(size: int, like: Tensor) -> Tensor:
    """1/2 for a variance, and 1 for a covariance, which stands twice in the matrix."""
    first, second = torch.triu_indices(size, size)
    return 1 - (first == second).to(like) / 2


def _padded_precisions(covariance: Tensor, is_observed: Tensor) -> Tensor:
    """For each pattern of gaps, the inverse of the observed block, with zeros around it."""
    both = is_observed[:, :, None] & is_observed[:, None]
    padded = torch.where(both, covariance, torch.eye(len(covariance)).to(covariance))
    return torch.linalg.inv(padded) * both


def _information(products: Tensor, size: int) -> Tensor:
    """From Σ w vech(K) [1, u, vech(M)]ᵀ over the rows, where M = u uᵀ − K / 2.

    Moves d of the means and D of the covariance have the information dᵀK d + 2 dᵀK D u + tr(DKDM).
    """
    a, b = torch.triu_indices(size, size)
    place = torch.empty(size, size, dtype=torch.int64)
    place[a, b] = place[b, a] = torch.arange(len(a))
    plain, by_u, by_m = products.split([1, size, len(a)], 1)
    counts = _multiplicity(size, products)
    cross = (by_u[place[:, a], b] + by_u[place[:, b], a]) * counts
    orders = (a, b), (b, a)
    square = sum(by_m[place[i][:, k], place[j][:, m]] for i, j in orders for k, m in orders)
    top = torch.cat([plain[place, 0], cross], 1)
    return torch.cat([top, torch.cat([cross.T, square * counts * counts[:, None]], 1)])


def _inverse(information: Tensor) -> Tensor:
    """On the directions that have any curvature."""
    scale = information.diagonal().abs().clamp_min(1e-300).rsqrt()
    curvatures, axes = torch.linalg.eigh(information * scale.outer(scale))
    axes, is_kept = axes * scale[:, None], curvatures.abs() > _MIN_CURVATURE
    return axes[:, is_kept] / curvatures[is_kept] @ axes[:, is_kept].T


def _selections(structures: Sequence[FactorStructure]) -> list[Tensor]:
    """For each group, the matrix of (its parameters, the free ones) that says which is which."""
    numbers = torch.cat([structure.free for structure in structures]).unique()
    return [(s.free[:, None] == numbers[numbers >= 0]).double() for s in structures]


def _trace(groups: Sequence[GaussianRows], structures: Sequence[FactorStructure]) -> float:
    """tr(A⁻¹B) of a model."""
    parts = []
    for rows, structure, selection in zip(groups, structures, _selections(structures), strict=True):
        gradient, information, outer = rows.derivatives(structure.moments)
        jacobian = structure.jacobian() @ selection
        curvature = selection.T @ structure.curvature(gradient) @ selection
        hessian = jacobian.T @ information @ jacobian - curvature
        parts.append(torch.stack([hessian, jacobian.T @ outer @ jacobian]))
    information, outer = torch.stack(parts).sum(0)
    return float((_inverse(information) * outer).sum())


class _Saturated(NamedTuple):
    information: Tensor
    outer: Tensor
    inflation: Tensor  # A⁻¹B

    @classmethod
    def of(cls, rows: GaussianRows) -> "_Saturated":
        _, information, outer = rows.derivatives(rows.saturated)
        root, failure = torch.linalg.cholesky_ex(information)
        if failure:
            raise UntestableError("the rows do not determine all of the covariances")
        return cls(information, outer, torch.cholesky_solve(outer, root))


def _complete_means(
    groups: Sequence[GaussianRows],
    saturated: Sequence[_Saturated],
    models: Sequence[Sequence[FactorStructure]],
) -> list[float]:
    """For each model, the mean of `complete_discrepancy` if it holds: tr(W P Γ Pᵀ).

    W is the complete information, Γ = A⁻¹BA⁻¹ is the saturated moments' covariance, and
    P = I − Δ (ΔᵀAΔ)⁻¹ ΔᵀA takes them to their residuals under a model whose Jacobian is Δ.
    """
    complete = [rows.complete_information() for rows in groups]
    pairs = list(zip(saturated, complete, strict=True))
    ratios = [torch.linalg.solve(own.information, weight) for own, weight in pairs]
    whole = sum(
        float((own.inflation * x.T).sum()) for own, x in zip(saturated, ratios, strict=True)
    )
    matrices = [
        torch.stack([own.information, own.outer, weight, own.outer @ ratio])
        for (own, weight), ratio in zip(pairs, ratios, strict=True)
    ]
    means = []
    for structures in models:
        jacobians = (
            s.jacobian() @ x for s, x in zip(structures, _selections(structures), strict=True)
        )
        parts = [delta.T @ own @ delta for delta, own in zip(jacobians, matrices, strict=True)]
        information, outer, weight, mixed = torch.stack(parts).sum(0)
        inverse = _inverse(information)
        fitted = (outer @ inverse @ weight @ inverse).trace() - 2 * (mixed * inverse).sum()
        means.append(whole + float(fitted))
    return means


def robust_tests(
    plain: ExactFitTest, groups: Sequence[GaussianRows], structures: Sequence[FactorStructure]
) -> tuple[ExactFitTest, ExactFitTest]:
    """The scaled form of a likelihood ratio, and the test that gives the robust indices.

    They are the same unless there are gaps.
    """
    saturated = [_Saturated.of(rows) for rows in groups]
    width = 2 * max(len(rows.saturated.mean) for rows in groups)
    baselines = [rows.independence(width * number) for number, rows in enumerate(groups)]
    whole = sum(float(own.inflation.trace()) for own in saturated)

    def scaled(statistics: Sequence[float], means: Sequence[float]) -> ExactFitTest:
        if not min(means) > 0:
            raise UntestableError("its scaling factor is not positive")
        factor, baseline = means[0] / plain.df, statistics[1] - means[1]
        return ExactFitTest(statistics[0] / factor, plain.df, factor, baseline, plain.baseline_df)

    models = structures, baselines
    ratios = plain.statistic, plain.baseline_noncentrality + plain.baseline_df
    test = scaled(ratios, [whole - _trace(groups, model) for model in models])
    if not any(rows.values.isnan().any() for rows in groups):
        return test, test
    discrepancies = [
        sum(rows.complete_discrepancy(own.moments) for rows, own in zip(groups, model, strict=True))
        for model in models
    ]
    return test, scaled(discrepancies, _complete_means(groups, saturated, models))


def robust_operations(groups: Sequence[GaussianRows]) -> float:
    """Roughly, the multiplications that `robust_tests` takes."""
    total = 0.0
    for rows in groups:
        n_rows, size = rows.values.shape
        count = size * (size + 3) / 2
        total += 3 * n_rows * count * (count + 300) * (1 + bool(rows.values.isnan().any()))
        total += 4 * count**3
    return total
