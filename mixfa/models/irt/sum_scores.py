"""The S-X² test of each item, which compares its answers with the model's at each sum score.

Given a row's sum score, the model's probability of each answer needs no estimate of the row's
factors. A row with gaps has the sum of the items that it answered, and probabilities that are exact
for that set of items. It joins the table at the sum that it would be expected to have on all items.
So complete rows give the usual table, and booklets are pooled into one.

References: Orlando and Thissen (2000), Applied Psychological Measurement 24; Kang and Chen (2008),
Journal of Educational Measurement 45.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.rules import prior_rule
from mixfa.models.classical.table import Kind
from mixfa.models.irt.collapsing import collapsed
from mixfa.models.irt.items import Items, rows_by_group
from mixfa.models.irt.population import Population
from mixfa.utils.chunks import row_slices
from mixfa.utils.distinct import distinct_rows
from mixfa.utils.progress import phase, tracked

_MIN_PROBABILITY = 1e-11  # of a sum score, below which the Fourier series has too few digits


class GivenSum(NamedTuple):
    """What the model says about rows that have given sum scores on given sets of items."""

    probability: Tensor  # (rows,): of that sum score
    levels: Tensor  # (rows, levels): P(level | sum score), or 0 for an item that is not in the set
    remainder: Tensor  # (rows,): the expected sum of the items that are not in the set


def given_sums(
    items: Items, masses: Tensor, probabilities: Tensor, is_answered: Tensor, sums: Tensor
) -> GivenSum:
    """Condition on each row's sum score, by the discrete Fourier transform.

    Given the factors, the sum's characteristic function is Φ = Π_j φ_j over the answered items,
    where φ_j(ω) = Σ_k P_jk exp(iωk). Over W equally spaced frequencies,

        P(sum = s, y_j = k) = 1/W Σ_ω E[Φ P_jk / φ_j] exp(iω(k − s)).

    That is the result of Lord and Wingersky's recursion without item j, but one product of matrices
    gives it for all items and all sets of items.

    Parameters
    ----------
    items : Items
    masses : Tensor of shape (nodes,)
    probabilities : Tensor of shape (nodes, levels)
    is_answered : Tensor of shape (rows, items)
        Booleans.
    sums : Tensor of shape (rows,)
    """
    examples, pattern = distinct_rows(is_answered.long())
    patterns = is_answered[examples].to(masses.dtype)
    # An odd number of frequencies avoids π, at which φ_j is zero if a binary item has even odds.
    count = int((patterns @ (items.n_levels - 1).to(patterns)).max() + 1) | 1
    remainders = (1 - patterns) @ items.totals(probabilities * items.score).T
    totals = masses.new_zeros(len(sums), len(items.item) + 2)
    for number in tracked(range(count // 2 + 1)):
        turn = 2j * math.pi * number / count
        terms = probabilities * (turn * items.score).exp()
        each = items.totals(terms)
        sizes = (patterns @ each.abs().clamp_min(1e-300).log().T).exp() * masses
        product = torch.polar(sizes, patterns @ each.angle().T)
        parts = [product @ (terms / each[:, items.item]), product.sum(1, keepdim=True)]
        series = torch.cat([*parts, (product * remainders).sum(1, keepdim=True)], 1)
        # The other half of the frequencies gives the complex conjugates.
        totals += (
            (2 if number else 1) / count * (series[pattern] * (-turn * sums[:, None]).exp()).real
        )
    levels = (totals[:, :-2] / totals[:, [-2]]).clamp_min(0.0) * is_answered[:, items.item]
    return GivenSum(totals[:, -2], levels, totals[:, -1] / totals[:, -2])


def sum_score_tables(group: GroupModel, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Count the observed and the expected answers, each with shape (sum scores, levels).

    Rows whose sum score determines their answers are left out.
    """
    items, population = Items.of(group), Population.of(group, values, weights)
    masses, probabilities = population.masses(group), population.probabilities(group)
    scores = values[:, items.columns]
    is_answered, sums = ~scores.isnan(), scores.nansum(1)
    highest = (is_answered * (items.n_levels - 1)).sum(1)
    (rows,) = ((sums > 0) & (sums < highest) & (is_answered.sum(1) > 1)).nonzero(as_tuple=True)
    observed, expected = values.new_zeros(2, len(items.item), len(items.item))
    if not len(rows):
        return observed, expected

    # Rows with the same items and sum have the same probabilities. They come sorted by their items.
    examples, kind = distinct_rows(torch.cat([is_answered, sums[:, None]], 1)[rows].long())
    examples, lines = rows[examples], torch.zeros_like(examples)
    frequencies = weights.new_zeros(len(examples)).index_add_(0, kind, weights[rows])
    is_possible, is_in_group = torch.ones_like(lines, dtype=torch.bool), is_answered.any(0)
    probabilities = torch.where(is_in_group[items.item], probabilities, items.score == 0)
    for chunk in tracked(row_slices(len(examples), len(masses) + len(items.item))):
        at = examples[chunk]
        found = given_sums(items, masses, probabilities, is_answered[at], sums[at])
        is_possible[chunk] = is_kept = found.probability > _MIN_PROBABILITY
        lines[chunk] = (sums[at] + found.remainder).where(is_kept, 0.0).round().long()
        counts = frequencies[chunk, None] * found.levels
        expected.index_add_(0, lines[chunk][is_kept], counts[is_kept])
    for chunk in row_slices(len(rows), len(items.item)):
        at, counted = rows[chunk], is_possible[kind[chunk]]
        answers = items.indicators(values[at]) * (weights[at] * counted)[:, None]
        observed.index_add_(0, lines[kind[chunk]], answers)
    n_scores = int((items.n_levels - 1)[is_in_group].sum()) + 1
    return observed[:n_scores], expected[:n_scores]


@phase("computing S-X²")
@torch.no_grad()
def s_x2(model: NormalFactorModel, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Compute each item's S-X² and its degrees of freedom, added up over the groups.

    The weights must be frequencies. The statistic is NaN where no degrees of freedom are left.
    """
    items = Items.of(model)
    statistics, df = values.new_zeros(len(items)), -_n_parameters(model, items)
    for number, rows in rows_by_group(model, values):
        tables = sum_score_tables(model.groups[number], values[rows], weights[rows])
        by_item = (table.split(items.n_levels.tolist(), 1) for table in tables)
        for item, pair in enumerate(zip(*by_item, strict=True)):
            observed, expected = collapsed(torch.stack(pair, 2).numpy()).transpose(2, 0, 1)
            is_cell = expected > 0
            statistics[item] += ((observed - expected)[is_cell] ** 2 / expected[is_cell]).sum()
            df[item] += int(is_cell.sum()) - len(expected)
    return statistics.masked_fill(df <= 0, torch.nan), df.clamp_min(0)


def s_x2_seconds(model: NormalFactorModel, values: Tensor) -> float:
    """Estimate the time of `s_x2`. It counts operations, so the same rows give the same time."""
    items, n_nodes, seconds = Items.of(model), len(prior_rule(model.n_components)), 0.0
    n_levels = len(items.item)
    for _, rows in rows_by_group(model, values):
        n_patterns = len(distinct_rows(values[rows][:, items.columns].isnan().long())[0])
        by_node = 3e-8 * n_levels + n_patterns * (5e-8 + 4e-10 * n_levels)
        seconds += 1e-3 * len(items) + (n_levels - len(items)) / 2 * (3e-4 + n_nodes * by_node)
    return seconds


def _n_parameters(model: NormalFactorModel, items: Items) -> Tensor:
    """Count each item's free parameters, with the first group's free means and variances."""
    free, table = model.free_parameters(), model.table
    is_free = free.source < free.count
    n_common = int((is_free[0] & table.of_kind(Kind.FACTOR_MEAN, Kind.FACTOR_VARIANCE)).sum())
    numbers = (free.source[is_free & (table.column == column)] for column in items.columns)
    return torch.tensor([len(each.unique()) + n_common for each in numbers])
