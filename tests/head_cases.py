"""Every head, with cells of the kinds that it is for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from mixfa import heads
from mixfa.heads.guessing import ThreeParameterHead
from mixfa.heads.link import LogisticLinkHead, ProbitLinkHead
from mixfa.heads.logarithmic import LinearPositiveHead

N = 400


def real(rng):
    return [rng.normal(50, 7, N), 1e-4 * rng.standard_t(3, N)]


def positive(rng):
    return [rng.lognormal(8, 1.5, N), rng.gamma(2, 3, N) * (rng.random(N) > 0.3)]


def counts(rng):
    return [rng.negative_binomial(1, 0.4, N), rng.poisson(60, N)]


def left_skewed(rng):
    """With zeros, so that a logarithm is shifted as far as it can be."""
    return [rng.binomial(3, 0.7, N), rng.binomial(2, 0.6, N)]


def large_counts(rng):
    return [rng.poisson(rng.lognormal(11, 1, N)), rng.poisson(2e5, N)]


def heaped(rng):
    """Whole hours with heaps; tenths with two modes; and two values that recur, off any grid."""
    hours = np.where(rng.random(N) < 0.5, 40, rng.normal(35, 12, N).round())
    tenths = rng.normal(rng.choice([-3, 3], N), 0.7).round(1)
    return [hours, tenths, np.choose(rng.choice(3, N), [rng.beta(2, 3, N), 0.3, 1.0])]


def fine_grid(rng):
    return [rng.normal(0, 3000, N).round(), rng.lognormal(10, 1, N).round()]


def positive_grid(rng):
    return [rng.integers(1, 9, N), 0.5 * rng.poisson(1.5, N), 0.7 + rng.poisson(1.0, N)]


def levels(sizes, rng):
    return [rng.choice(size, N, p=rng.dirichlet([2] * size)) for size in sizes]


def words(rng):
    return list(rng.poisson(rng.gamma(3, 20, (N, 1)) * [0.7, 0.25, 0.05]).T)


def directions(rng):
    vectors = rng.normal([2, 0, -1], 1, (N, 3))
    return list((vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).T)


@dataclass
class HeadCase:
    name: str
    head: Callable
    cells: Callable
    sizes: tuple = ()  # of levels or trials
    support: str = ""  # "continuous", "counts", "levels", "words" or "sphere"

    def __str__(self):
        return self.name

    def values(self):
        """Numbers that float32 holds exactly, so that both precisions see the same cells."""
        rng = np.random.default_rng(0)
        values = torch.tensor(np.stack(self.cells(rng), 1), dtype=torch.float32)
        return values.masked_fill(torch.tensor(rng.random(values.shape) < 0.1), torch.nan)

    def calibrated(self, dtype):
        values = self.values().to(dtype)
        columns = range(values.shape[1])
        head = (self.head(columns, self.sizes) if self.sizes else self.head(columns)).to(dtype)
        head.calibrate(values, torch.ones(len(values), dtype=dtype))
        return head, values


def _of_numbers(head, cells, support="continuous", **options):
    name = "-".join([head.__name__, cells.__name__, *map(str, options.values())])
    return HeadCase(name, partial(head, **options), cells, (), support)


def _of_levels(head, sizes=(5, 3, 5, 2)):
    return HeadCase(head.__name__, head, partial(levels, sizes), sizes, "levels")


HEAD_CASES = [
    _of_numbers(heads.RealHead, real),
    _of_numbers(heads.StudentHead, real),
    _of_numbers(heads.WarpedHead, real),
    _of_numbers(heads.WarpedHead, positive, kind="positive", transform="log1p"),
    _of_numbers(heads.WarpedHead, counts, "counts", kind="count", transform="identity"),
    _of_numbers(heads.PositiveHead, positive),
    _of_numbers(heads.CountHead, left_skewed, "counts"),
    _of_numbers(LinearPositiveHead, positive),
    _of_numbers(heads.ExponentialHead, positive),
    *(
        _of_numbers(head, cells, "counts")
        for head in (heads.CountHead, heads.PoissonHead, heads.NegativeBinomialHead)
        for cells in (counts, large_counts)
    ),
    *(
        case
        for head in (heads.QuantileHead, heads.FlexibleHead)
        for case in (
            _of_numbers(head, real),
            _of_numbers(head, heaped),
            _of_numbers(head, fine_grid),
            _of_numbers(head, positive, kind="positive"),
            _of_numbers(head, counts, "counts", kind="count"),
            _of_numbers(head, large_counts, "counts", kind="count"),
        )
    ),
    _of_numbers(heads.FlexibleHead, positive_grid, kind="positive"),
    _of_levels(heads.BinaryHead, (2, 2)),
    _of_levels(heads.OrdinalHead),
    _of_levels(heads.GradedHead),
    _of_levels(heads.GradedProbitHead),
    _of_levels(ThreeParameterHead, [2, 2]),
    _of_levels(heads.ProbitHead),
    _of_levels(heads.CategoricalHead),
    _of_levels(heads.ArgmaxHead),
    HeadCase("BinomialHead", heads.BinomialHead, partial(levels, (6, 900)), (5, 899), "counts"),
    HeadCase("LogisticLinkHead", LogisticLinkHead, partial(levels, (2, 2)), (), "levels"),
    HeadCase("ProbitLinkHead", ProbitLinkHead, partial(levels, (2, 2)), (), "levels"),
    _of_numbers(heads.MultinomialHead, words, "words"),
    _of_numbers(heads.DirectionHead, directions, "sphere"),
]
