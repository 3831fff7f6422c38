"""A table that is read in parts: the sample that a fit sees first, and encoding the rest."""

from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from torch import Tensor

from mixfa.data.constraints.notices import warn_of_answered_skips, warn_of_possible_skips
from mixfa.data.constraints.table import Constraints
from mixfa.estimators.core.rows import TrainerArguments, TrainingRows, join_process_group

if TYPE_CHECKING:
    from mixfa.estimators.core.table import TableEstimator


def sampling_generator(random_state: Any, trainer: TrainerArguments) -> np.random.Generator:
    """Join the fit's processes, and seed the draw of the sample equally in all of them."""
    return np.random.default_rng(join_process_group(trainer, random_state)[1].initial_seed())


class PartEncoder:
    """Encodes each part, and drops those constraints of the ``sample`` that the part breaks."""

    def __init__(self, model: "TableEstimator", sample: TrainingRows) -> None:
        self.model, self.sample, values = model, sample, sample.values.numpy()
        self.constraints = Constraints.learn(sample.encoding, values, model._declarations)
        warn_of_answered_skips(self.constraints, values)

    def __call__(self, part: pd.DataFrame) -> Tensor:
        values = self.model._encode_with(self.sample.encoding, part)
        self.constraints = self.constraints.revised(values.numpy())
        return values

    def final_constraints(self) -> Constraints:
        """The constraints that hold in the parts of every process. All processes must call it."""
        by_process = self.sample.process_group.all_gather(self.constraints)
        constraints = reduce(Constraints.shared_with, by_process)
        if self.model.skips is None:
            warn_of_possible_skips(constraints)
        return constraints
