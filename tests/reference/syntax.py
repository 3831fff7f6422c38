"""Models whose parameter tables ``syntax.R`` asks lavaan for. Columns u1, u2... are ordinal."""

import json

import numpy as np
import pandas as pd

N_LEVELS = {"u1": 2, "u2": 3, "u3": 4, "u4": 2, "u5": 3, "u6": 3}
TWO = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6\n"
THREE = TWO + "speed =~ x7 + x8 + x9\n"
LINE = "i =~ 1*y1 + 1*y2 + 1*y3 + 1*y4; s =~ 0*y1 + 1*y2 + 2*y3 + 3*y4\n"
DEMOCRACY = """
  # The measurement model
  ind60 =~ x1 + x2 + x3
  dem60 =~ y1 + a*y2 + b*y3 + c*y4
  dem65 =~ y5 + a*y6 + b*y7 + c*y8
  dem60 ~ ind60
  dem65 ~ ind60 + dem60
  y1 ~~ y5
  y2 ~~ y4 + y6
  y3 ~~ y7
  y4 ~~ y8
  y6 ~~ y8
"""
MEDIATION = "y1 ~ c*x1 + b*y2; y2 ~ a*x1; indirect := a*b; total := c + indirect"
RANDOM_INTERCEPTS = """
  bx =~ 1*x1 + 1*x2 + 1*x3; by =~ 1*y1 + 1*y2 + 1*y3
  wx1 =~ 1*x1; wx2 =~ 1*x2; wx3 =~ 1*x3; wy1 =~ 1*y1; wy2 =~ 1*y2; wy3 =~ 1*y3
  wx2 + wy2 ~ wx1 + wy1; wx3 + wy3 ~ wx2 + wy2; wx2 ~~ wy2
  bx + by ~~ 0*wx1 + 0*wy1
  x1 ~~ 0*x1; x2 ~~ 0*x2; x3 ~~ 0*x3; y1 ~~ 0*y1; y2 ~~ 0*y2; y3 ~~ 0*y3
"""
SCALAR = ["loadings", "intercepts"]
PATHS = TWO + "textual ~ visual + z1; x1 ~~ x4; x9 ~ z1; x9 ~~ visual"


def _case(model, **options):
    return model, options


def _groups(model, *equal, n_groups=2, **options):
    return _case(model, n_groups=n_groups, equal=equal, **options)


CASES = {
    "three factors": _case(THREE),
    "standardised": _case(THREE + "speed ~ visual; visual ~~ visual", standardise_factors=True),
    "democracy": _case(DEMOCRACY),
    "mediation": _case(MEDIATION),
    "regressions": _case("y1 + y2 + y3 ~ x1 + x2; y4 ~ y3"),
    "no intercept": _case("y1 ~ 0 + x1; y2 ~ 1 + x1; y3 ~ 0; y4 ~ 2.5*1 + m*1"),
    "covariances only": _case("x2 ~~ x1; x3 ~~ x2 + x4; x5 ~ 1"),
    "modelled predictors": _case("y1 ~ x1 + x2 + x3 + x4; x2 ~~ x1; x3 ~ 1"),
    "mimic": _case(TWO + "visual + textual ~ z1 + z2; x2 ~ z1"),
    "distal outcomes": _case(TWO + "y1 + y2 ~ visual; textual ~ visual"),
    "second order": _case(THREE + "g =~ visual + textual + speed"),
    "bifactor": _case(
        TWO + "g =~ x1 + x2 + x3 + x4 + x5 + x6; g ~~ 0*visual + 0*textual; textual ~~ 0*visual",
        standardise_factors=True,
    ),
    "single indicators": _case("f =~ x1; g =~ x2; h =~ x3 + x4; k =~ x4; x2 ~~ 0.3*x2; top =~ h"),
    "single standardised": _case("f =~ x1; h =~ x3 + x4; top =~ h", standardise_factors=True),
    "phantom": _case("p =~ 0; y1 + y2 ~ p; p ~ 1*x1 + x2; p ~~ 0*p"),
    "cross-lagged": _case("x2 + y2 ~ x1 + y1; x3 + y3 ~ x2 + y2; x2 ~~ y2"),
    "random intercepts": _case(RANDOM_INTERCEPTS),
    "latent change": _case(
        "y2 ~ 1*y1; d =~ 1*y2; y2 ~ 0*1; y2 ~~ 0*y2; d ~ 1; y1 ~ 1; d ~~ d; y1 ~~ y1; d ~ y1"
    ),
    "feedback": _case("y1 ~ y2 + x1; y2 ~ y1 + x2; y2 ~~ y1"),
    "growth": _case(LINE, growth=True),
    "growth with covariates": _case(LINE + "i + s ~ x1 + x2; y1 ~ z1; y2 ~ z2", growth=True),
    "latent basis": _case(
        "i =~ 1*y1 + 1*y2 + 1*y3; s =~ 0*y1 + y2 + 1*y3; y1 ~~ e*y1; y2 ~~ e*y2; y3 ~ 1",
        growth=True,
    ),
    "free marker": _case("f =~ NA*x1 + x2 + -1.5e-1*x3 + (1/4)*x4; f ~~ 1*f"),
    "starts": _case("f =~ x1 + start(0.8)*x2 + -0.5?x3 + 2?a*x4 + b*x5 + start(3)*x5"),
    "label of a marker": _case('f =~ a*x1 + "a"*x2 + label("b c")*x3 + label("b c")*x4'),
    "equal()": _case('f =~ x1 + x2 + equal("f=~x2")*x3 + x4'),
    "effects coding": _case("f =~ NA*x1 + a*x1 + b*x2 + c*x3; a + b + c == 3"),
    "layout": _case("f =~ x1 + ! one\n\n x2 # two\n + x3;; g\n =~ x4 + x5\nf =~ x6"),
    "configural": _groups(TWO),
    "metric": _groups(TWO, "loadings"),
    "scalar": _groups(TWO, *SCALAR, n_groups=3),
    "strict": _groups(TWO, *SCALAR, "residuals"),
    "equal means": _groups(TWO, *SCALAR, "means", "lv.variances", "lv.covariances"),
    "partial": _groups(TWO, *SCALAR, partial=["visual=~x2", "x5 ~ 1"]),
    "partial marker": _groups(TWO, "loadings", partial=["visual =~ x1"]),
    "scalar standardised": _groups(TWO, *SCALAR, standardise_factors=True),
    "equal variances": _groups(TWO, "loadings", "lv.variances", standardise_factors=True),
    "written variance": _groups(TWO + "visual ~~ visual", "loadings", standardise_factors=True),
    "written means": _groups(TWO + "visual ~ 0*1; textual ~ c(0, NA)*1", *SCALAR),
    "equal regressions": _groups(PATHS, "regressions", "residual.covariances"),
    "equal latent covariances": _groups(PATHS, "lv.covariances", "intercepts"),
    "second order in groups": _groups(TWO + "g =~ visual + textual", *SCALAR),
    "single in groups": _groups("f =~ x1; g =~ x2 + x3", *SCALAR, "residuals"),
    "growth in groups": _groups(LINE, "means", "residuals", growth=True),
    "by group": _groups("f =~ x1 + c(a, a)*x2 + c(0.5, NA)*x3 + c(b, d)*x4 + start(1, 2)*x5"),
    "one label": _groups("f =~ x1 + a*x2 + 0.5*x3 + x4"),
    "labels override": _groups('f =~ c(m, n)*x1 + c(a, b)*x2 + c("d", "")*x3 + x4', "loadings"),
    "labels in three groups": _groups(
        'f =~ x1 + c("d", "", "")*x2 + rep(e, 3)*x3 + c(NA, 2, NA)*x4', "loadings", n_groups=3
    ),
    "equal() in groups": _groups('f =~ x1 + x2 + equal(c("f=~x2", "f=~x2.g2"))*x3'),
    "ordinal": _case("f =~ u1 + u2 + u3; g =~ u4 + u5 + x1; u2 ~~ u5"),
    "thresholds": _case("f =~ u1 + u2 + u3 + u5; u2 | a*t1 + 0.5*t2; u5 | a*t1; u1 ~ 0*1"),
    "ordinal outcomes": _case("u1 + u2 + y1 ~ x1 + u4"),
    "single ordinal": _case("f =~ u2; g =~ x1; y1 ~ f + g"),
    "ordinal in groups": _groups(
        "f =~ u1 + u2 + u3 + x1", *SCALAR, "thresholds", partial=["u3 | t2"]
    ),
}


def tables():
    """The models, and columns of noise with the names and the types that they need."""
    rng = np.random.default_rng(0)
    columns = [f"{letter}{number}" for letter in "xyz" for number in range(1, 10)]
    data = pd.DataFrame(rng.normal(size=(300, len(columns))), columns=columns)
    data = data.assign(**{name: rng.integers(n, size=300) for name, n in N_LEVELS.items()})
    cases = [(name, model, json.dumps(options)) for name, (model, options) in CASES.items()]
    return {"data": data, "cases": pd.DataFrame(cases, columns=["name", "model", "options"])}
