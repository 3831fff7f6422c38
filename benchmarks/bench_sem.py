"""Whole analyses by SEM and by lavaan, at default settings. Name jobs to run only those.

Each has the fit, its standard errors, the standardised solution and the fit indices. The models are
those with which the tests check SEM against lavaan. RSCRIPT may name another Rscript.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import mixfa
from peers import beside_r

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from reference import structural

NAMES = "cfa", "democracy", "partial", "growth", "mediation", "covariance", "robust", "clusters"
WIDE = "\n".join(f"f{k} =~ " + " + ".join(f"x{5 * k + j}" for j in range(5)) for k in range(6))
JOBS = {name: structural.JOBS[name]._replace(indices=False) for name in (*NAMES, "gaps")} | {
    "modification indices": structural.JOBS["cfa"]._replace(indices=True),
    "30 indicators": structural.Job("wide", WIDE),
}
# Those that `fit_indices` has too, since all of lavaan's would take it longer.
MEASURES = "chisq df pvalue cfi tli rmsea rmsea.ci.lower rmsea.ci.upper srmr logl aic bic"
ROBUST_MEASURES = " chisq.scaled pvalue.scaled rmsea.robust cfi.robust tli.robust"
N_WHEATON = 932


def table_of(job: structural.Job) -> pd.DataFrame:
    if job.table != "wide":
        return structural.WHEATON if job.table == "wheaton" else structural.table(job.table)
    rng, n_rows = np.random.default_rng(0), 2000
    factors = rng.multivariate_normal(np.zeros(6), 0.3 + 0.7 * np.eye(6), n_rows)
    common = factors.repeat(5, axis=1) * rng.uniform(0.5, 0.9, 30)
    return pd.DataFrame(common + 0.7 * rng.normal(size=common.shape)).add_prefix("x")


def analyse(job: structural.Job, table: pd.DataFrame) -> list[pd.DataFrame | pd.Series]:
    data = mixfa.Covariance(table, N_WHEATON) if job.table == "wheaton" else table
    model = mixfa.SEM(job.syntax, **job.arguments).fit(data)
    found = [model.parameters_, model.fit_indices(data)]
    return [*found, model.modification_indices(data)] if job.indices else found


def lavaans_call(job: structural.Job) -> str:
    """The same analysis of the data frame ``x``."""
    function, further = ("growth", "") if job.in_r == "growth" else ("sem", job.in_r)
    data = "data=x"
    if job.table == "wheaton":
        data = f"sample.cov=`rownames<-`(as.matrix(x), names(x)), sample.nobs={N_WHEATON}"
    measures = MEASURES + (ROBUST_MEASURES if "MLR" in further else "")
    return f"""{{
        fit <- {function}({", ".join(filter(None, [json.dumps(job.syntax), data, further]))})
        parameterEstimates(fit, standardized=TRUE)
        fitMeasures(fit, c({", ".join(map(repr, measures.split()))}))
        {"modindices(fit)" if job.indices else ""}
    }}"""


if __name__ == "__main__":
    beside_r("Structural equation models", "lavaan", JOBS, table_of, analyse, lavaans_call)
