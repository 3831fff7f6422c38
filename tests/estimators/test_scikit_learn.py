"""scikit-learn's own checks of an estimator, and the array-likes that mixfa takes."""

import numpy as np
import pyarrow as pa
import pytest
import torch
from sklearn.base import clone
from sklearn.utils.estimator_checks import (
    check_sample_weight_equivalence_on_dense_data,
    parametrize_with_checks,
)

import mixfa
from cases import TINY_NETWORK

# The checks fit noise, for a few iterations, which mixfa rightly warns about.
pytestmark = [
    pytest.mark.filterwarnings(f"ignore::{category}")
    for category in (
        "sklearn.exceptions.ConvergenceWarning",
        "mixfa.DataWarning",
        "mixfa.errors.HeywoodWarning",
        "mixfa.errors.IdentifiabilityWarning",
    )
]


class ParityGrassmann(mixfa.GrassmannModel):
    """It needs binary columns, which the checks never make, so this models each cell's parity."""

    def _learn_encoding(self, frame):
        return super()._learn_encoding(frame.astype(float).round() % 2)

    def _encode_with(self, encoding, frame):
        return super()._encode_with(encoding, frame.astype(float).round() % 2)


def departures(estimator):
    if isinstance(estimator, ParityGrassmann):  # its columns are binary under any weights
        return {}
    # That check finds nothing to compare: one has no transform, and on its noise the other keeps
    # its first weights, whose scores are zero. test_promises.py holds their weights to repeats.
    if getattr(estimator, "is_network", False):
        return {}
    reason = "Types are inferred from the rows without their weights, so repeats can change a type."
    return {f"check_sample_weight_equivalence_on_{x}_data": reason for x in ("dense", "sparse")}


def checks_of(*estimators):
    """A departure that starts to pass fails the test, so that the list stays true."""
    return parametrize_with_checks(
        list(estimators), expected_failed_checks=departures, xfail_strict=True
    )


FACTOR = mixfa.MixedFactorAnalysis(1, n_init=1, max_iter=3, random_state=0)
MMFA = mixfa.MMFA(1, max_iter=3, random_state=0)
NETWORK = TINY_NETWORK | {"max_iter": 1, "batch_size": 16, "random_state": 0}
SLOWER = [
    MMFA,
    mixfa.FactorMixture(2, 1, n_init=1, max_size=2, max_iter=3, random_state=0),
    mixfa.GLFM(max_features=4, n_chains=1, max_iter=6, thin=1, max_r_hat=None, random_state=0),
]


@checks_of(FACTOR)
def test_factor_analysis(estimator, check):
    check(estimator)


@pytest.mark.long
@checks_of(
    *SLOWER,
    mixfa.DeepFactorModel(1, n_draws=8, **NETWORK),
    mixfa.AutoregressiveModel(**NETWORK),
    ParityGrassmann(n_init=1, max_iter=3, random_state=0),
    mixfa.AnomalyDetector(MMFA, 0.3, holdout=0.4, random_state=0),
)
def test_other_estimators(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "estimator",
    [FACTOR, *(pytest.param(estimator, marks=pytest.mark.long) for estimator in SLOWER)],
    ids=lambda estimator: type(estimator).__name__,
)
def test_with_declared_types_weights_are_the_same_as_repeated_rows(estimator):
    declared = clone(estimator).set_params(types=dict.fromkeys(range(30), "real"))
    check_sample_weight_equivalence_on_dense_data(type(estimator).__name__, declared)


def test_array_likes_are_imputed_as_arrays_are():
    cells = np.random.default_rng(0).normal(size=(40, 3))
    is_gap = np.eye(40, 3, dtype=bool)
    holed = np.where(is_gap, np.nan, cells)
    model = mixfa.MMFA(1, max_iter=2, random_state=0).fit(holed)
    for table in (torch.tensor(holed), np.ma.array(cells, mask=is_gap), tuple(map(tuple, holed))):
        np.testing.assert_array_equal(model.impute(table), model.impute(holed))


def test_another_librarys_table_is_not_matched_by_position():
    with pytest.raises(mixfa.DataError, match=r"not a Table\. Convert"):
        mixfa.MMFA(1).fit(pa.table({"a": [1.0, 2.0], "b": [2.0, 1.0]}))
