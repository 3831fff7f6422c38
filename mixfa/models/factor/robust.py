"""The Gaussian likelihood ratio, made robust to heavy tails and missing cells (lavaan's MLR).

Let A be a model's observed information and B the sum of the outer products of its rows' scores.
Then tr(A⁻¹B) is the number of parameters if the rows are Gaussian, and more if their tails are
heavy. The likelihood ratio T against the saturated model has the mean c · df, where

    c = (tr(A⁻¹B) of the saturated model − tr(A⁻¹B) of the tested model) / df.

So T / c is referred to χ²(df) (Yuan and Bentler, 2000, in the form of Asparouhov and Muthén, 2005).

Missing cells lower the noncentrality of T, which would make RMSEA and CFI look too good. With
missing cells, these indices therefore use the discrepancy between the two models' moments, as if
the table were complete, minus its mean under the tested model (FIML-C, version 3, of Zhang and
Savalei, 2023).

Derivatives are first taken with respect to the *moments*, which are the p means followed by the
p (p + 1) / 2 covariances of the upper triangle. The chain rule then gives those with respect to a
model's parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.heads.summaries import column_moments
from mixfa.models.factor.fit_indices import ExactFitTest, UntestableError
from mixfa.models.factor.likelihood_ratio import Gaussian
from mixfa.models.factor.paths import (
    COVARIANCE,
    INTERCEPT,
    PathMoments,
    Paths,
    PathStructure,
)
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS, map_rows, row_slices
from mixfa.utils.distinct import distinct_rows
from mixfa.utils.progress import phase, tracked

# Eigenvalues of the information below this, relative to its diagonal, count as zero. Rotations of
# the factors have such eigenvalues.
_MIN_CURVATURE = 1e-7


class Derivatives(NamedTuple):
    """Derivatives of the total log-likelihood, in the moments or in a model's parameters."""

    gradient: Tensor
    information: Tensor  # A
    outer: Tensor  # B


@dataclass(frozen=True)
class GaussianRows:
    """One group's rows, and the saturated model fitted to them.

    ``values`` is (rows, columns), of about unit scale and with NaN in missing cells. The last
    ``n_covariates`` columns are conditioned on, so the baseline model lets them covary.
    """

    values: Tensor
    weights: Tensor  # (rows,): the row weights, which sum to the sample size
    are_frequencies: bool
    saturated: Gaussian
    clusters: Tensor | None = None  # (rows,), numbered from 0; only clusters are independent
    n_covariates: int = 0
    has_means: bool = True  # if not, the scores of the means are left out of B, as in lavaan

    def derivatives(self, at: Gaussian) -> Derivatives:
        """Return the gradient, the observed information A and the scores' outer products B.

        Let K be the inverse covariance of a row's observed cells, padded with zeros for its missing
        cells, and let u = K (row − mean). The row's score is u for the means, and (u uᵀ − K) / 2
        for the covariance matrix. The scores of a cluster are added up before their product, which
        is then multiplied by G / (G − 1) for G clusters.
        """
        size = len(at.mean)
        first, second = torch.triu_indices(size, size)
        count = size + len(first)
        gradient, outer = at.mean.new_zeros(count), at.mean.new_zeros(count, count)
        products = at.mean.new_zeros(len(first), 1 + count)
        totals = outer.new_zeros(
            0 if self.clusters is None else int(self.clusters.max()) + 1, count
        )
        for rows in tracked(row_slices(len(self.values), 4 * size**2, LARGE_CHUNK_ELEMENTS)):
            values, row_weight = self.values[rows], self.weights[rows]
            examples, pattern = distinct_rows(values.isnan())
            precisions = _padded_precisions(at.covariance, ~values[examples].isnan())
            deviations, vech = (values - at.mean).nan_to_num(), precisions[:, first, second]
            if len(examples) == 1:
                u = deviations @ precisions[0]
            else:
                u = (precisions[pattern] @ deviations[:, :, None])[:, :, 0]
            squares, row_vech = u[:, first] * u[:, second], vech[pattern]
            scores = torch.cat([u, (squares - row_vech) * _multiplicity(size, u)], 1)
            gradient += row_weight @ scores
            scores[:, :size] *= self.has_means
            if self.clusters is None:
                outer.addmm_(scores.T * row_weight ** (1 if self.are_frequencies else 2), scores)
            else:
                totals.index_add_(0, self.clusters[rows], scores * row_weight[:, None])
            terms = torch.cat([torch.ones_like(u[:, :1]), u, squares - row_vech / 2], 1)
            by_pattern = terms.new_zeros(len(examples), terms.shape[1])
            products.addmm_(vech.T, by_pattern.index_add_(0, pattern, terms * row_weight[:, None]))
        if self.clusters is not None:
            outer = totals.T @ totals * len(totals) / (len(totals) - 1)
        return Derivatives(gradient, _information(products, size), outer)

    def expected_information(self, at: Gaussian, is_complete: bool = False) -> Tensor:
        """Return the Fisher information given the rows' gaps, or as if they had none."""
        size, is_observed = len(at.mean), ~self.values.isnan() | is_complete
        (first, second), (examples, pattern) = (
            torch.triu_indices(size, size),
            distinct_rows(is_observed),
        )
        counts = self.weights.new_zeros(len(examples)).index_add_(0, pattern, self.weights)
        products = counts.new_zeros(len(first), 1 + size + len(first))
        for rows in tracked(row_slices(len(examples), 4 * size**2, LARGE_CHUNK_ELEMENTS)):
            half = _padded_precisions(at.covariance, is_observed[examples[rows]])[:, first, second]
            terms = [half.new_ones(len(half), 1), half.new_zeros(len(half), size), half / 2]
            products.addmm_(half.T * counts[rows], torch.cat(terms, 1))
        return _information(products, size)

    def complete_discrepancy(self, model: Gaussian) -> float:
        """Return the likelihood ratio for complete rows with the saturated model's moments."""
        ratio = torch.linalg.solve(model.covariance, self.saturated.covariance)
        shift = self.saturated.mean - model.mean
        distance = shift @ torch.linalg.solve(model.covariance, shift)
        return float(self.weights.sum() * (ratio.trace() - ratio.logdet() - len(shift) + distance))

    def independence(self) -> PathStructure:
        """Return the baseline model of independent columns, which shares nothing between groups."""
        mean, deviations = column_moments(self.values, self.weights)
        columns, covariance = torch.arange(len(mean)), deviations.square().diag()
        is_covariate = columns >= len(mean) - self.n_covariates
        is_free = is_covariate.outer(is_covariate)
        mean = torch.where(is_covariate, self.saturated.mean, mean)
        covariance = torch.where(is_free, self.saturated.covariance, covariance)
        lhs, rhs = is_free.fill_diagonal_(True).tril().nonzero().T
        matrix = torch.tensor([INTERCEPT] * len(mean) + [COVARIANCE] * len(lhs))
        paths = Paths(matrix, torch.cat([columns, lhs]), torch.cat([0 * columns, rhs]))
        variables = PathMoments(torch.eye(len(mean)).to(mean), mean, covariance)
        return PathStructure(variables, columns, paths, torch.eye(len(matrix)).to(mean))


def _multiplicity(size: int, like: Tensor) -> Tensor:
    """Return 1/2 for each variance and 1 for each covariance, which occurs twice in the matrix."""
    first, second = torch.triu_indices(size, size)
    return 1 - (first == second).to(like) / 2


def _padded_precisions(covariance: Tensor, is_observed: Tensor) -> Tensor:
    """Invert the observed block of ``covariance`` for each pattern, and pad it with zeros.

    ``is_observed`` is (patterns, columns), and the result is (patterns, columns, columns).
    """
    both = is_observed[:, :, None] & is_observed[:, None]
    padded = torch.where(both, covariance, torch.eye(len(covariance)).to(covariance))
    return torch.linalg.inv(padded) * both


def _information(products: Tensor, size: int) -> Tensor:
    """Assemble the (moments, moments) observed information from sums over the rows.

    With K and u as in `GaussianRows.derivatives`, M = u uᵀ − K / 2 and row weights w, ``products``
    is Σ w vech(K) [1, u, vech(M)]ᵀ. For a change d in the means and D in the covariance, a row's
    information is the quadratic form dᵀK d + 2 dᵀK D u + tr(D K D M).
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
    """Return a generalised inverse that ignores the directions without curvature."""
    scale = information.diagonal().abs().clamp_min(1e-300).rsqrt()
    curvatures, axes = torch.linalg.eigh(information * scale.outer(scale))
    axes, is_kept = axes * scale[:, None], curvatures.abs() > _MIN_CURVATURE
    return axes[:, is_kept] / curvatures[is_kept] @ axes[:, is_kept].T


def _by_columns(function: Callable[[Tensor], Tensor], matrix: Tensor) -> Tensor:
    """Apply a function to a few columns at a time, so that Ctrl-C can stop a large product."""
    return map_rows(lambda part: function(part.T), matrix.T, len(matrix), dim=1)


def _on_own_parameters(structure: PathStructure) -> tuple[PathStructure, Tensor]:
    """Leave out the free parameters that belong to other groups, and list those that remain."""
    (own,) = structure.selection.any(0).nonzero(as_tuple=True)
    return replace(structure, selection=structure.selection[:, own]), own


def parameter_derivatives(
    groups: Sequence[GaussianRows], structures: Sequence[PathStructure]
) -> Derivatives:
    """Return the derivatives in the free parameters, with one of ``structures`` in each group."""
    like = structures[0].selection[0]
    total = Derivatives(torch.zeros_like(like), *like.new_zeros(2, len(like), len(like)))
    for rows, (structure, own) in zip(groups, map(_on_own_parameters, structures), strict=True):
        gradient, information, outer = rows.derivatives(structure.moments)
        jacobian = structure.jacobian()
        hessian = jacobian.T @ information @ jacobian - structure.curvature(gradient)
        total.gradient[own] += gradient @ jacobian
        total.information[own[:, None], own] += hessian
        total.outer[own[:, None], own] += jacobian.T @ outer @ jacobian
    return total


def _trace(groups: Sequence[GaussianRows], structures: Sequence[PathStructure]) -> float:
    """Return tr(A⁻¹B) for the model that has one of ``structures`` in each group."""
    _, information, outer = parameter_derivatives(groups, structures)
    return float((_inverse(information) * outer).sum())


def _solved(root: Tensor, matrix: Tensor) -> Tensor:
    return _by_columns(lambda part: torch.cholesky_solve(part, root), matrix)


class _Saturated(NamedTuple):
    """The matrices A and B of one group's saturated model."""

    information: Tensor
    outer: Tensor
    root: Tensor  # the Cholesky factor of A
    inflation: Tensor  # A⁻¹B

    @classmethod
    def of(cls, rows: GaussianRows) -> "_Saturated":
        _, information, outer = rows.derivatives(rows.saturated)
        root, failure = torch.linalg.cholesky_ex(information)
        if failure:
            raise UntestableError("the rows do not determine all of the covariances")
        return cls(information, outer, root, _solved(root, outer))


def _complete_means(
    groups: Sequence[GaussianRows],
    saturated: Sequence[_Saturated],
    structures: Sequence[PathStructure],
    baselines: Sequence[PathStructure],
) -> list[float]:
    """Return the mean of `complete_discrepancy` under the model and the baseline: tr(W P Γ Pᵀ).

    W is the complete-data information, and Γ = A⁻¹BA⁻¹ is the sampling covariance of the saturated
    moments. P = I − Δ (ΔᵀAΔ)⁻¹ ΔᵀA maps those moments to their residuals under a model whose
    Jacobian is Δ.
    """

    def change_by_fitting(sandwiched: Tensor) -> float:
        information, outer, weight, mixed = sandwiched
        inverse = _inverse(information)
        return float((outer @ inverse * (inverse @ weight)).sum() - 2 * (mixed * inverse).sum())

    count = structures[0].selection.shape[1]
    whole, of_baseline, of_model = 0.0, 0.0, groups[0].values.new_zeros(4, count, count)
    for rows, fit, structure, baseline in zip(
        groups, saturated, structures, baselines, strict=True
    ):
        weight = rows.expected_information(rows.saturated, is_complete=True)
        ratio, (structure, own) = _solved(fit.root, weight), _on_own_parameters(structure)
        whole += float((fit.inflation * ratio.T).sum())
        parts = []
        for delta in structure.jacobian(), baseline.jacobian():
            a, b, w = (delta.T @ x for x in (fit.information, fit.outer, weight))
            parts.append(torch.stack([a, b, w, b @ ratio]) @ delta)
        of_model[:, own[:, None], own] += parts[0]
        of_baseline += change_by_fitting(parts[1])
    return [whole + change_by_fitting(of_model), whole + of_baseline]


@phase("computing the robust test")
def robust_tests(
    plain: ExactFitTest, groups: Sequence[GaussianRows], structures: Sequence[PathStructure]
) -> tuple[ExactFitTest, ExactFitTest]:
    """Return the scaled form of the likelihood ratio ``plain``, and the test for RMSEA and CFI.

    The two are the same unless cells are missing.
    """
    saturated = [_Saturated.of(rows) for rows in groups]
    baselines = [rows.independence() for rows in groups]
    whole = sum(float(fit.inflation.trace()) for fit in saturated)

    def scaled(statistics: Sequence[float], means: Sequence[float]) -> ExactFitTest:
        if not means[0] > 0:
            raise UntestableError("its scaling factor is not positive")
        # The baseline's mean is a noisy estimate that may be negative, and is small beside its χ².
        factor, baseline = means[0] / plain.df, statistics[1] - max(means[1], 0.0)
        return ExactFitTest(statistics[0] / factor, plain.df, factor, baseline, plain.baseline_df)

    models = structures, baselines
    ratios = plain.statistic, plain.baseline_noncentrality + plain.baseline_df
    of_baseline = sum(_trace([rows], [x]) for rows, x in zip(groups, baselines, strict=True))
    test = scaled(ratios, [whole - _trace(groups, structures), whole - of_baseline])
    if not any(rows.values.isnan().any() for rows in groups):
        return test, test
    discrepancies = [
        sum(rows.complete_discrepancy(fit.moments) for rows, fit in zip(groups, model, strict=True))
        for model in models
    ]
    return test, scaled(discrepancies, _complete_means(groups, saturated, *models))


def robust_operations(groups: Sequence[GaussianRows], n_parameters: int = 0) -> float:
    """Estimate the number of multiplications that `robust_tests` needs."""
    total = 2.0 * n_parameters**3
    for rows in groups:
        n_rows, size = rows.values.shape
        count = size * (size + 3) / 2
        total += 3 * n_rows * count * (count + 300) * (1 + bool(rows.values.isnan().any()))
        total += 4 * count**3
    return total
