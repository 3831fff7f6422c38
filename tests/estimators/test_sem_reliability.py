"""The reliability of a structural model's scales."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixfa
import reference
from mixfa import SEM, DataError
from reference import comparisons

SCORES, GAPPY = (comparisons.tables()[name] for name in ("scores", "gappy"))
R = reference.stored("comparisons")
MODEL = "spatial =~ x1 + x2 + x3; verbal =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"


@pytest.mark.parametrize(
    ("name", "syntax", "table", "options"),
    [
        ("cfa", MODEL, SCORES, {}),
        ("cfa", MODEL, mixfa.Covariance(SCORES.filter(regex="^x").cov(), 301), {}),
        ("residuals", f"{MODEL}; x7 ~~ x8; x1 ~~ x4; verbal ~ spatial", SCORES, {}),
        ("shared", f"{MODEL}; spatial =~ x9", SCORES, {}),
        ("gaps", MODEL, GAPPY, {}),
        ("groups", MODEL, SCORES, {"groups": "school", "invariance": "metric"}),
    ],
)
def test_reliability_matches_semtools(name, syntax, table, options):
    found = SEM(syntax, **options).fit(table).reliability(table)
    for column, expected in R[name].items():
        assert_allclose(found[column], np.array(expected, float).ravel(), atol=3e-4)


def test_reliability_of_a_higher_order_factor_and_of_a_reversed_item():
    model = SEM(f"{MODEL}; general =~ spatial + verbal + speed")
    assert np.isnan(model.fit(SCORES).reliability(SCORES).loc["general", "omega"])  # units differ
    scaled = SCORES.filter(regex="^x").pipe(lambda x: x / x.std())
    found = model.fit(scaled).reliability(scaled)
    assert found.loc["general", "n_items"] == 9
    assert found.loc["general", "omega"] == pytest.approx(R["higher"], abs=3e-4)
    mirrored = scaled.assign(x2=-scaled["x2"])
    again = model.reliability(mirrored)
    assert again["n_reversed"].tolist() == [1, 0, 0, 1]
    assert_allclose(again.iloc[:, 2:], found.iloc[:, 2:], atol=1e-5)
    with pytest.raises(DataError, match="no =~"):
        SEM("x1 ~ x2").fit(SCORES).reliability(SCORES)


def test_omega_of_ordered_items_is_the_share_of_their_sum_that_the_factor_explains():
    rng, loadings = np.random.default_rng(0), np.array([0.8, 0.7, -0.6, 0.6, 0.7])
    factor = rng.normal(size=(20_000, 1))

    def answers():
        noise = rng.normal(size=(len(factor), 5))
        noise[:, 1] = 0.5 * noise[:, 0] + 0.75**0.5 * noise[:, 1]
        responses = factor * loadings + noise * np.sqrt(1 - loadings**2)
        table = pd.DataFrame(responses, columns=list("abcde"))
        return table.assign(**{x: np.digitize(table[x], [0.0, 1.0]) for x in "abcd"})

    table, retest = answers(), answers()
    types = dict.fromkeys("abcd", "ordinal")
    model = SEM("f =~ e + a + b + c + d; a ~~ b", types=types, compute_errors=False)
    found = model.fit(table[:3000]).reliability(table[:3000]).loc["f"]
    sums = [x @ np.sign(loadings) for x in (table, retest)]
    assert found["omega"] == pytest.approx(np.corrcoef(*sums)[0, 1], abs=0.02)
    assert found["standardised_ave"] == pytest.approx(np.mean(loadings**2), abs=0.03)
    assert np.isnan(found["ave"])
