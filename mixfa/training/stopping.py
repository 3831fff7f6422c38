"""Following a network's validation score."""

import math
from dataclasses import dataclass

from torch import Tensor


@dataclass
class BestWeights:
    """The weights with the highest score so far, and how long ago it last rose clearly."""

    score: float = -math.inf
    weights: dict[str, Tensor] | None = None
    score_to_beat: float = -math.inf  # small gains add up until they pass this
    n_stale: int = 0  # validations since that was passed
    step: int = 0  # of the latest validation
    steps_between: int = 1  # the last two

    def update(self, weights: dict[str, Tensor], score: float, step: int, min_delta: float) -> None:
        self.steps_between, self.step = step - self.step, step
        if score > self.score:
            self.score, self.weights = score, weights
        if score > self.score_to_beat:
            self.score_to_beat, self.n_stale = score + min_delta, 0
        else:
            self.n_stale += 1
