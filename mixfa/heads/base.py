"""What every observation model provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self, cast

import torch
from torch import Tensor, nn

from mixfa.errors import DataError
from mixfa.heads.blocks import LevelBlocks
from mixfa.heads.capabilities import Capability, capabilities_of
from mixfa.heads.overrides import replace_closed_forms
from mixfa.heads.precision import tiny
from mixfa.utils.chunks import row_slices

if TYPE_CHECKING:
    from mixfa.heads.gaussian import GaussianScale

Support = Literal["numbers", "ordered levels", "unordered levels"]
Domain = Literal["real", "non-negative", "count", "cosine"]
# What the last axis of a parameter runs over. A "shared" parameter has no such axis, and a head
# copies a "custom" one itself, in ``_finish_warm_start``.
Axis = Literal["column", "level", "shared", "custom"]
Parametrisation = Literal["gaussian", "glm", "logits", "cumulative"]
# The variance of the normal whose CDF is nearest to the logistic one (Haley, 1952).
LOGIT_VARIANCE = 1.702**2
_NOISE_STEP = 1e-4


class Expansion(NamedTuple):
    """A log-likelihood to second order in the predictor. All of it is zero for a missing cell.

    A unit's curvature, which is minus its Hessian, is diag(diagonal) − rank_one rank_oneᵀ.

    Parameters
    ----------
    log_prob : Tensor of shape (rows, units)
        The log-likelihood.
    gradient : Tensor of shape (rows, entries)
        Its gradient in the predictor.
    diagonal : Tensor of shape (rows, entries)
        The diagonal part of the curvature.
    rank_one : Tensor of shape (rows, entries), optional
        The rank-one part of the curvature.
    squares : Tensor of shape (rows, entries), optional
        The expected squared residuals, if the head has a noise variance.
    """

    log_prob: Tensor
    gradient: Tensor
    diagonal: Tensor
    rank_one: Tensor | None = None
    squares: Tensor | None = None


class Regression(NamedTuple):
    """A log-likelihood and its gradient when the predictor is scores @ loadingsᵀ.

    Attributes
    ----------
    log_prob : Tensor of shape (rows,)
        Each row's log-likelihood.
    gradient : Tensor of shape (rows, factors) or (entries, factors)
        Without row weights, each row's gradient in its scores. With them, the gradient of the
        weighted sum in the loadings.
    leverage : Tensor of shape (entries, factors)
        With row weights, the weighted sum of the scores times ``Expansion.diagonal``.
    squares : Tensor of shape (entries,)
        With row weights, the weighted sum of ``Expansion.squares``. A head with a dispersion gives
        the score of its logarithm instead.
    information : Tensor of shape (entries,)
        With row weights, the observed information about that logarithm.
    """

    log_prob: Tensor
    gradient: Tensor
    leverage: Tensor | float = 0.0
    squares: Tensor | float = 0.0
    information: Tensor | float = 0.0


class Head(nn.Module, ABC):
    """The distribution of some columns of one type, given a linear predictor.

    A head serves all the columns of its type at once, so that a wide table costs no more calls than
    a narrow one. It owns intercepts and noise; the model that holds it owns the loadings.

    A discrete cell holds its level's position. A *unit* is what has one likelihood term: a column,
    or a group of columns such as word counts. An *entry* is one coordinate of the predictor.

    A subclass needs only `calibrate`, `log_prob`, `predict` and `sample`. The other methods have
    defaults, which hold for units that take one entry each.

    `log_prob` defines the head. A subclass that overrides it loses its parent's closed forms, such
    as `expand`, unless it defines them again. For a head of levels, `predict` and `sample` then
    follow from the new `log_prob`. A head of numbers has to define both. In the same way it loses
    the fast paths that its parent ``declares``; see `supports`.

    A head of levels sets ``levels`` to a tuple with each column's number of levels.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.

    Attributes
    ----------
    declares : tuple of str
        The fast paths that may stand in for this class's `log_prob`. `supports` lists them.
    parametrisation : {"gaussian", "glm", "logits", "cumulative"} or None
        What the intercepts mean: the location of a latent Gaussian, the linked mean of a
        generalised linear model, the levels' logits, or the thresholds of a cumulative link. With
        the last two there is an intercept for each level, and only their differences within a
        column matter. A subclass keeps this, whatever it overrides.
    cell_support : {"numbers", "ordered levels", "unordered levels"}
        What a cell holds.
    max_levels : int or None
        The most levels that a column may have, if there is a limit.
    takes_trials : bool
        Whether the constructor's second argument counts binomial trials, and not levels.
    takes_bounds : bool
        Whether the constructor takes ``bounds``, outside which a column has no probability.
    domain : {"real", "non-negative", "count", "cosine"}
        Which numbers a cell may hold. A count is a whole number from 0, and a cosine lies between
        −1 and 1. A cell whose `log_prob` is not finite is refused in any case.
    has_noise : bool
        Whether the head has a ``log_noise_variance`` for each column.
    noise_parameter : str
        The name of the parameter, one for each column, that holds the logarithm of its noise
        variance or dispersion. If the head has it, a network may add to it row by row, so the
        head's methods must let it broadcast.
    takes_size_factor : bool
        Whether the predictor is the logarithm of a count's mean, so that a row's log size can be
        added to it. `calibrate` then takes ``size_factor`` too.
    parameter_axes : dict of str to {"column", "level", "shared"}
        What the last axis of each parameter and buffer runs over, so that fine-tuning can move it
        to a head with more columns or levels. A subclass lists only those that it adds. For one
        that is not listed, the axis's length decides.
    """

    declares: ClassVar[tuple[Capability, ...]] = ()
    parametrisation: ClassVar[Parametrisation | None] = None
    cell_support: ClassVar[Support] = "numbers"
    max_levels: ClassVar[int | None] = None
    takes_trials: ClassVar[bool] = False
    takes_bounds: ClassVar[bool] = False
    domain: ClassVar[Domain] = "real"
    has_noise: ClassVar[bool] = False
    noise_parameter: ClassVar[str] = "log_noise_variance"
    takes_size_factor: ClassVar[bool] = False
    parameter_axes: ClassVar[Mapping[str, Axis]] = {}
    columns: Tensor
    levels: tuple[int, ...]  # each column's number of levels; a head of numbers lacks it
    _replaced: ClassVar[Mapping[str, Callable[..., Any]]] = {}  # the closed forms that it lost
    _capabilities: ClassVar[frozenset[Capability]] = frozenset()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        inherited = {
            name: method for name, method in cls._replaced.items() if name not in vars(cls)
        }
        cls._replaced = replace_closed_forms(cls) | inherited
        cls._capabilities = capabilities_of(cls)

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__()
        self.register_buffer("columns", torch.tensor(list(columns)), persistent=False)

    @classmethod
    def supports(cls, capability: Capability) -> bool:
        """Say whether a fast path may stand in for this head's `log_prob`.

        A class has the capabilities that it lists in ``declares``. It inherits its parents' too,
        unless it overrides a method on which one rests.

        Parameters
        ----------
        capability : str
            One of these:

            - "gaussian": a cell is a number that is Gaussian after `warp`, so a model can
              integrate that Gaussian itself.
            - "untransformed": a cell is Gaussian as it stands.
            - "points": no cell stands for an interval of the Gaussian.
            - "softmax": P(level) is a softmax of logits that are linear in the predictor, as
              `level_wiring` says.
            - "latent_response": a cell is a function of the predictor plus a noise, whose
              variance `latent_noise` gives.
            - "kernels": the regression and Laplace kernels compute this likelihood.
            - "shortcut": the class has a private, faster form of its parent's `log_prob`.
            - "mean", "log_probabilities": the class has this method, and it was written for the
              class's own likelihood. Defining the method declares it.

        Returns
        -------
        bool
            Whether the head has that capability.
        """
        return capability in cls._capabilities

    @property
    def has_levels(self) -> bool:
        """Whether the cells hold levels, so that the head has ``levels``."""
        return hasattr(self, "levels")

    @property
    def widths(self) -> list[int]:
        """How many entries of the predictor each unit takes."""
        return [1] * len(self.columns)

    def forward(self, values: Tensor, predictor: Tensor) -> Tensor:
        """Call `log_prob`.

        Parameters
        ----------
        values : Tensor of shape (rows, columns)
            This head's cells, with NaN in gaps.
        predictor : Tensor of shape (..., rows, entries)
            The linear predictor, without the intercept.

        Returns
        -------
        Tensor of shape (..., rows, units)
            The log-likelihoods.
        """
        return self.log_prob(values, predictor)

    @abstractmethod
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        """Fit each column on its own, so that a predictor of zero gives its margin.

        Parameters
        ----------
        values : Tensor of shape (rows, columns)
            This head's cells, with NaN in gaps.
        weights : Tensor of shape (rows,)
            The rows' weights.
        """

    @abstractmethod
    def log_prob(self, values: Tensor, predictor: Tensor) -> Tensor:
        """Compute each unit's log-probability or log-density, in the data's units.

        Parameters
        ----------
        values : Tensor of shape (rows, columns)
            This head's cells, with NaN in gaps.
        predictor : Tensor of shape (..., rows, entries)
            The linear predictor, without the intercept.

        Returns
        -------
        Tensor of shape (..., rows, units)
            Zero for a missing unit.
        """

    @abstractmethod
    def predict(self, predictor: Tensor) -> Tensor:
        """Compute the best single guess for each cell.

        Parameters
        ----------
        predictor : Tensor of shape (..., rows, entries)
            The linear predictor, without the intercept.

        Returns
        -------
        Tensor of shape (..., rows, columns)
            Always valid values.
        """

    @abstractmethod
    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw each cell once.

        Parameters
        ----------
        predictor : Tensor of shape (..., rows, entries)
            The linear predictor, without the intercept.
        generator : torch.Generator, optional
            The source of randomness.

        Returns
        -------
        Tensor of shape (..., rows, columns)
            The draws.
        """

    def mode(self, predictor: Tensor) -> Tensor:
        """Find each cell's most probable level or count, or the median of a continuous number.

        A density's highest point would depend on the units, and may lie at zero however rare that
        is. A head of numbers that does not define this method gives `predict`.

        Parameters
        ----------
        predictor : Tensor of shape (..., rows, entries)
            The linear predictor, without the intercept.

        Returns
        -------
        Tensor of shape (..., rows, columns)
            Always valid values.
        """
        if not self.has_levels:
            return self.predict(predictor)
        return self._level_blocks().argmax(self.level_log_probabilities(predictor))

    def expected_value(self, predictor: Tensor) -> Tensor:
        """Compute E[x] for a head of numbers, or give `predict` if the head has no ``mean``.

        Parameters
        ----------
        predictor : Tensor of shape (..., rows, entries)
            The linear predictor, without the intercept.

        Returns
        -------
        Tensor of shape (..., rows, columns)
            In the data's units.
        """
        return cast(Any, self).mean(predictor) if self.supports("mean") else self.predict(predictor)

    def level_log_probabilities(self, predictor: Tensor) -> Tensor:
        """Compute log P(level) for a head of levels, if need be by calling `log_prob` at each.

        Parameters
        ----------
        predictor : Tensor of shape (..., entries)
            The linear predictor, without the intercept.

        Returns
        -------
        Tensor of shape (..., levels)
            All columns' levels, end to end.
        """
        if self.supports("log_probabilities"):
            return cast(Any, self).log_probabilities(predictor)
        blocks, most = self._level_blocks(), max(self.levels)
        cells = torch.arange(most, device=predictor.device)[:, None].minimum(blocks.counts - 1)
        cells = cells.to(torch.promote_types(predictor.dtype, torch.float32))
        repeated = predictor[..., None, :].expand(*predictor.shape[:-1], most, -1)
        return blocks.unpad(self.log_prob(cells, repeated).mT)

    def level_wiring(self) -> tuple[Tensor, Tensor]:
        """Say which entry of the predictor each level reads, for a head of levels.

        By default a column's levels all read its one entry, with their positions as the slopes.

        Returns
        -------
        entry, slope : Tensor of shape (levels,)
            All columns' levels, end to end.
        """
        positions = [torch.arange(count, dtype=torch.float64) for count in self.levels]
        return torch.repeat_interleave(torch.tensor(self.levels)), torch.cat(positions)

    def _level_blocks(self) -> LevelBlocks:
        """Give the head's `LevelBlocks`, or build them for a head that has none."""
        if hasattr(self, "_blocks"):
            return cast(LevelBlocks, self._blocks)
        return LevelBlocks(self.levels).to(self.columns.device)

    def latent_noise(self, like: Tensor) -> Tensor:
        """Give the variance of the noise that is added to each entry of the predictor.

        A head whose link fixes that variance may give it as the attribute ``latent_variance``.
        Otherwise a head of levels counts as logistic. For a head of numbers that has no noise on
        the predictor's scale, the variance is infinite.

        Parameters
        ----------
        like : Tensor
            It gives the dtype and the device.

        Returns
        -------
        Tensor of shape (entries,)
            The variances.
        """
        if self.has_noise:
            return cast(Tensor, self.log_noise_variance).exp()
        default = LOGIT_VARIANCE if self.has_levels else torch.inf
        return like.new_full((sum(self.widths),), getattr(self, "latent_variance", default))

    def standardise(self, values: Tensor) -> Tensor:
        """Map cells to the scale of the predictor, if the head has such a transform.

        Parameters
        ----------
        values : Tensor of shape (rows, columns)
            This head's cells, with NaN in gaps.

        Returns
        -------
        Tensor of the same shape
            By default ``values`` itself.
        """
        return values

    def gaussian_scale(self, place: int) -> "GaussianScale | None":
        """Give the transform after which a numeric column's density is smooth, if there is one.

        Parameters
        ----------
        place : int
            The column's position among this head's columns.

        Returns
        -------
        GaussianScale or None
            The transform, the step of the column's grid, the least value that is drawn, and the
            scores at which the density jumps.
        """
        return None

    def summarise(self, values: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
        """Compute the best guesses under weighted draws of the predictor.

        Parameters
        ----------
        values : Tensor of shape (rows, columns)
            This head's cells, with NaN in gaps.
        predictors : Tensor of shape (draws, rows, entries)
            The draws.
        weights : Tensor of shape (draws, rows)
            Importance weights, which sum to one over the draws.

        Returns
        -------
        Tensor of shape (rows, columns)
            Valid values, to be used where ``values`` has gaps.
        """
        return self.predict(average(predictors, weights))

    def complete(
        self, values: Tensor, predictor: Tensor, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw the missing cells.

        Parameters
        ----------
        values : Tensor of shape (rows, columns)
            This head's cells, with NaN in gaps.
        predictor : Tensor of shape (..., rows, entries)
            The linear predictor, without the intercept.
        generator : torch.Generator, optional
            The source of randomness.

        Returns
        -------
        Tensor of shape (..., rows, columns)
            ``values`` with its gaps filled.
        """
        return torch.where(values.isnan(), self.sample(predictor, generator), values)

    def read(self, values: Tensor) -> Tensor:
        """Precompute, once per fit, what `expand` needs of the cells.

        Parameters
        ----------
        values : Tensor of shape (rows, columns)
            This head's cells, with NaN in gaps.

        Returns
        -------
        Tensor of shape (rows, ...)
            By default ``values`` itself.
        """
        return values

    def exposure(self, values: Tensor) -> Tensor:
        """Count the observations that each unit stands for.

        Parameters
        ----------
        values : Tensor of shape (rows, columns)
            This head's cells, with NaN in gaps.

        Returns
        -------
        Tensor of shape (rows, units)
            Zero for a missing unit.
        """
        return (~values.isnan()).to(values.dtype)

    def expand(self, cells: Tensor, predictor: Tensor) -> Expansion:
        """Expand the log-likelihood to second order in the predictor, by default by autograd.

        Parameters
        ----------
        cells : Tensor
            What `read` gave for these rows.
        predictor : Tensor of shape (rows, entries)
            The point of expansion.

        Returns
        -------
        Expansion
            With any negative curvature set to zero.
        """
        with torch.enable_grad():
            predictor = predictor.detach().requires_grad_()
            log_prob = self.log_prob(cells, predictor)
            (gradient,) = torch.autograd.grad(log_prob.sum(), predictor, create_graph=True)
            (second,) = torch.autograd.grad(gradient.sum(), predictor)
        squares = self._squares(cells, predictor) if self.has_noise else None
        return Expansion(
            log_prob.detach(), gradient.detach(), (-second).clamp_min(0.0), None, squares
        )

    @torch.no_grad()
    def _squares(self, cells: Tensor, predictor: Tensor) -> Tensor:
        """Compute σ² (1 + 2 ∂ log p / ∂ log σ²), by a central difference.

        For Gaussian noise that is the squared residual. For any other noise, the EM update of σ²
        that uses it in place of the squared residual has its fixed point where the derivative is
        zero.
        """
        below, above = (
            with_noise_shift(self, step).log_prob(cells, predictor)
            for step in (-_NOISE_STEP, _NOISE_STEP)
        )
        variance = cast(Tensor, self.log_noise_variance).exp()
        return variance * (self.exposure(cells) + (above - below) / _NOISE_STEP)

    def regress(
        self, cells: Tensor, scores: Tensor, loadings: Tensor, weights: Tensor | None = None
    ) -> Regression:
        """Compute the log-likelihood and its gradient for the predictor scores @ loadingsᵀ.

        A head may override this with a fused kernel that never stores the predictor.

        Parameters
        ----------
        cells : Tensor
            What `read` gave for these rows.
        scores : Tensor of shape (rows, factors)
            The rows' scores.
        loadings : Tensor of shape (entries, factors)
            This head's loadings.
        weights : Tensor of shape (rows,), optional
            With these, the gradient is that of the weighted sum in the loadings. Without, it is
            in the scores.

        Returns
        -------
        Regression
            Each row's log-likelihood, the gradient, and sums for the M-step.
        """
        terms = self.expand(cells, (loadings @ scores.T).T)
        if weights is None:
            return Regression(terms.log_prob.sum(1), terms.gradient @ loadings)
        weighted = weights[:, None] * scores
        gradient, leverage = terms.gradient.T @ weighted, terms.diagonal.T @ weighted
        squares = 0.0 if terms.squares is None else weights @ terms.squares
        return Regression(terms.log_prob.sum(1), gradient, leverage, squares)

    def global_bound(self) -> tuple[Tensor, Tensor] | None:
        """Give a curvature for one observation that no predictor exceeds, if there is one.

        Returns
        -------
        tuple of two Tensors of shape (entries,), or None
            The diagonal and rank-one parts, as in `Expansion`, for a noise variance of one.
        """
        return None

    def margin_bound(self, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the mean curvature at a predictor of zero, just after `calibrate`.

        In the exponential family it bounds the mean curvature of any fit that keeps the margin.

        Parameters
        ----------
        values : Tensor of shape (rows, columns)
            This head's cells, with NaN in gaps.
        weights : Tensor of shape (rows,)
            The rows' weights.

        Returns
        -------
        tuple of two Tensors of shape (entries,)
            The diagonal and rank-one parts, as in `Expansion`.
        """
        total, exposure = values.new_zeros(sum(self.widths)), values.new_zeros(len(self.widths))
        for rows in row_slices(len(values), 16 * len(total)):
            part = values[rows]
            terms = self.expand(self.read(part), part.new_zeros(len(part), len(total)))
            if not terms.log_prob.isfinite().all():
                raise DataError(
                    f"Once it is calibrated, {type(self).__name__} gives some of its cells no "
                    "finite log-probability. Check its calibrate method, and that it suits its "
                    "columns."
                )
            total += weights[rows] @ terms.diagonal
            exposure += weights[rows] @ self.exposure(part)
        return total / exposure.clamp_min(tiny(total)), torch.zeros_like(total)

    def match_margin(self, values: Tensor, weights: Tensor, predictors: Tensor) -> None:
        """Move the intercepts so that the margins are the table's. The default does nothing.

        Parameters
        ----------
        values : Tensor of shape (rows, columns)
            This head's cells, with NaN in gaps.
        weights : Tensor of shape (rows,)
            The rows' weights.
        predictors : Tensor of shape (draws, entries)
            Draws of the predictor under the prior.
        """

    def fit_censored_margin(self, values: Tensor, weights: Tensor) -> None:
        """Refine `calibrate` for a model that fits by `log_prob`. The default does nothing.

        `calibrate` may treat a censored cell, such as a count of zero, as a point.

        Parameters
        ----------
        values : Tensor of shape (rows, columns)
            This head's cells, with NaN in gaps.
        weights : Tensor of shape (rows,)
            The rows' weights.
        """

    def _finish_warm_start(
        self,
        fitted: Self,
        calibrated: Mapping[str, Tensor],
        columns: Sequence[int],
        levels: Sequence[Sequence[int]],
    ) -> None:
        """Finish a warm start: copy the "custom" parameters, and initialise any added levels.

        ``calibrated`` is this head's state from before the other parameters were copied. For each
        of ``fitted``'s columns, ``columns`` has its position in this head, or −1 if it is absent,
        and ``levels`` has the new positions of its levels.
        """


def with_noise_shift(head: Head, shift: Tensor | float) -> Head:
    """Make a shallow copy of a head, with ``shift`` added to its ``noise_parameter``.

    The head itself is not changed, because other threads may be using it. The copy is made by hand
    because ``copy.copy`` would break the graph under ``torch.compile``.
    """
    shifted = object.__new__(type(head))
    shifted.__dict__.update(head.__dict__)
    shifted.__dict__[head.noise_parameter] = getattr(head, head.noise_parameter) + shift
    return shifted


def average(draws: Tensor, weights: Tensor) -> Tensor:
    """Average (draws, rows, entries) over the draws, with weights (draws, rows) of sum one."""
    return (weights[..., None] * draws).sum(0)
