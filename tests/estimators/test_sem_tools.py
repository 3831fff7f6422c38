"""Comparing structural models, and pooling one over imputed tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mixfa
import reference
from mixfa import SEM, DataError
from mixfa.estimators.tools.pooled_signs import _aligned_lines
from reference import comparisons, imputations

SCORES, GAPPY = (comparisons.tables()[name] for name in ("scores", "gappy"))
R = reference.stored("comparisons")
MODEL = "spatial =~ x1 + x2 + x3; verbal =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"
WIDER = f"{MODEL}; spatial =~ x9 + x7"
TEST = ["chi2_difference", "df_difference"]


@pytest.mark.parametrize(
    ("name", "first", "second", "table", "options"),
    [
        ("plain", MODEL, WIDER, SCORES, {}),
        ("plain", f"{MODEL}; x1 ~ 1", WIDER, SCORES, {}),
        ("robust", MODEL, WIDER, SCORES, {"robust": True}),
        ("gappy", MODEL, WIDER, GAPPY, {"robust": True}),
        ("clustered", MODEL, WIDER, SCORES, {"cluster": "room"}),
        ("weighted", MODEL, WIDER, SCORES, {"weighting": "survey"}),
        ("saturated", "x4 ~ x5; x5 ~ x6", "x4 ~ x5 + x6; x5 ~ x6", SCORES, {"robust": True}),
        (
            "covariates",
            f"{MODEL}; speed ~ w",
            f"{MODEL}; speed ~ w + room",
            SCORES,
            {"robust": True},
        ),
    ],
)
def test_compare_matches_lavaan(name, first, second, table, options):
    weights = SCORES["w"] if "weighting" in options else None
    fits = [SEM(x, **options).fit(table, sample_weight=weights) for x in (first, second)]
    assert_allclose(mixfa.compare(*fits)[TEST].iloc[1].astype(float), R[name][:2], rtol=1e-3)


def test_compare_takes_two_classes_and_knows_what_is_conditioned_on():
    classical = mixfa.MixedFactorAnalysis(
        prior="normal", pattern=reference.PATTERN, types={"x*": "real"}
    )
    table = mixfa.compare(classical.fit(SCORES), SEM(WIDER).fit(SCORES))
    assert_allclose(table[TEST].iloc[1].astype(float), R["plain"][:2], rtol=1e-4)
    given, modelled = (SEM(x).fit(SCORES) for x in ("x4 ~ x5 + x6", "x4 ~ x5; x5 ~ x6"))
    with pytest.raises(
        DataError, match=r"Only the second model has a likelihood for 'x5'.*as given"
    ):
        mixfa.compare(given, modelled)
    assert mixfa.compare(given, SEM("x4 ~ x5").fit(SCORES))["cfi_difference"].isna().all()
    with pytest.raises(DataError, match="different values"):
        mixfa.compare(given, SEM("x4 ~ x5").fit(SCORES.assign(x5=np.roll(SCORES["x5"], 1))))
    with pytest.raises(DataError, match="different clusters"):
        mixfa.compare(given, SEM("x4 ~ x5", cluster="room").fit(SCORES))


def test_pooling_matches_mitml():
    tables, stored = list(imputations.tables().values()), reference.stored("imputations")
    syntax = MODEL.replace("x2", "a*x2").replace("x3", "b*x3") + "; gap := b - a"
    found = mixfa.pool_fits(SEM(syntax, robust=False), tables)
    lines = found.parameters_.query("op == '=~' and standard_error > 0")
    names = ["estimate", "standard_error", "df", "missing_information"]
    assert_allclose(lines[names], stored["marker"], rtol=2e-3)
    test = found.fit_indices_[["f", "df", "denominator_df", "p_value", "variance_increase"]]
    assert_allclose(test, stored["D4"], rtol=1e-4, atol=1e-6)
    gap = found.parameters_.iloc[-1]
    assert gap["estimate"] == pytest.approx(
        stored["marker"][1][0] - stored["marker"][0][0], abs=1e-3
    )
    assert gap["z"] == pytest.approx(gap["estimate"] / gap["standard_error"])
    assert "gap" in found.summary()


def test_reflecting_a_factor_gives_the_fit_whose_indicators_are_reversed():
    syntax = f"{MODEL}; verbal ~ spatial; speed ~~ spatial + verbal"
    first, second = (
        SEM(syntax, standardise_factors=True).fit(table).parameters_
        for table in (SCORES, SCORES.assign(x1=-SCORES["x1"], x2=-SCORES["x2"], x3=-SCORES["x3"]))
    )
    # Reversed back, the loadings are those of a fit in which "spatial" points the other way.
    is_loading = (second["lhs"] == "spatial") & (second["op"] == "=~")
    second.loc[is_loading, ["estimate", "standardised"]] *= -1
    assert (second["estimate"] * first["estimate"] < 0).sum() == 5
    names = ["estimate", "standardised"]
    assert_allclose(_aligned_lines(second, first)[names], first[names], atol=1e-4)
