"""Whole analyses by IRT and by R's mirt, at default settings. Name jobs to run only those.

Each has the fit, its standard errors, the table of item parameters and the fit indices from M2, or
from C2 for ordinal items. mirt has no M2 for a latent regression, so there only IRT computes it.
RSCRIPT may name another Rscript.
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import mixfa
from measure import sized
from peers import beside_r

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from reference.irt import tables

COVARIATES = ["bonus", "school"]
REGRESSION = f"covdata=x[c{(*COVARIATES,)}], formula=~bonus+school"
# The normal prior on the logit that is nearest to Beta(5, 17), since mirt's beta priors are faulty.
GUESSING = 'mirt.model(sprintf("F = 1-%1$d\\nPRIOR = (1-%1$d, g, norm, -1.39, 0.56)", ncol(y)))'


class Job(NamedTuple):
    table: str
    arguments: dict[str, Any]
    in_r: str  # mirt's arguments after the answers y

    @property
    def is_testable(self) -> bool:
        """The 3PL of five items leaves M2 no degrees of freedom."""
        return (self.table, self.arguments.get("item_model")) != ("lsat", "3pl")


def jobs_for(table: str, *models: str) -> dict[str, Job]:
    known = {
        "2pl": Job(table, {}, "1"),
        "rasch": Job(table, {"item_model": "rasch"}, "1, 'Rasch'"),
        "3pl": Job(table, {"item_model": "3pl"}, f"{GUESSING}, '3PL'"),
        "regression": Job(table, {"covariates": COVARIATES}, f"1, {REGRESSION}"),
    }
    return {f"{table} {model}": known[model] for model in models}


JOBS = {
    **jobs_for("lsat", "2pl", "rasch", "3pl", "regression"),
    **jobs_for("science", "2pl", "rasch", "regression"),
    **jobs_for("sat", "2pl", "rasch", "3pl", "regression"),
    **jobs_for("simulated", "rasch", "3pl"),
}


def table_of(job: Job) -> pd.DataFrame:
    if job.table != "simulated":
        table = tables()[job.table]
        return table if "covariates" in job.arguments else table.drop(columns=COVARIATES)
    rng, (n_rows, n_items) = np.random.default_rng(0), sized((5000, 40), (500, 6))
    distances = rng.normal(size=(n_rows, 1)) - rng.normal(size=n_items)
    chances = 0.2 + 0.8 * expit(rng.uniform(0.8, 2.0, n_items) * distances)
    return pd.DataFrame(rng.random(chances.shape) < chances).astype(int).add_prefix("q")


def analyse(job: Job, table: pd.DataFrame) -> list[pd.DataFrame | pd.Series]:
    model = mixfa.IRT(compute_errors=True, random_state=0, **job.arguments).fit(table)
    found = [model.parameters_, model.item_parameters_]
    return [*found, model.fit_indices(table)] if job.is_testable else found


def mirts_call(job: Job) -> str:
    """The same analysis of the data frame ``x``."""
    test = f"""M2(fit, type="{"C2" if job.table == "science" else "M2"}")"""
    return f"""{{
        y <- x[setdiff(names(x), c{(*COVARIATES,)})]
        fit <- mirt(y, {job.in_r}, SE=TRUE, verbose=FALSE)
        coef(fit, IRTpars=TRUE, printSE=TRUE)
        {test if job.is_testable and "covariates" not in job.arguments else ""}
    }}"""


if __name__ == "__main__":
    beside_r("Item response models", "mirt", JOBS, table_of, analyse, mirts_call)
