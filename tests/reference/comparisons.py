"""The tables on which ``comparisons.R`` tests nested models and computes reliability."""

import numpy as np

import reference


def tables():
    known = reference.tables()
    scores = known["scores"].assign(room=np.arange(301) // 7)
    return {"scores": scores, "gappy": known["gappy"], "binary": known["binary"]}
