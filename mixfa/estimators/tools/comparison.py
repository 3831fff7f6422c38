"""The likelihood-ratio test of one fitted factor model against another."""

import math
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import chi2

from mixfa.data.schema.columns import Column
from mixfa.errors import DataError, DataWarning, MisfitWarning, listing, warn
from mixfa.estimators.factor.differences import index_differences, scaling_of_difference
from mixfa.estimators.factor.record import FactorRecord, total_log_likelihood
from mixfa.estimators.factor.weights import SampleRecord
from mixfa.utils.progress import phase

_OWN_INDICES = ("chi2", "df", "rmsea", "cfi", "srmr")
_TOLERANCE = 0.01  # how far the optimiser may leave the likelihood ratio below zero


class _Fitted(NamedTuple):
    """What the comparison needs of one estimator."""

    name: str
    model: Any
    record: FactorRecord
    sample: SampleRecord

    @classmethod
    def of(cls, name: str, model: Any) -> "_Fitted":
        if not issubclass(getattr(model, "_record_class", object), FactorRecord):
            raise DataError(
                f"compare takes a fitted SEM, IRT or MixedFactorAnalysis, and the {name} is a "
                f"{type(model).__name__}. Compare other models by their score on new rows."
            )
        record = model._record_to_save()  # with any errors that were computed after the fit
        if record.sample is None or "fingerprints" not in record.sample:
            raise DataError(
                f"The {name} model was saved by an earlier mixfa, which did not record what it "
                "was fitted to. Fit it again."
            )
        if "prior_rows" in record.sample or (record.tuning or {}).get("start") == "unchanged":
            raise DataError(
                f"The {name} model was fine-tuned, so its likelihood is not that of one table. "
                "Fit it afresh."
            )
        return cls(name, model, record, record.sample)

    @property
    def indices(self) -> dict[str, float]:
        return self.record.assessment["indices"] if self.record.assessment else {}

    @property
    def n_free(self) -> int:
        """Count the parameters with all intercepts, which ``n_parameters`` may leave out."""
        return self.model.module_.n_free_parameters()

    @property
    def outcomes(self) -> dict[Any, Column]:
        columns = enumerate(self.model.encoding_.modelled)
        return {column.name: column for i, column in columns if i not in self.sample["given"]}

    @property
    def given(self) -> dict[Any, float]:
        """The fingerprint of each column on which the likelihood is conditional."""
        names = [self.model.encoding_.modelled[i].name for i in self.sample["given"]]
        return dict(zip(names, self.sample["fingerprints"][1:], strict=True))

    @property
    def is_robust(self) -> bool:
        """Whether its user has said that the plain likelihood ratio does not hold."""
        arguments = self.model.get_params(deep=False)
        is_asked = arguments.get("robust") or arguments.get("cluster") is not None
        return bool(is_asked) or not self.sample.get("are_frequencies", True)

    def line(self) -> dict[str, float]:
        record, aic = self.record, self.record.known_aic() or math.nan
        return {
            "log_likelihood": total_log_likelihood(aic, record.n_parameters),
            "n_parameters": record.n_parameters,
            "aic": aic,
            "bic": record.bic,
        } | {name: self.indices.get(name, math.nan) for name in _OWN_INDICES}


@phase("comparing")
def compare(first: Any, second: Any) -> pd.DataFrame:
    """Test one fitted model against another in which it is nested, by the likelihood ratio.

    The statistic is 2 (log L_free − log L_constrained), which is χ² on the difference in the
    number of parameters if the constraints hold. For fits with ``robust=True``, ``cluster`` or
    survey weights it is divided by Satorra and Bentler's scaling factor.

    Both fits must be to the same rows, with the same columns and types. The likelihood is
    conditional on any groups and covariates, so those may differ between the models. It is for you
    to know that one model is a special case of the other. If the fits show that it is not, the test
    is NaN, with a warning. AIC and BIC need no nesting.

    Parameters
    ----------
    first, second : SEM, IRT or MixedFactorAnalysis
        Fitted or loaded models, in either order.

    Returns
    -------
    DataFrame
        The lines "first" and "second", with the freer model on top. Each has its total
        ``log_likelihood``, ``n_parameters``, ``aic`` and ``bic``, and its own ``chi2``, ``df``,
        ``rmsea``, ``cfi`` and ``srmr``. The last line has the test: ``chi2_difference``,
        ``df_difference`` and ``p_value``, with ``cfi_difference`` and ``rmsea_difference``. A
        scaled test adds its ``scaling_factor``. Beside a plain test, ``chi2_difference_scaled``
        and ``p_value_scaled`` are added if both fits have a robust test or robust errors.
        ``attrs["method"]`` names the test.

    References
    ----------
    Satorra and Bentler (2001), "A scaled difference chi-square test statistic for moment structure
    analysis", Psychometrika 66.

    Examples
    --------
    >>> import mixfa
    >>> sizes = mixfa.load_penguins().filter(regex="species|_mm|_g").dropna()
    >>> fits = [
    ...     mixfa.MixedFactorAnalysis(1, prior="normal", groups="species", invariance=x).fit(sizes)
    ...     for x in ("configural", "metric")
    ... ]
    >>> int(mixfa.compare(*fits).loc["second", "df_difference"])
    6
    """
    fits = _Fitted.of("first", first), _Fitted.of("second", second)
    _check_same_columns(*fits)
    _check_same_rows(*fits)
    free, constrained = sorted(fits, key=lambda fit: -fit.n_free)
    _warn_if_not_at_maximum(fits)
    test, method = _ratio_test(free, constrained)
    lines = [free.line(), constrained.line()]
    changes = index_differences(*reversed(lines))
    # With other groups or covariates, the indices are relative to other saturated models.
    lines[1] |= test | (
        changes
        if free.given.keys() == constrained.given.keys()
        else dict.fromkeys(changes, math.nan)
    )
    table = pd.DataFrame(lines, pd.Index([free.name, constrained.name], name="model"))
    table = table.astype({"df": "Int64", "df_difference": "Int64"})
    table.attrs["method"] = method
    return table


def _check_same_columns(first: _Fitted, second: _Fitted) -> None:
    ours, theirs = first.outcomes, second.outcomes
    for one, other in ((first, second), (second, first)):
        if extra := [name for name in one.outcomes if name not in other.outcomes]:
            fix = "Put the same columns in both, and fix at 0 the parameters that you want to test."
            if any(name in other.given for name in extra):
                fix = (
                    f"The {other.name} takes some as given, as a SEM does with a column that only "
                    "predicts. To model such a column x there too, add the line 'x ~~ x'."
                )
            raise DataError(
                f"Only the {one.name} model has a likelihood for {listing(extra)}, so the two do "
                f"not compare. {fix}"
            )
    if names := [
        name
        for name, column in ours.items()
        if (column.type_name, column.levels) != (theirs[name].type_name, theirs[name].levels)
    ]:
        raise DataError(
            f"The models give {listing(names)} different types or levels. The first column is "
            f"{ours[names[0]].type_name!r} in one and {theirs[names[0]].type_name!r} in the other. "
            "Give both the same types and the same table."
        )


def _check_same_rows(first: _Fitted, second: _Fitted) -> None:
    sizes = [fit.sample["effective_size"] for fit in (first, second)]
    if not math.isclose(*sizes):
        raise DataError(
            f"The first model was fitted to {sizes[0]:,.10g} rows, and the second to "
            f"{sizes[1]:,.10g}. Fit both to one table with the same weights, after leaving out any "
            "rows that either cannot use."
        )
    if first.sample.get("from_moments") != second.sample.get("from_moments"):
        raise DataError("Only one of the models was fitted to a Covariance. Give both one input.")
    ours, theirs = [
        [fit.sample["fingerprints"][0], *(fit.given[x] for x in first.given if x in second.given)]
        for fit in (first, second)
    ]
    if not np.allclose(
        ours, theirs, rtol=0.0, atol=1e-8 if "from_moments" in first.sample else 1e-12
    ):
        raise DataError(
            "The models were fitted to different values or weights, though of the same size. Fit "
            "both to one table."
        )
    if len({fit.model.get_params(deep=False).get("cluster") for fit in (first, second)}) > 1:
        raise DataError("The models have different clusters. Give both the same cluster.")


def _warn_if_not_at_maximum(fits: tuple[_Fitted, _Fitted]) -> None:
    for name, _, record, _ in fits:
        if not record.converged:
            warn(
                f"The {name} fit did not converge, so its likelihood may be too low. Raise "
                "max_iter.",
                DataWarning,
            )
    if penalised := [x.name for x in fits if x.record.shrinkage or x.record.has_priors]:
        fixes = ["shrinkage=0"] * any(x.record.shrinkage for x in fits)
        fixes += ["guessing_prior=None"] * any(x.record.has_priors for x in fits)
        warn(
            f"The {' and the '.join(penalised)} fit had a penalty or a prior. The likelihood is "
            "not at its maximum there, so the ratio is only roughly χ². For an exact test, fit "
            f"without it, as with {' and '.join(fixes)}.",
            DataWarning,
        )


def _ratio_test(free: _Fitted, constrained: _Fitted) -> tuple[dict[str, float], str]:
    n_rows, df = free.sample["effective_size"], free.n_free - constrained.n_free
    ratio = 2 * n_rows * (free.record.log_likelihood - constrained.record.log_likelihood)
    withheld = {"chi2_difference": math.nan, "df_difference": df, "p_value": math.nan}
    if reason := _why_not_nested(free, constrained, ratio):
        warn(f"There is no test, because {reason}. Compare the fits by AIC or BIC.", MisfitWarning)
        return withheld, f"no test, because {reason}"

    def tested(statistic: float, suffix: str = "") -> dict[str, float]:
        statistic = max(statistic, 0.0)
        return {f"chi2_difference{suffix}": statistic, f"p_value{suffix}": chi2.sf(statistic, df)}

    caveat = ""
    if free.record.n_components != constrained.record.n_components and all(
        hasattr(fit.model, "n_components") for fit in (free, constrained)
    ):
        caveat = "; a test of the number of factors is on a boundary, so p is only approximate"
    scaling = _scaling(free, constrained)
    if not (free.is_robust or constrained.is_robust):
        extra = tested(ratio / scaling, "_scaled") if scaling > 0 else {}
        return withheld | tested(ratio) | extra, f"likelihood ratio{caveat}"
    if scaling > 0:
        method = f"likelihood ratio, scaled as by Satorra and Bentler (2001){caveat}"
        return withheld | tested(ratio / scaling) | {"scaling_factor": scaling}, method
    reason, fix = "the scaling factor is not positive", "Use the Wald tests in parameters_"
    if math.isnan(scaling):
        reason = "the ratio must be scaled, and the fits lack comparable sandwich errors"
        fix = "Fit both with standard errors, the same robust, and a mean structure in both or none"
    warn(f"There is no test, because {reason}. {fix}.", DataWarning)
    return withheld, f"no test, because {reason}"


def _why_not_nested(free: _Fitted, constrained: _Fitted, ratio: float) -> str | None:
    if free.n_free == constrained.n_free:
        return "the models have equally many parameters, so neither is nested in the other"
    if names := [name for name in constrained.given if name not in free.given]:
        return f"only the model with fewer parameters depends on {listing(names)}"
    links = [_links(fit) for fit in (free, constrained)]
    if names := [name for name in links[0] if links[0][name] != links[1][name]]:
        return f"the models have different priors or item models for {listing(names)}"
    # Each likelihood has an error of integration, which is recorded per row.
    errors = [line[-1] for fit in (free, constrained) for line in fit.record.sums or ()]
    if ratio < -_TOLERANCE - 2 * free.sample["effective_size"] * sum(errors):
        return (
            "the model with more parameters fits worse: the two are not nested, or that fit is "
            "penalised or at a local optimum"
        )
    return None


def _links(fit: _Fitted) -> dict[Any, str]:
    """Describe each discrete column's model, as far as no constraint could change it."""
    columns, found = fit.model.encoding_.modelled, {}
    given = fit.model._fit.structure.get("item_model")  # the mixture prior has none
    for column, name in zip(
        columns, given if isinstance(given, list) else repeat(given), strict=False
    ):
        if not column.levels or column.name not in fit.outcomes:
            continue
        if name is None or column.kind == "categorical":
            found[column.name] = "nominal" if name else "mixture"
        elif name == "probit":
            found[column.name] = name
        else:
            is_graded = len(column.levels) > 2 and name in ("graded", "3pl")
            found[column.name] = "cumulative logit" if is_graded else "adjacent logit"
    return found


def _scaling(free: _Fitted, constrained: _Fitted) -> float:
    """Compute what the constraints take from N tr(H⁻¹J), for each degree of freedom, or NaN."""
    df, fits = free.n_free - constrained.n_free, (free, constrained)
    found = scaling_of_difference(constrained.indices, free.indices)
    # Models with different covariates are tested against different saturated models.
    if not math.isnan(found) and constrained.indices["df"] - free.indices["df"] == df:
        return found
    if len({fit.n_free - fit.record.n_parameters for fit in fits}) > 1:
        return math.nan  # only one of the traces covers the intercepts
    traces = [fit.record.effective_parameters or math.nan for fit in fits]
    return (traces[0] - traces[1]) / df
