"""The tables of ``irt.R``: mirt's own, with covariates that are made up from their answers."""

import numpy as np

from reference.item_fit import mirt_table


def with_covariates(answers):
    rng, totals = np.random.default_rng(0), answers.sum(axis=1)
    totals = (totals - totals.mean()) / totals.std()
    bonus = (2 + 3 * totals + 6 * rng.normal(size=len(totals))).round()
    school = np.digitize(0.5 * totals + rng.normal(size=len(totals)), [-0.5, 0.5])
    return answers.assign(bonus=bonus, school=np.array(["north", "east", "west"])[school])


def tables():
    return {name: with_covariates(mirt_table(name)) for name in ("lsat", "science", "sat")}
