"""The run's ``covariates``: columns that are not modelled, but tested against the factors."""

from dataclasses import replace
from typing import Any

import pandas as pd

from mixfa.cli.arguments import as_names
from mixfa.cli.inputs import RunData
from mixfa.errors import DataError


def set_covariates_aside(model: Any, data: RunData, setting: Any) -> tuple[RunData, dict[str, Any]]:
    """Return the data without them, and the arguments of ``associations`` if there are any.

    They are columns of the samples' annotations or of the table. If the setting is None, they are
    all the annotations.
    """
    can_test = hasattr(model, "associations") and data.streamed is None
    if setting and not can_test:
        raise DataError(
            "covariates are tested against the factors of model=mmfa, without data.stream. To "
            "condition another model on them, set model.covariates instead."
        )
    obs = pd.DataFrame() if data.obs is None else data.obs
    if not can_test or setting == [] or (setting is None and obs.empty):
        return data, {}
    from mixfa.estimators.mmfa.associations import named_covariates  # only a run of MMFA loads it

    if setting is None:
        covariates = obs
    elif data.sparse:  # the table has only its first rows
        covariates = named_covariates(as_names(setting), obs)
    else:
        in_table = data.table.drop(columns=obs.columns, errors="ignore")
        both = in_table if obs.empty else pd.concat([obs, in_table], axis=1)
        covariates = named_covariates(as_names(setting), both)
    types, declared = data.types, {}
    if isinstance(types, dict):
        declared = {name: kind for name, kind in types.items() if name in covariates}
        types = {name: kind for name, kind in types.items() if name not in declared}
    table = data.table.drop(columns=[name for name in covariates if name not in obs])
    return replace(data, table=table, types=types), {"covariates": covariates, "types": declared}
