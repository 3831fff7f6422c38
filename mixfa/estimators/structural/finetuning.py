"""Fine-tuning a structural model: a fresh fit to the new rows and the replay samples.

A fresh start costs little here, and lets the syntax gain columns and statements. What is frozen is
fixed at its earlier estimate.
"""

from dataclasses import replace

from mixfa.errors import DataError, listing
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.estimators.factor.weights import sample_record
from mixfa.estimators.structural.fitting import Estimation, StructuralFit
from mixfa.estimators.structural.parameters import Estimates
from mixfa.estimators.structural.results import StructuralResults
from mixfa.estimators.structural.wiring import Key
from mixfa.models.classical.table import Kind


def finetuned(start: StructuralFit, estimation: Estimation, tuning: FineTuning) -> StructuralFit:
    # The clusters are those of the new rows alone, and no test or error follows a fine-tuning.
    rows = TrainingRows(**{k: x for k, x in vars(estimation.rows).items() if k != "clusters"})
    held = _held(start, tuning) if tuning.freeze else {}
    fit = replace(estimation, rows=rows, earlier=start, held=held).run()
    sample = sample_record(
        rows.subset(slice(tuning.n_new_rows)),
        estimation.settings.weighting,
        fit.module.variables.covariates,
    )
    fit = fit.with_record(sample=sample | {"prior_rows": tuning.prior_rows})
    StructuralResults(fit).warn_of_faults()
    return fit


def _held(start: StructuralFit, tuning: FineTuning) -> dict[Key, float]:
    """Find the frozen parameters' estimates.

    "loadings" freezes the loadings of columns, and "heads" their intercepts, thresholds and
    residual variances. A column's name freezes both for that column.
    """
    estimates = Estimates(replace(start, structure=start.structure | {"has_means": True}))
    frozen, table = set(tuning.freeze), start.module.table
    columns = {str(column.name): column for column in start.encoding.standalone}
    columns = {name: columns[name] for name in estimates.wiring.model.modelled}
    loadings, heads = (
        {name for name, column in columns.items() if part in frozen or column.name in frozen}
        for part in ("loadings", "heads")
    )
    with_others = {start.encoding.modelled[i].name for i in table.column[table.kind == Kind.OTHER]}
    if unnamed := [
        x
        for x in loadings | heads
        if columns[x].kind == "categorical" or columns[x].name in with_others
    ]:
        raise DataError(
            f"The syntax cannot name all the parameters of {listing(sorted(unnamed))}, so they "
            "cannot be frozen. Freeze the other columns by name."
        )
    values = estimates.quantities(estimates.table_values).tolist()
    return {
        line[:4]: value
        for line, value in zip(estimates.lines, values, strict=False)
        if (line.op == "=~" and line.rhs in loadings)
        or (line.lhs in heads and (line.op in ("~1", "|") or line.lhs == line.rhs))
    }
