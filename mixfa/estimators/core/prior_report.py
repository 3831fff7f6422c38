"""Reporting how many rows the earlier model counted for in a fine-tuning."""

import math

import pandas as pd

from mixfa.estimators.core.prior_search import Trial
from mixfa.estimators.core.result import TuningRecord


def effective_prior_rows(tuning: TuningRecord) -> float:
    """The count as ``prior_rows_`` gives it: 0 for a fresh fit, and infinite for no change."""
    return {"fresh": 0.0, "unchanged": math.inf}.get(tuning["start"], tuning["prior_rows"])


def trial_table(tuning: TuningRecord | None) -> pd.DataFrame:
    """The trials, in increasing order of the earlier model's count."""
    table = pd.DataFrame(tuning.get("trials", []) if tuning else [], columns=list(Trial._fields))
    table["prior_rows"] = table["prior_rows"].astype(float).fillna(math.inf)
    return table.sort_values(["prior_rows", "fitted_rows"]).set_index("prior_rows")


def describe_choice(tuning: TuningRecord) -> str:
    """What ``prior_rows="auto"`` did, as a sentence without its full stop."""
    if tuning["start"] == "fresh":
        return "fitted afresh, as held-out new rows gained nothing from the earlier model"
    if tuning["start"] == "unchanged":
        return "left unchanged, as fitting the new rows would have made the model worse"
    cause = "as chosen on held-out new rows" if tuning["trials"] else "and no other count was tried"
    count = tuning["prior_rows"]
    return f"the earlier model counts for {count:,g} row{'s' * (count != 1)}, {cause}"
