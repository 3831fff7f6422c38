"""The parameters that a network's training keeps: their moving average, and the best so far."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

_STEPS_BETWEEN_UPDATES = 4  # consecutive steps differ too little to be worth averaging


@dataclass
class WeightAverage:
    """A moving average of the trained parameters, over about a ``share`` of the steps so far."""

    share: float
    weights: dict[str, Tensor] = field(default_factory=dict)
    step: int = 0  # of the latest update

    @torch.no_grad()
    def update(self, module: nn.Module, step: int) -> None:
        if not self.share or step < self.step + _STEPS_BETWEEN_UPDATES:
            return
        rate, self.step = min(1.0, (step - self.step) / (self.share * step)), step
        for name, parameter in module.named_parameters():
            if parameter.requires_grad:
                earlier = self.weights.get(name, parameter).to(parameter)
                self.weights[name] = earlier.lerp(parameter, rate)

    @torch.no_grad()
    def swap(self, module: nn.Module) -> None:
        """Exchange the module's parameters and their averages."""
        for name, average in self.weights.items():
            parameter = module.get_parameter(name)
            self.weights[name] = parameter.clone()
            parameter.copy_(average)

    def copy(self) -> dict[str, Tensor]:
        return {name: average.clone() for name, average in self.weights.items()}


@dataclass
class BestWeights:
    """The parameters with the highest score so far, and how long ago it last rose clearly."""

    score: float = -math.inf
    weights: dict[str, Tensor] | None = None
    score_to_beat: float = -math.inf  # small gains add up until they pass this
    n_stale: int = 0  # validations since that was passed
    step: int = 0  # of the latest validation
    steps_between: int = 1  # between the last two validations

    def update(self, state: dict[str, Tensor], score: float, step: int, min_delta: float) -> None:
        self.steps_between, self.step = step - self.step, step
        if score > self.score:
            self.score, self.weights = score, state
        if score > self.score_to_beat:
            self.score_to_beat, self.n_stale = score + min_delta, 0
        else:
            self.n_stale += 1
