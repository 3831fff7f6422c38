"""How many observations weighted rows amount to, and which weights a fit gave its rows."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import weighted_rows
from mixfa.errors import DataError, DataWarning, warn
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.core.weights import kish_weights
from mixfa.estimators.factor.fingerprint import row_fingerprints

WEIGHTINGS = ("frequency", "survey")
_MAX_COUNT = 2.0**53  # beyond it every float is a whole number, so that says nothing


def check_frequencies(weights: Tensor, weighting: str) -> None:
    if weighting == "frequency" and not weights.sum() <= _MAX_COUNT:
        raise DataError(
            f"The weights add up to {float(weights.sum()):.3g}, which is too many to be a number "
            "of rows. Set weighting='survey', under which their scale does not matter."
        )


def are_frequencies(weights: Tensor, weighting: str) -> bool:
    """Weights that are not whole numbers cannot count rows, whatever ``weighting`` says."""
    return weighting == "frequency" and bool((weights == weights.round()).all())


def effective_weights(weights: Tensor, weighting: str) -> Tensor:
    """Scale the weights to add up to the sample size."""
    check_frequencies(weights, weighting)
    return weights if are_frequencies(weights, weighting) else kish_weights(weights)


def within_groups(weights: Tensor, labels: Tensor) -> Tensor:
    """Scale the weights to add up to each group's number of rows, as lavaan does.

    The likelihood is conditional on the groups. A group that outweighed the others would only make
    their rows count for less in a test.
    """
    weights, labels = weights / weights.max(), labels.long()
    return weights * (labels.bincount() / labels.bincount(weights))[labels]


class SampleRecord(TypedDict):
    n_rows: int
    n_complete: int
    effective_size: float
    is_weighted: NotRequired[bool]  # a file of format 2 does not say
    prior_rows: NotRequired[float]  # what the earlier model counted for, if this one is fine-tuned
    are_frequencies: NotRequired[bool]  # only if it is weighted
    fingerprints: NotRequired[list[float]]  # from `row_fingerprints`
    given: NotRequired[list[int]]  # the modelled columns on which the likelihood is conditional
    from_moments: NotRequired[bool]  # True if the fit was to a `Covariance`
    has_means: NotRequired[bool]  # False if that had none


def sample_record(
    rows: TrainingRows, weighting: str, covariates: Collection[int] = ()
) -> SampleRecord:
    """Describe the rows. ``covariates`` has the positions of any not marked as a segment."""
    given = [
        i for i, c in enumerate(rows.encoding.modelled) if c.kind == "segment" or i in covariates
    ]
    values, effective = rows.values, effective_weights(rows.weights, weighting)
    record: SampleRecord = {
        "n_rows": len(values),
        "n_complete": int((~values.isnan()).all(1).sum()),
        "effective_size": float(effective.sum()),
        "is_weighted": not torch.allclose(effective, torch.ones_like(effective)),
        "fingerprints": row_fingerprints(rows, given),
        "given": given,
    }
    if rows.from_moments:
        record["n_rows"] = record["n_complete"] = round(record["effective_size"])
        record |= {"is_weighted": False, "from_moments": True, "has_means": rows.has_means}
    elif record["is_weighted"]:
        record["are_frequencies"] = are_frequencies(rows.weights, weighting)
    return record


@dataclass(frozen=True)
class FittedWeights:
    """A fit's row weights, by a hash of each row's label and cells. They are never saved."""

    columns: Sequence[Hashable]
    by_row: pd.Series

    @classmethod
    def of(
        cls, columns: Sequence[Hashable], frame: pd.DataFrame, weights: np.ndarray
    ) -> "FittedWeights":
        return cls(columns, pd.Series(weights, _row_keys(frame, columns)))

    def recall(self, frame: pd.DataFrame) -> np.ndarray | None:
        """Look up the weights of these rows, in any order, if all of them were fitted."""
        keys, known = _row_keys(frame, self.columns), self.by_row.index
        if keys.equals(known):
            return self.by_row.to_numpy()
        if known.is_unique and keys.isin(known).all():
            return self.by_row.loc[keys].to_numpy()
        return None


def with_fitted_weights(
    frame: pd.DataFrame,
    sample_weight: Any,
    sample: SampleRecord | None,
    known: FittedWeights | None,
    caller: str | None,
    must_be_fitted: bool = False,
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the rows and their weights, which by default are those that the fit gave them.

    If the fit had weights and these rows' are not known, it warns in the name of ``caller``, or
    refuses if the rows must be the fitted ones.
    """
    if sample_weight is None and known is not None:
        sample_weight = known.recall(frame)
    if sample_weight is None and sample is not None and caller:
        size = round(sample["effective_size"])
        # A table with a row for each unit of weight has the fit's frequencies written out.
        is_expanded = len(frame) == size > sample["n_rows"]
        if sample.get("is_weighted", size != sample["n_rows"]) and not is_expanded:
            message = (
                f"The model was fitted with weights, and {caller} has none for these rows. Pass "
                "sample_weight, with ones if they have no weights."
            )
            if must_be_fitted:
                raise DataError(message)
            warn(message, DataWarning)
    return weighted_rows(frame, sample_weight)


def _row_keys(frame: pd.DataFrame, columns: Sequence[Hashable]) -> pd.Index:
    cells = frame.loc[:, frame.columns.isin(columns)]
    cells = cells.astype({name: str for name, dtype in cells.dtypes.items() if dtype == "object"})
    return pd.Index(pd.util.hash_pandas_object(cells).to_numpy())
