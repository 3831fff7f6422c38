"""lavaan's names for the fit indices."""

import pytest

_INDICES = {
    "rmsea": "rmsea",
    "rmsea_low": "rmsea.ci.lower",
    "rmsea_high": "rmsea.ci.upper",
    "cfi": "cfi",
    "tli": "tli",
}
PLAIN = {"chi2": "chisq", "df": "df", "p_value": "pvalue"} | _INDICES
ROBUST = {
    "chi2_scaled": "chisq.scaled",
    "p_value_scaled": "pvalue.scaled",
    "scaling_factor": "chisq.scaling.factor",
    **{f"robust_{own}": f"{name}.robust" for own, name in _INDICES.items()},
}
# Under survey weights
SCALED_IN_PLACE = {"chi2": "chisq.scaled", "df": "df", "p_value": "pvalue.scaled"}
SCALED_IN_PLACE |= {own: f"{name}.robust" for own, name in _INDICES.items()}


def assert_same_measures(found, measures, names):
    """To three decimals, or for a statistic to four digits."""
    expected = {own: measures[name] for own, name in names.items()}
    assert {own: found[own] for own in names} == pytest.approx(expected, rel=5e-5, abs=5e-4)
