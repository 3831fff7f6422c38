"""The arguments that factor analyses of every family have."""

from dataclasses import dataclass, fields
from typing import Any, Literal, Self

from torch import Tensor

from mixfa.errors import DataError
from mixfa.estimators.factor.weights import WEIGHTINGS, effective_weights
from mixfa.utils.arguments import check_choice, check_count, check_positive


@dataclass(frozen=True)
class Settings:
    """`mixfa.MixedFactorAnalysis` documents each of them, and has the same defaults."""

    n_components: int | Literal["auto"] = 2
    heads: Any = None
    shrinkage: float | Literal["auto"] = "auto"
    rotation: str | None = None
    target: Any = None
    criterion: str = "bic"
    weighting: str = "frequency"
    compute_errors: bool | Literal["auto"] = "auto"
    solver: str = "lbfgs"
    n_init: int | Literal["auto"] = "auto"
    max_iter: int = 2000
    tol: float = 1e-6
    batch_size: int = 512
    learning_rate: float = 0.05

    @classmethod
    def of(cls, estimator: object) -> Self:
        """Read the estimator's attributes of the same names."""
        return cls(**{field.name: getattr(estimator, field.name) for field in fields(cls)})

    def check(self) -> None:
        """Raise a ``DataError`` for a bad value. The rotation is checked once the rank is known."""
        check_count("n_components", self.n_components, auto=True)
        check_count("n_init", self.n_init, auto=True)
        check_count("max_iter", self.max_iter)
        check_count("batch_size", self.batch_size)
        if self.shrinkage != "auto":
            check_positive("shrinkage", self.shrinkage, or_zero=True)
        check_positive("tol", self.tol)
        check_positive("learning_rate", self.learning_rate)
        check_choice("criterion", self.criterion, ("bic", "holdout", "parallel"))
        check_choice("weighting", self.weighting, WEIGHTINGS)
        check_choice("compute_errors", self.compute_errors, (True, False, "auto"))
        check_choice("solver", self.solver, ("lbfgs", "adam"))
        if self.adam and self.requires_errors:
            raise DataError(
                "compute_errors=True needs solver='lbfgs', since Adam ends too far from the "
                "optimum. Change one of them."
            )

    @property
    def adam(self) -> tuple[int, float] | None:
        """The batch size and the learning rate, or None if the solver is L-BFGS."""
        return (self.batch_size, self.learning_rate) if self.solver == "adam" else None

    @property
    def requires_errors(self) -> bool:
        """Whether the user asked for standard errors, whatever they cost."""
        return self.compute_errors not in ("auto", False)

    def sample_size(self, weights: Tensor) -> float:
        """Compute the number of observations that rows of these weights amount to."""
        return float(effective_weights(weights, self.weighting).sum())
