"""Weighted sums of ``Posterior.log_evidence``, with their gradient, compiled.

Let r be a row's standardised residuals, Λ the loadings of its observed continuous columns, W the
inverse of the Cholesky factor of I + ΛᵀΛ, and h = Λᵀr + Σ g over its observed levels. A state s of
its missing discrete cells has the logit b_s, the vector g_s and the point u_s = W(h + g_s). Then

    log evidence = log|W| − ½‖r‖² − ½ log|2πΨ| + Σ b + log Σ_s exp(b_s + ½‖u_s‖²).

Given s the factors are z ~ N(Wᵀu_s, WᵀW), and by Fisher's identity the gradient is a posterior
mean: E[1(level)] in a logit, E[1(level) z] in a level's vector, and E[(r_j − λ_j·z) z] in λ_j.
"""

import math

from mixfa.models.conjugate.fused.arrays import Moments, Parameters, RowBlock, StateRoom, Workspace
from mixfa.models.conjugate.fused.states import add_whitened, sum_states, unwhiten
from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.loops import add_scaled, dot

_LOG_2PI = math.log(2 * math.pi)


@inlined
def _of_start(by_start: Parameters, start: int) -> Parameters:
    return Parameters(
        by_start.loadings[start],
        by_start.location[start],
        by_start.log_noise_variance[start],
        by_start.logits[start],
        by_start.vectors[start],
    )


@inlined
def _set_precision(parameters: Parameters, work: Workspace) -> None:
    for column in range(len(work.precision)):
        work.precision[column] = math.exp(-0.5 * parameters.log_noise_variance[column])


@borrowing
def _begin_run(parameters: Parameters, observed: Array, work: Workspace) -> float:
    """Set W for these continuous columns, and return log|W| − ½ log|2πΨ|."""
    whitening, factor, total = work.whitening, work.product, 0.0
    for column in range(len(observed)):
        total -= 0.5 * observed[column] * (parameters.log_noise_variance[column] + _LOG_2PI)
    for i in range(len(whitening)):
        for column in range(len(observed)):
            work.spare[column] = observed[column] * parameters.loadings[i, column]
        for j in range(i + 1):
            rest = (i == j) + dot(parameters.loadings[j], work.spare)
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            factor[i, j] = rest * whitening[j, j] if j < i else math.sqrt(rest)
        whitening[i, i] = 1 / factor[i, i]
        total -= math.log(factor[i, i])
        for j in range(i):
            rest = 0.0
            for k in range(j, i):
                rest -= factor[i, k] * whitening[k, j]
            whitening[i, j] = rest * whitening[i, i]
        for j in range(len(whitening)):
            work.second[i, j] = 0.0
    return total


@borrowing
def _end_run(
    parameters: Parameters, observed: Array, mass: float, work: Workspace, gradient: Parameters
) -> None:
    """Add the gradient's terms that all rows of a run share. ``mass`` is their total weight.

    These are −E[zzᵀ] λ_j = −Wᵀ(I + E[uuᵀ])W λ_j in the loadings, and −½ in each log variance.
    """
    rank = len(work.whitening)
    for i in range(rank):
        work.second[i, i] += mass
        unwhiten(work.whitening, work.second[i], work.product[i])
    for i in range(rank):
        for column in range(len(observed)):
            work.spare[column] = 0.0
        for j in range(rank):
            moment = 0.0
            for k in range(i, rank):
                moment += work.whitening[k, i] * work.product[k, j]
            add_scaled(work.spare, moment, parameters.loadings[j])
        for column in range(len(observed)):
            gradient.loadings[i, column] -= observed[column] * work.spare[column]
    add_scaled(gradient.log_noise_variance, -0.5 * mass, observed)


@inlined
def _read_continuous(
    parameters: Parameters, cells: Array, observed: Array, work: Workspace
) -> float:
    """Set r, and h = Λᵀr, and return −½‖r‖²."""
    total = 0.0
    for column in range(len(cells)):
        deviation = observed[column] * (cells[column] - parameters.location[column])
        work.residuals[column] = deviation * work.precision[column]
        total -= 0.5 * work.residuals[column] ** 2
    for factor in range(len(work.information)):
        work.information[factor] = dot(parameters.loadings[factor], work.residuals)
    return total


@inlined
def _add_continuous_gradient(
    parameters: Parameters, observed: Array, weight: float, work: Workspace, gradient: Parameters
) -> None:
    """Add one row's terms of the continuous columns' gradient, given E[z] in ``work.mean``."""
    for column in range(len(observed)):
        work.spare[column] = work.residuals[column]
    for factor in range(len(work.mean)):
        mean = work.mean[factor]
        for column in range(len(observed)):
            work.spare[column] -= mean * parameters.loadings[factor, column]
            gradient.loadings[factor, column] += weight * mean * work.residuals[column]
    for column in range(len(observed)):
        error = weight * observed[column] * work.spare[column]
        gradient.location[column] += error * work.precision[column]
        gradient.log_noise_variance[column] += 0.5 * error * work.residuals[column]


@borrowing
def add_rows(
    block: RowBlock,
    sample_weight: Array,
    by_start: Parameters,
    work: Workspace,
    room: StateRoom,
    totals: Array,
    gradients: Parameters,
) -> None:
    """Add Σ weight · log evidence to ``totals``, and its gradient to ``gradients``.

    ``sample_weight`` is (1 or starts, rows).
    """
    for start in range(len(totals)):
        parameters, gradient = _of_start(by_start, start), _of_start(gradients, start)
        weight_of = sample_weight[start % len(sample_weight)]
        _set_precision(parameters, work)
        for run in range(len(block.observed)):
            observed, mass = block.observed[run], 0.0
            constant = _begin_run(parameters, observed, work)
            for row in range(block.run_bounds[run], block.run_bounds[run + 1]):
                weight, levels = weight_of[row], block.levels[row]
                if weight == 0:  # true of about a third of the rows in a bootstrap sample
                    continue
                value = constant + _read_continuous(parameters, block.standard[row], observed, work)
                for level in levels:
                    if level >= 0:
                        value += parameters.logits[level]
                        for factor in range(len(work.information)):
                            work.information[factor] += parameters.vectors[level, factor]
                value += sum_states(parameters, levels, weight, work, room, gradient)
                for level in levels:
                    if level >= 0:
                        gradient.logits[level] += weight
                        for factor in range(len(work.mean)):
                            gradient.vectors[level, factor] += weight * work.mean[factor]
                _add_continuous_gradient(parameters, observed, weight, work, gradient)
                totals[start] += weight * value
                mass += weight
            _end_run(parameters, observed, mass, work, gradient)


@borrowing
def add_complete_rows(
    moments: Moments,
    observed: Array,
    by_start: Parameters,
    work: Workspace,
    slopes: Array,
    totals: Array,
    gradients: Parameters,
) -> None:
    """Add ``CompleteRows.log_evidence`` to ``totals``, and its gradient to ``gradients``.

    That is the evidence of the mean row, plus ½ tr(A Cov(e) Aᵀ) − ½ Σ_j Var(r_j), as u = Ae + const
    for the entries e. ``observed`` is all ones, and ``slopes`` is scratch space for A and A Cov(e),
    of shape (2, factors, entries).
    """
    rank, count = len(work.mean), len(observed)
    slope, spread = slopes[0], slopes[1]
    for start in range(len(totals)):
        parameters, gradient = _of_start(by_start, start), _of_start(gradients, start)
        index = start % len(moments.weight)
        weight, covariance = moments.weight[index], moments.covariance[index]
        proportions = moments.level_proportions[index]
        _set_precision(parameters, work)
        value = _begin_run(parameters, observed, work)
        value += _read_continuous(parameters, moments.continuous_mean[index], observed, work)
        for level in range(len(proportions)):
            value += proportions[level] * parameters.logits[level]
            add_scaled(work.information, proportions[level], parameters.vectors[level])

        for i in range(rank):
            work.point[i] = 0.0
            for entry in range(len(covariance)):
                slope[i, entry] = 0.0
            for j in range(i + 1):
                add_scaled(slope[i], work.whitening[i, j], parameters.loadings[j])
            for column in range(count):
                slope[i, column] *= work.precision[column]
        add_whitened(work.point, work.whitening, work.information)
        for entry in range(len(covariance)):
            for i in range(rank):
                spread[i, entry] = dot(covariance[entry], slope[i])
        for i in range(rank):
            for j in range(rank):
                moment = work.point[i] * work.point[j] + dot(slope[i], spread[j])
                work.second[i, j] = weight * moment
                value += 0.5 * moment * (i == j)

        unwhiten(work.whitening, work.point, work.mean)
        for level in range(len(proportions)):
            gradient.logits[level] += weight * proportions[level]
            add_scaled(gradient.vectors[level], weight * proportions[level], work.mean)
        _add_continuous_gradient(parameters, observed, weight, work, gradient)
        for column in range(count):
            variance, explained = covariance[column, column] * work.precision[column] ** 2, 0.0
            for i in range(rank):
                explained += slope[i, column] * spread[i, column]
                spread[i, column] *= work.precision[column]
            value -= 0.5 * variance
            gradient.log_noise_variance[column] += 0.5 * weight * (variance - explained)
        for i in range(rank):
            for j in range(i + 1):
                add_scaled(gradient.loadings[j], weight * work.whitening[i, j], spread[i])
        _end_run(parameters, observed, weight, work, gradient)
        totals[start] += weight * value
