"""Structural models, with the arguments that say the same to lavaan and to mixfa.

``structural.R`` fits them, and stores the small tables that only lavaan ships.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from reference import stored

THREE = "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6\nspeed =~ x7 + x8 + x9\n"
DEMOCRACY = """
ind60 =~ x1 + x2 + x3
dem60 =~ y1 + y2 + y3 + y4
dem65 =~ y5 + y6 + y7 + y8
dem60 ~ ind60
dem65 ~ ind60 + dem60
y1 ~~ y5
y2 ~~ y4 + y6
y3 ~~ y7
y4 ~~ y8
y6 ~~ y8
"""
GROWTH = "i =~ 1*t1 + 1*t2 + 1*t3 + 1*t4\ns =~ 0*t1 + 1*t2 + 2*t3 + 3*t4\n"
ALIENATION = """
ses =~ education + sei
alien67 =~ anomia67 + powerless67
alien71 =~ anomia71 + powerless71
alien71 ~ alien67 + ses
alien67 ~ ses
anomia67 ~~ anomia71
powerless67 ~~ powerless71
"""
# Wheaton, Muthén, Alwin and Summers (1977), for 932 people.
WHEATON = pd.DataFrame(
    [
        [11.834, 6.947, 6.819, 4.783, -3.839, -21.899],
        [6.947, 9.364, 5.091, 5.028, -3.889, -18.831],
        [6.819, 5.091, 12.532, 7.495, -3.841, -21.748],
        [4.783, 5.028, 7.495, 9.986, -3.625, -18.775],
        [-3.839, -3.889, -3.841, -3.625, 9.610, 35.522],
        [-21.899, -18.831, -21.748, -18.775, 35.522, 450.288],
    ],
    *[["anomia67", "powerless67", "anomia71", "powerless71", "education", "sei"]] * 2,
)
MIMIC = THREE + "visual + textual ~ sex + ageyr\nx3 ~ sex\n"
SCHOOLS = {"groups": "school", "types": {"school": ["Pasteur", "Grant-White"]}}


class Job(NamedTuple):
    table: str
    syntax: str
    in_r: str = ""  # further arguments of sem()
    arguments: dict = {}  # noqa: RUF012
    indices: bool = False  # whether its modification indices are stored


def _by_school(equal, invariance, partial=None):
    in_r = f"group='school', group.equal=c({', '.join(map(repr, equal))})"
    in_r += f", group.partial=c({', '.join(map(repr, partial))})" if partial else ""
    return in_r, SCHOOLS | {"invariance": invariance, "partial": partial}


MLR = "estimator='MLR'", {"robust": True}
JOBS = {
    "cfa": Job("pupils", THREE, indices=True),
    "democracy": Job("democracy", DEMOCRACY, indices=True),
    "partial": Job(
        "pupils",
        THREE,
        *_by_school(["loadings", "intercepts"], "scalar", ["visual=~x2", "x7~1"]),
        indices=True,
    ),
    "strict": Job("pupils", THREE, *_by_school(["loadings", "intercepts", "residuals"], "strict")),
    "growth": Job("growth", GROWTH, "growth", {"growth": True}, indices=True),
    "growth with covariates": Job(
        "growth",
        GROWTH + "i + s ~ x1 + x2\nt1 ~ c1\nt2 ~ c2\nt3 ~ c3\nt4 ~ c4",
        "growth",
        {"growth": True},
    ),
    "mediation": Job(
        "pupils", "x6 ~ c*ageyr + b*x4\nx4 ~ a*ageyr\nindirect := a*b\ntotal := c + indirect"
    ),
    "covariance": Job("wheaton", ALIENATION),
    "robust": Job("democracy", DEMOCRACY, *MLR),
    "clusters": Job(
        "clustered",
        "f =~ y1 + y2 + y3\ng =~ y4 + y5 + y6\nf + g ~ x1 + w1",
        "cluster='cluster', estimator='MLR'",
        {"cluster": "cluster"},
    ),
    "gaps": Job("gappy", MIMIC, "missing='ml'", indices=True),
    "gaps, robust": Job("gappy", MIMIC, "missing='ml', estimator='MLR'", {"robust": True}),
    "gaps in a covariate": Job("gappy", "f =~ x4 + x5 + x6\nf ~ x1 + sex", "missing='ml.x'"),
    "second order": Job(
        "pupils",
        THREE + "g =~ visual + textual + speed",
        "std.lv=TRUE",
        {"standardise_factors": True},
    ),
    "values by group": Job(
        "pupils",
        "visual =~ x1 + c(0.5, 0.6)*x2 + c(a, a)*x3\ntextual =~ x4 + x5 + c(b1, b2)*x6\n"
        "textual ~ c(NA, 0.5)*visual + ageyr\ngap := b1 - b2",
        "group='school'",
        SCHOOLS,
    ),
    "effects coding": Job(
        "pupils", "f =~ NA*x4 + a*x4 + b*x5 + c*x6\ng =~ x1 + d*x2 + e*x3\na + b + c == 3\ne == 2*d"
    ),
    "single indicator": Job(
        "pupils", "f =~ x4 + x5 + x6\ng =~ x1\nh =~ x9\nx9 ~~ 0.3*x9\nf ~ g + h"
    ),
    "negative variance": Job("pupils", "f =~ x5 + x4 + x3"),
    "impossible correlation": Job("pupils", "f =~ x2 + x7 + x1\ng =~ x4 + x5 + x6\nh =~ x8 + x3"),
    "feedback": Job("pupils", "x4 ~ x9 + x5\nx9 ~ x4 + x7 + x8\nx4 ~~ x9", indices=True),
    "survey weights": Job(
        "pupils", THREE, "sampling.weights='w', estimator='MLR'", {"weighting": "survey"}
    ),
}
REQUEST = {name: job._asdict() | {"arguments": None} for name, job in JOBS.items()}


def tables():
    return {"wheaton": WHEATON}


def table(name):
    """The table of a job. ``structural.R`` makes "gappy" and the weights in the same way."""
    if name != "gappy":
        found = pd.DataFrame(stored("structural")[f"table {name}"])
        return found.assign(w=1.0 + np.arange(1, len(found) + 1) % 4)
    found = table("pupils")
    tests = found.filter(regex=r"^x\d")
    number = np.arange(1, len(found) + 1)[:, None]
    return found.assign(**tests.mask((number + 3 * np.arange(1, 10)) % 11 == 0))
