"""The tables and models that the table of calls in ``docs/sem.md`` speaks of."""

import numpy as np
import pandas as pd

from reference import manual_lines
from reference.structural import GROWTH, JOBS, THREE, table

LINES = manual_lines("sem.md")
MODELS = {"model": THREE, "curve": GROWTH, "mediation": JOBS["mediation"].syntax}
REQUEST = {"models": MODELS, "lines": [code for code, _ in LINES]}


def tables():
    pupils = table("pupils").assign(**{"class": np.arange(301) // 7})
    return {
        "pupils": pupils,
        "gappy": table("gappy"),
        "waves": table("growth"),
        "ratings": pupils.filter(regex="^x").apply(pd.qcut, q=4, labels=False),
    }
