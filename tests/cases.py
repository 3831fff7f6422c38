"""The estimators and tables on which the shared promises are tested."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

import mixfa
from tables import MIXED_TYPES, mixed_table, segmented_table

# A network waits nine epochs for a gain, and these tests give it two.
CUT_SHORT = "The fit stopped after . epochs without converging"


@dataclass(frozen=True, eq=False)
class Case:
    estimator: type
    arguments: dict
    table: Callable[..., pd.DataFrame]
    types: dict
    number: str  # a float column, which is real if the model takes real columns
    labelled: str  # a column of text levels with no order
    discrete: list  # columns with few joint states
    past_the_limit: Callable[[], pd.DataFrame] | dict  # a table, or else arguments
    segment: str | None = None
    many_levels: bool = True
    error: float = 0.0  # of its probabilities and scores, if they are estimated
    normalised_within: float = 1e-9  # wider only where each row has its own points
    many_rows: int = 60_000  # for the memory test, which is stricter with fewer
    prior_scores: Callable | None = None  # roughly, if they are not zero
    fits_whole_rows: bool = True  # and not pairs, which need gaps to be completely at random
    is_slow: bool = False  # a second form of an estimator, whose every fit takes seconds
    # Arguments under which the fit converges, if ``arguments`` cut it short. It then takes seconds.
    converging: dict = field(default_factory=dict)
    # Whether its random start and split follow the levels' codes, so that renaming is a new seed.
    draws_by_level: bool = False
    gap_error: float = 0.0  # the mean relative one, if it learns a gap and does not sum over it
    summing_draws: int | None = None  # the importance samples with which sums are checked
    # Columns whose cells the fit treats as points, where ``score`` integrates over an interval.
    fitted_as_points: tuple = ()

    def __str__(self):
        return (
            self.estimator.__name__
            + self.arguments.get("method", "")
            + self.arguments.get("prior", "")
            + self.arguments.get("decoder", "")
            + "Mixed" * (self.estimator is mixfa.GrassmannModel and self.number == "height")
        )

    def new(self, **changes):
        changes = {"segment": self.segment} | changes if self.segment else changes
        return self.estimator(
            **{"types": self.types, "random_state": 0, **self.arguments, **changes}
        )


def marked(cases, networks_are_slow=False):
    """``networks_are_slow`` is for a test that takes seconds with any of them."""

    def marks(case):
        cut_short = pytest.mark.filterwarnings(f"ignore:{CUT_SHORT}")
        is_slow = case.is_slow or (networks_are_slow and case.estimator.is_network)
        return [pytest.mark.long] * is_slow + [cut_short] * case.estimator.is_network

    return [pytest.param(case, marks=marks(case)) for case in cases]


@cache
def fit_once(case):
    with warnings.catch_warnings():
        if case.estimator.is_network:
            warnings.filterwarnings("ignore", CUT_SHORT)
        return case.new().fit(case.table())


def segmented_case(estimator, fits_whole_rows=True, **arguments):
    def too_many_pairs():
        cells = np.random.default_rng(0).random((2000, 200)) < 0.5
        return pd.DataFrame(cells).assign(ward=np.arange(2000) % 1000)

    return Case(
        estimator,
        {"n_components": 2, "n_init": 1} | arguments,
        segmented_table,
        {},
        number="cough",
        labelled="side",
        discrete=["cough", "fever", "side", "rash", "item", "pain"],
        past_the_limit=too_many_pairs,
        segment="ward",
        error=0.03,
        fits_whole_rows=fits_whole_rows,
        is_slow=arguments.get("method") == "mle",
    )


def grassmann_table(real, **options):
    table = mixed_table(**options)
    table = table.assign(
        region=table["region"]
        .map({"north": "north", "west": "south", "south": "south"})
        .astype("category")
    )
    table["tall"] = (table["height"] > 172).astype(float).mask(table["height"].isna())
    table["heavy"] = (
        (table["weight"] + 2 * table["height"].fillna(170) > 412)
        .astype(float)
        .mask(table["weight"].isna())
    )
    return table[
        [*(["height", "weight"] if real else ["tall", "heavy"]), "smoker", "region", "insured"]
    ]


def grassmann_case(real):
    return Case(
        mixfa.GrassmannModel,
        {"n_init": 1 if real else 4, "tol": 1e-6},
        partial(grassmann_table, real),
        {},
        number="height" if real else "tall",
        labelled="region",
        discrete=["smoker", "region", "insured"],
        past_the_limit=lambda: pd.DataFrame(np.random.default_rng(0).random((50, 300)) < 0.5),
        many_levels=False,
        is_slow=not real,
    )


def too_many_levels():
    return pd.DataFrame({f"zone {n}": pd.Categorical(np.arange(2000) % 1000) for n in range(6)})


def mixed_case(estimator, arguments, **fields):
    discrete = ["smoker", "region", "size", "insured"]
    return Case(
        estimator, arguments, mixed_table, MIXED_TYPES, "height", "region", discrete, **fields
    )


TINY_NETWORK = {"hidden_size": 16, "n_blocks": 1, "learning_rate": 0.02, "max_iter": 2}
_GIVEN = {"covariates": ["age", "text"], "random_state": 0, **TINY_NETWORK}
# Each form of network, for ``covariate_table``.
NETWORKS = {
    "deep": mixfa.DeepFactorModel(2, n_draws=32, **_GIVEN),
    "linear": mixfa.DeepFactorModel(2, n_draws=32, decoder="linear", **_GIVEN),
    "segments": mixfa.DeepFactorModel(2, n_draws=32, segment="region", **_GIVEN),
    "autoregressive": mixfa.AutoregressiveModel(**_GIVEN),
}


def network_case(estimator, arguments, **fields):
    return mixed_case(
        estimator,
        TINY_NETWORK | arguments,
        past_the_limit={"hidden_size": 10**6},
        converging={"hidden_size": 32, "learning_rate": 0.003, "max_iter": 200},
        draws_by_level=True,
        many_rows=17_000,
        **fields,
    )


def deep_case(arguments, **fields):
    return network_case(
        mixfa.DeepFactorModel,
        {"n_components": 2} | arguments,
        error=0.02,
        normalised_within=0.01,
        summing_draws=2048,
        **fields,
    )


MIXED_SYNTAX = """
build =~ height + smoker + visits + size + weight
means =~ cost + smoker + region + size + insured + weight
"""
CASES = [
    grassmann_case(real=False),
    grassmann_case(real=True),
    segmented_case(mixfa.BinaryICA, fits_whole_rows=False),
    segmented_case(mixfa.BinaryICA, method="mle"),
    segmented_case(mixfa.LinearIVAE),
    mixed_case(
        mixfa.MixedFactorAnalysis,
        {"n_components": 2, "n_init": 2},
        past_the_limit=too_many_levels,
        fitted_as_points=("visits",),
    ),
    mixed_case(
        mixfa.MixedFactorAnalysis,
        {"n_components": 2, "n_init": 1, "prior": "normal"},
        past_the_limit=too_many_levels,
        error=1e-4,
        normalised_within=1e-5,
        many_rows=17_000,
    ),
    mixed_case(
        mixfa.SEM,
        {"syntax": MIXED_SYNTAX, "standardise_factors": True},
        past_the_limit={"syntax": "f =~ " + " + ".join(f"x{n}" for n in range(500))},
        error=1e-4,
        normalised_within=1e-5,
        many_rows=17_000,
    ),
    mixed_case(
        mixfa.IRT,
        {"n_components": 2, "n_init": 1, "item_model": "partial_credit"},
        past_the_limit=too_many_levels,
        error=1e-4,
        normalised_within=1e-5,
        many_rows=17_000,
    ),
    mixed_case(
        mixfa.MMFA,
        {"n_components": 2, "tol": 1e-10},
        past_the_limit={"n_components": 1000},
        error=0.02,
        normalised_within=0.01,
        many_rows=17_000,
    ),
    mixed_case(
        mixfa.FactorMixture,
        {"n_init": 1, "max_size": 4},
        past_the_limit={"n_clusters": 1000},
        error=0.02,
        many_rows=17_000,
    ),
    mixed_case(
        mixfa.GLFM,
        {"alpha": 0.3, "n_chains": 1, "max_iter": 30, "thin": 8, "max_r_hat": None},
        past_the_limit={"max_features": 1000},
        many_rows=17_000,
        prior_scores=lambda model: model.patterns_["share"] @ model.patterns_.drop(columns="share"),
    ),
    deep_case(
        {"n_draws": 32}, prior_scores=lambda model: model.module_.prior.moments()[0].detach()
    ),
    deep_case({"decoder": "linear"}, is_slow=True),
    # To fill the gap with its commonest level would be out by a half or more.
    # It starts from the margins and not from principal axes, so it needs a few more epochs.
    network_case(mixfa.AutoregressiveModel, {"max_iter": 5}, gap_error=0.15),
]
