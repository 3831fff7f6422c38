"""The mean log-likelihood of the fitted rows, for a model whose fit does not yield it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mixfa.models.protocols import ScoredModule

MAX_SCORED_ROWS = 2000


class TrainingScore:
    """The weighted mean of ``log_prob`` over the fitted rows, or over a sample of a long table.

    For MMFA and GLFM, scoring a row can take longer than fitting it. The value is therefore
    computed when it is first needed, and the rows are kept only until then. Saving or pickling the
    model computes it, so that no file holds the rows. If the module is changed in place before
    then, the value is that of the changed module.
    """

    def __init__(self, value: float | Callable[[], float], is_sampled: bool) -> None:
        self._value, self.is_sampled = value, is_sampled

    @classmethod
    def of(cls, module: ScoredModule, values: Tensor, sample_weight: Tensor) -> "TrainingScore":
        """Defer the score of the encoded (rows, columns) ``values``."""
        order = torch.randperm(len(values), generator=torch.Generator().manual_seed(0))
        chosen = order[:MAX_SCORED_ROWS]
        compute = partial(mean_log_likelihood, module, values[chosen], sample_weight[chosen])
        return cls(compute, len(chosen) < len(values))

    @property
    def value(self) -> float:
        if callable(value := self._value):
            self._value = value = value()
        return value

    def to_json(self) -> dict[str, Any]:
        return {"value": self.value, "is_sampled": self.is_sampled}

    def __reduce__(self) -> tuple[Any, ...]:
        return TrainingScore, (self.value, self.is_sampled)


@torch.no_grad()
def mean_log_likelihood(module: ScoredModule, values: Tensor, sample_weight: Tensor) -> float:
    """Σ_i w_i log p(x_i) / Σ_i w_i, on the module's device and in its dtype."""
    log_prob = module.log_prob(values.to(next(module.parameters())))
    return float(sample_weight @ log_prob.to(sample_weight) / sample_weight.sum())
