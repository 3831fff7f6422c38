"""The path model of a structural model's latent variables, real columns and covariates.

They are jointly Gaussian, so a row's real cells have a closed-form density. Every other column
follows its head, given those variables that have a path to it. These *parents* are the factors of
the classical model, and their prior is their distribution given the row's real cells.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor, nn

from mixfa.heads.normal import LOG_2PI
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.prior import RowPrior
from mixfa.models.factor.likelihood_ratio import Gaussian
from mixfa.models.factor.paths import COVARIANCE, INTERCEPT, PATH, PathMoments, Paths
from mixfa.utils.distinct import distinct_rows

_JITTER = 1e-10  # relative to a variable's typical variance; it lets a singular matrix have a root
_SMOOTHING = 0.02  # the least variance that a residual covariance adds to its first column
# A barrier acts on a parent whose variance, given the earlier ones, is below this part of a typical
# one. The boundary is curved, so it is weak: a steep wall would leave L-BFGS only tiny steps.
MIN_VARIANCE, _BARRIER = 5e-3, 2e-5


@dataclass(frozen=True)
class Variables:
    """The variables are numbered in the order of the first four fields.

    Attributes
    ----------
    n_latent : int
    residuals : tuple of int
        The columns with a head whose residuals covary with something. Each has a variable that is
        added to its predictor.
    real, covariates : tuple of int
        The columns that are variables themselves.
    parents : tuple of int
        The variables that have a path to a column with a head, in increasing order.
    """

    n_latent: int
    residuals: tuple[int, ...]
    real: tuple[int, ...]
    covariates: tuple[int, ...]
    parents: tuple[int, ...]

    @property
    def n_hidden(self) -> int:
        return self.n_latent + len(self.residuals)

    def __len__(self) -> int:
        return self.n_hidden + len(self.real) + len(self.covariates)


class Observed(NamedTuple):
    """Some rows' real cells and covariates, with what does not depend on the parameters."""

    cells: Tensor  # (rows, observed variables), with NaN in gaps
    patterns: Tensor  # (patterns, observed variables): which of them are observed
    pattern: Tensor  # (rows,)
    pivots: list[int]  # the parents that determine the rest, given the cells that all rows have
    covariate_density: Tensor | float = 0.0  # (rows,)

    @classmethod
    def of(cls, cells: Tensor, pivots: list[int]) -> "Observed":
        examples, pattern = distinct_rows(cells.isnan())
        return cls(cells, ~cells[examples].isnan(), pattern, pivots)

    def by_row(self, by_pattern: Tensor) -> Tensor:
        if len(by_pattern) == 1:
            return by_pattern.expand(len(self.cells), *by_pattern.shape[1:])
        return by_pattern[self.pattern]


class Conditional(NamedTuple):
    """The distribution of some variables given each row's observed cells."""

    log_density: Tensor  # (rows,), of those cells
    mean: Tensor  # (rows, variables)
    covariance: Tensor  # (patterns, variables, variables)


def condition(moments: Gaussian, rows: Observed, wanted: Tensor) -> Conditional:
    """Condition the ``wanted`` variables on the last ones, which are the ``rows``' cells.

    With L Lᵀ the covariance of a row's observed cells y, let w = L⁻¹(y − μ_y) and W = L⁻¹Σ_yv.
    Then v has the mean μ_v + Wᵀw and the covariance Σ_vv − WᵀW. A gap gets a unit row of L and
    zeros in w and W. If L does not exist, the density is NaN.
    """
    (mean, covariance), is_seen = moments, rows.patterns
    first = len(mean) - is_seen.shape[1]
    identity = torch.eye(is_seen.shape[1], dtype=mean.dtype, device=mean.device)
    padded = torch.where(
        is_seen[:, :, None] & is_seen[:, None], covariance[first:, first:], identity
    )
    root, failure = torch.linalg.cholesky_ex(padded)
    inverse = torch.linalg.solve_triangular(root, identity, upper=False)
    cross = inverse @ (covariance[first:, wanted] * is_seen[:, :, None])
    deviations = (rows.cells.nan_to_num() - mean[first:]) * rows.by_row(is_seen)
    maps = torch.cat([inverse, cross.mT @ inverse], 1)
    if len(maps) == 1:
        mapped = deviations @ maps[0].T
    else:
        mapped = (maps[rows.pattern] @ deviations[:, :, None])[:, :, 0]
    whitened, shift = mapped.split([len(identity), len(wanted)], 1)
    log_volume = root.diagonal(0, 1, 2).log().sum(1) + 0.5 * LOG_2PI * is_seen.to(mean).sum(1)
    log_volume = rows.by_row(log_volume.masked_fill(failure > 0, torch.nan))
    return Conditional(
        -0.5 * whitened.square().sum(1) - log_volume,
        mean[wanted] + shift,
        covariance[wanted[:, None], wanted] - cross.mT @ cross,
    )


class PathPrior(nn.Module):
    """v = α + A v + ζ with ζ ~ N(0, S), as `mixfa.models.factor.paths` describes.

    S need not be positive definite as long as the likelihood exists, so a variance may come out
    negative, as in other programs.

    Parameters
    ----------
    variables : Variables
    paths : Paths
        The parameters. None is a moment of the covariates, or the variance of a residual.
    is_zero : Tensor of shape (parameters,)
        Marks those that are fixed at zero in every group.

    Attributes
    ----------
    values : Parameter of shape (parameters,)
        In the columns' own units.
    covariate_moments : Tensor
        The covariates' means and the lower triangle of their covariance, in the fitted rows. The
        likelihood is conditional on the covariates, so it needs these only where one is missing.
    deviations : Tensor of shape (variables,)
        A typical standard deviation for each variable, which sets the scale of every tolerance.
    covariates : list of int
        What the rest of the classical model calls so: all columns that this prior reads.
    """

    covariate_moments: Tensor
    deviations: Tensor
    parents: Tensor
    indices: Tensor
    partners: Tensor
    pairs: Tensor

    def __init__(self, variables: Variables, paths: Paths, is_zero: Tensor) -> None:
        super().__init__()
        self.variables, size = variables, len(variables)
        self.covariates = [*variables.real, *variables.covariates]
        given = torch.arange(size - len(variables.covariates), size)
        lhs, rhs = given[torch.tril_indices(len(given), len(given))]
        matrix = torch.tensor([INTERCEPT] * len(given) + [COVARIANCE] * len(lhs), dtype=lhs.dtype)
        fixed = torch.stack([matrix, torch.cat([given, lhs]), torch.cat([0 * given, rhs])])

        self.values = nn.Parameter(torch.zeros(len(is_zero), dtype=torch.float64))
        self.register_buffer("covariate_moments", self.values.data.new_zeros(len(matrix)))
        self.register_buffer("deviations", self.values.data.new_ones(size))
        partners, pairs = _linked_to_residuals(variables, paths, is_zero)
        tables = {
            "indices": torch.cat([torch.stack(paths), fixed], 1),
            "parents": torch.tensor(variables.parents, dtype=torch.int64),
            "partners": partners,
            "pairs": pairs,
        }
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)
        self.generic = self._generic_covariance(is_zero) if variables.parents else None
        self._pivots: dict[tuple[bool, ...], list[int]] = {}

    @property
    def paths(self) -> Paths:
        return Paths(*self.indices[:, : len(self.values)])

    @property
    def all_paths(self) -> Paths:
        """The parameters, followed by the covariates' moments."""
        return Paths(*self.indices)

    def all_values(self) -> Tensor:
        return torch.cat([self.values, self.covariate_moments])

    def matrices(self, values: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Build A, S and α, by default from the present values of `all_paths`."""
        values = self.all_values() if values is None else values
        paths, disturbances, intercepts = self.all_paths.scatter(values, len(self.variables))
        if self.variables.residuals:
            disturbances = disturbances + self._residual_variances(disturbances).diag()
        return paths, disturbances, intercepts

    def _residual_variances(self, disturbances: Tensor) -> Tensor:
        """Give the residuals' variables just enough variance to have their covariances.

        First they are regressed on the other variables with which they covary. Any covariance r
        that is left between two of them is one common factor, which adds s² = √(r² + ε²) to the
        first one's variance and r² / s² to the second's. That is smooth in r, and takes one
        dimension of the integral. Under a probit link the model's fit does not depend on how the
        variance is shared out.
        """
        hidden = slice(self.variables.n_latent, self.variables.n_hidden)
        cross, units = disturbances[hidden, self.partners], self.deviations[hidden]
        among = disturbances[self.partners[:, None], self.partners]
        explained = cross @ torch.linalg.solve_ex(among, cross.T).result
        first, second = self.pairs
        left = (
            (disturbances[hidden, hidden] - explained)[first, second] / units[first] / units[second]
        )
        share = (left.square() + _SMOOTHING**2).sqrt()
        added = torch.zeros_like(units).index_add(0, first, share)
        added = added.index_add(0, second, left.square() / share)
        variances = explained.diagonal() + added * units.square()
        return nn.functional.pad(variances, (hidden.start, len(disturbances) - hidden.stop))

    def moments(self) -> Gaussian:
        """Compute the mean and the covariance of all variables."""
        return Gaussian(*PathMoments.of(*self.matrices())[1:])

    @property
    def mean(self) -> Tensor:
        """The parents' mean."""
        return self.moments().mean[self.parents]

    def covariance(self) -> Tensor:
        return self.moments().covariance[self.parents[:, None], self.parents]

    def root(self) -> Tensor:
        """Compute a Cholesky factor of the parents' covariance, or NaN if that is indefinite."""
        return self._cholesky(self.covariance(), self.parents)

    def _cholesky(self, covariance: Tensor, variables: Tensor) -> Tensor:
        jitter = _JITTER * self.deviations[variables].square().diag()
        root, failure = torch.linalg.cholesky_ex(covariance + jitter)
        return root.masked_fill(failure[..., None, None] > 0, torch.nan)

    def unwhiten(self, whitened: Tensor) -> Tensor:
        return self.mean + whitened @ self.root().T

    def whitened_means(self, values: Tensor) -> Tensor:
        return values.new_zeros(len(values), len(self.parents))

    @property
    def is_plain(self) -> bool:
        """Whether the whitened parents are standard normal in every row."""
        return not self.covariates and len(self.pivots(())) == len(self.parents)

    def prepare(self, values: Tensor) -> Observed | None:
        return None if self.is_plain else self.observe(values)

    @torch.no_grad()
    def observe(self, values: Tensor) -> Observed:
        """Read the real cells and the covariates of these encoded rows."""
        cells, count = values[:, self.covariates], len(self.variables.covariates)
        rows = Observed.of(cells, self.pivots(tuple((~cells.isnan()).all(0).tolist())))
        if not count:
            return rows
        _, covariance, mean = self.matrices()
        moments = Gaussian(mean[-count:], covariance[-count:, -count:])
        found = condition(moments, Observed.of(cells[:, -count:], []), self.parents[:0])
        return rows._replace(covariate_density=found.log_density)

    def given(self, rows: Observed) -> RowPrior:
        """Compute each row's density of its real cells, and the whitened parents' prior."""
        moments, parents = self.moments(), self.parents
        log_density, mean, covariance = condition(moments, rows, parents)
        whitening = self._cholesky(moments.covariance[parents[:, None], parents], parents)
        centred, root = mean - moments.mean[parents], self.spread(covariance, rows.pivots, parents)
        return RowPrior(
            log_density - rows.covariate_density,
            torch.linalg.solve_triangular(whitening.T, centred, upper=True, left=False),
            rows.by_row(torch.linalg.solve_triangular(whitening, root, upper=False)),
        )

    def spread(self, covariance: Tensor, pivots: list[int], variables: Tensor) -> Tensor:
        """Regress ``variables`` on the whitened pivots, as (patterns, variables, at least 1)."""
        if not pivots:
            return covariance.new_zeros(*covariance.shape[:2], 1)
        at = torch.searchsorted(variables, self.parents[pivots])
        root = self._cholesky(covariance[:, at[:, None], at], variables[at])
        return torch.linalg.solve_triangular(root.mT, covariance[:, :, at], upper=True, left=False)

    def pivots(self, is_observed: tuple[bool, ...]) -> list[int]:
        """List the parents that the earlier ones and these observed variables do not determine.

        Their number is the dimension of the integral. It follows from which parameters are zero,
        and so is found by Gaussian elimination at generic values of the others.
        """
        if self.generic is None:
            return []
        if is_observed not in self._pivots:
            left, limits, found = self.generic.clone(), 1e-9 * self.generic.diagonal(), []
            known = [self.variables.n_hidden + i for i, seen in enumerate(is_observed) if seen]
            for place, variable in enumerate([*known, *self.variables.parents], -len(known)):
                if left[variable, variable] > limits[variable]:
                    left -= left[variable].outer(left[variable]) / left[variable, variable]
                    found += [place] * (place >= 0)
            self._pivots[is_observed] = found
        return self._pivots[is_observed]

    def rows_by_rank(self, values: Tensor) -> list[Tensor]:
        """Divide the rows into sets that have the same `pivots`, and return each set's indices.

        A row is then integrated over no more dimensions than its own gaps need.
        """
        count = len(self.covariates)
        changes = [
            self.pivots(tuple((i == one) != seen for i in range(count)))
            != self.pivots((seen,) * count)
            for one in range(count)
            for seen in (False, True)
        ]
        columns = [x for i, x in enumerate(self.covariates) if changes[2 * i] or changes[2 * i + 1]]
        examples, kind = distinct_rows(values[:, columns].isnan())
        return [(kind == number).nonzero()[:, 0] for number in range(len(examples))]

    def _generic_covariance(self, is_zero: Tensor) -> Tensor:
        matrix, lhs, rhs = self.all_paths
        values = 0.5 + 0.5 * torch.rand(len(lhs), generator=torch.Generator().manual_seed(0))
        sizes = torch.where(
            matrix == PATH, 0.4, torch.where(lhs == rhs, 1.0, 0.4 / len(self.variables))
        )
        values = (values * sizes).double()
        values[: len(is_zero)] *= ~is_zero
        return PathMoments.of(*self.matrices(values)).covariance

    def relative_variances(self) -> tuple[Tensor, Tensor]:
        """Return the latent pivots, and their variances given a complete row and the earlier ones.

        Each is relative to its typical variance. Near zero, the estimate is improper.
        """
        pivots = self.parents[self.pivots((True,) * len(self.covariates))]
        pivots = pivots[pivots < self.variables.n_latent]
        row = Observed.of(self.values.new_zeros(1, len(self.covariates)), [])
        root = self._cholesky(condition(self.moments(), row, pivots).covariance[0], pivots)
        return pivots, (root.diagonal() / self.deviations[pivots]).square()

    def barrier(self) -> Tensor:
        """Compute the term of the loss that keeps the parents' covariance positive definite."""
        if not len(self.parents):
            return self.values.new_zeros(())
        shortfall = (MIN_VARIANCE / self.relative_variances()[1]).log().clamp_min(0.0)
        return _BARRIER * shortfall.square().sum()


class PathGroup(GroupModel):
    """The type of a `GroupModel` whose prior is a `PathPrior`."""

    prior: PathPrior


def _linked_to_residuals(
    variables: Variables, paths: Paths, is_zero: Tensor
) -> tuple[Tensor, Tensor]:
    """Find the other variables on which the residuals are regressed, and the residuals' pairs.

    Two residuals are a pair if they covary, or if a chain of covariances among those other
    variables joins them. The pairs have shape (2, pairs), and count among the residuals.
    """
    size, none = len(variables), torch.zeros(2, 0, dtype=torch.int64)
    if not variables.residuals:
        return none[0], none
    links = paths.scatter((~is_zero).double(), size)[1] != 0
    numbers = torch.arange(size)
    is_residual = (numbers >= variables.n_latent) & (numbers < variables.n_hidden)
    among_others = links & ~is_residual & ~is_residual[:, None]
    block = torch.from_numpy(connected_components(among_others.numpy(), directed=False)[1])
    reach = (links[is_residual] & ~is_residual).double() @ (block[:, None] == block).double()
    is_pair = links[is_residual][:, is_residual] | (reach @ reach.T > 0)
    return reach.any(0).nonzero()[:, 0], is_pair.triu(1).nonzero().T
