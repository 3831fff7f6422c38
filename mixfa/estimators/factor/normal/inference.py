"""The methods that need the table again under the normal prior: standard errors and group tests."""

import copy
from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Any

import pandas as pd
from scipy.stats import chi2
from sklearn.exceptions import ConvergenceWarning

from mixfa.data.frames import Table
from mixfa.data.schema.encoding import require_columns
from mixfa.errors import DataError, DataWarning, listing, warn
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.factor.assessment import heavy_tail_factor
from mixfa.estimators.factor.gaussian_test import FIT_OPERATIONS
from mixfa.estimators.factor.inference import FactorInference, check_level
from mixfa.estimators.factor.normal.assessment import assess_normal
from mixfa.estimators.factor.normal.comparisons import Comparer, item_tests
from mixfa.estimators.factor.normal.fitting import Refit, objective_at
from mixfa.estimators.factor.normal.groups import check_linked, check_variances
from mixfa.estimators.factor.normal.parameters import DEFAULT_LEVEL, Replicator, with_errors
from mixfa.estimators.factor.normal.reporting import invariance_frame, item_test_frame
from mixfa.estimators.factor.record import NormalFit, likelihood_figures
from mixfa.estimators.factor.weights import are_frequencies, effective_weights
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.information import Information
from mixfa.models.classical.objective import NO_FLOORS
from mixfa.utils.arguments import check_choice

_MAX_PARAMETERS = 5000
# The squared distance from the optimum, in standard errors, beyond which the rows are other rows.
_MAX_DISTANCE = 1.0


class NormalInference(FactorInference):
    """The part of the estimator that uses the information matrix, and compares groups."""

    def standard_errors(
        self,
        X: Table,
        level: float = DEFAULT_LEVEL,
        *,
        robust: bool = False,
        sample_weight: Any = None,
    ) -> pd.DataFrame:
        """Compute standard errors and intervals from the information matrix.

        It needs ``prior="normal"``. A fit does this by itself unless that would take long, so call
        it for a large model, after `rotate`, or for another ``level``. The information is the
        observed one, but for a complete table of Gaussian columns, where it is the expected one.
        It is the likelihood's, with no penalty. Survey weights get the sandwich estimator. The
        results also appear in `summary` and the report.

        Parameters
        ----------
        X : DataFrame or array
            The fitted table.
        level : float, default=0.95
            The intervals' coverage.
        robust : bool, default=False
            Use the sandwich estimator, as lavaan's MLR does. It holds under heavy tails too.
        sample_weight : array of shape (rows,), optional
            The fit's weights, which only a model that was loaded from a file needs again.

        Returns
        -------
        DataFrame
            ``parameters_``. What the table does not determine has NaN for its standard error.
        """
        check_level(level)
        check_choice("robust", robust, (True, False))
        fit = self._normal("standard_errors")
        rows = self._rows_of(X, sample_weight, "standard_errors", must_be_fitted=True)
        if (count := fit.record.n_parameters) > _MAX_PARAMETERS:
            raise DataError(
                f"The model has {count:,} parameters, and the limit for an information matrix is "
                f"{_MAX_PARAMETERS:,}. Use bootstrap instead."
            )
        self._fitted = self._with_information(fit, rows, level, robust, check_optimum=True)
        return self.parameters_

    def _with_information(
        self,
        fit: NormalFit,
        rows: TrainingRows,
        level: float,
        robust: bool = False,
        check_optimum: bool = False,
    ) -> NormalFit:
        weights = effective_weights(rows.weights, self.weighting)
        values, frequencies = rows.values, are_frequencies(rows.weights, self.weighting)
        objective = objective_at(fit.module, values, weights, floors=NO_FLOORS)
        information = Information.measure(
            objective, values, weights, robust or not frequencies, frequencies
        )
        is_astray = check_optimum and information.distance > _MAX_DISTANCE
        # A penalty or a barrier keeps a fit from the maximum on its own rows too.
        if is_astray and not self._are_fitted_rows(rows):
            raise DataError(
                "The model is not at its optimum for these rows, so their information says nothing "
                "of its errors. Pass the fitted table and weights. After fine-tuning, or a fit "
                "that did not converge, fit again."
            )
        replicator = Replicator(fit, objective.coordinates, self._target_of(fit))
        return with_errors(fit, replicator.delta_method(information), information.kind, level)

    def compare_invariance(self, X: Table, *, sample_weight: Any = None) -> pd.DataFrame:
        """Fit the configural, metric and scalar models, and test each against the one before.

        It needs ``groups``. The model's own weights do not change. The table also appears in
        `summary` and the report.

        Parameters
        ----------
        X : DataFrame or array
            Usually the fitted table.
        sample_weight : array of shape (rows,), optional
            Each row's weight. Under survey weights the ratios are scaled, as by Satorra and
            Bentler.

        Returns
        -------
        DataFrame
            A line for each model: its ``log_likelihood`` per row, ``n_parameters``, ``aic`` and
            ``bic``; its own ``chi2``, ``df``, ``rmsea``, ``cfi`` and ``srmr``; the likelihood ratio
            ``chi2_difference``, with ``df_difference`` and ``p_value``; and ``cfi_difference`` and
            ``rmsea_difference``. Real columns also get ``chi2_difference_scaled`` and
            ``p_value_scaled``, which hold under heavy tails.
        """
        fit, rows, module = self._with_groups("compare_invariance", X, sample_weight)
        comparer, lines = self._comparer(fit, rows), []
        before: tuple[Refit, dict[str, float]] | None = None
        for found in comparer.levels(module).values():
            mean = found.total / float(comparer.weights.sum())
            line = likelihood_figures(mean, found.n_parameters, rows, self.weighting)
            indices = assess_normal(found.module, comparer, found.converged, FIT_OPERATIONS).indices
            line |= {name: indices[name] for name in ("chi2", "df", "rmsea", "cfi", "srmr")}
            if before is not None:
                test = comparer.test(found, before[0])
                line |= {"chi2_difference": test.chi2, "df_difference": test.df}
                line |= {"p_value": test.p_value} | _differences(indices, before[1])
            lines.append({name: x for name, x in line.items() if not pd.isna(x)})
            before = found, indices
        _warn_if_unconverged(comparer)
        self._fitted = replace(self._fit, record=replace(fit.record, invariance_tests=lines))
        return invariance_frame(lines)

    def differential_functioning(
        self,
        X: Table,
        anchors: Collection[Hashable] | None = None,
        *,
        alpha: float = 0.05,
        sample_weight: Any = None,
    ) -> pd.DataFrame:
        """Test each column for bias: whether it differs between groups at equal factors.

        It needs ``groups``. Each test is the likelihood ratio for freeing one column's slopes and
        intercepts in the scalar model. If the summary notes heavy tails, the ratios are scaled, as
        by Satorra and Bentler. The model's own weights do not change. The table also appears in
        `summary` and the report.

        Parameters
        ----------
        X : DataFrame or array
            Usually the fitted table.
        anchors : list, optional
            Columns that are known to be unbiased, and are not tested. By default all the others
            anchor each test. Those found biased are then freed one at a time, so that they cannot
            make the rest look biased, as long as half are left.
        alpha : float, default=0.05
            The chance of flagging any unbiased column.
        sample_weight : array of shape (rows,), optional
            Each row's weight. Under survey weights the ratios are scaled, as by Satorra and
            Bentler.

        Returns
        -------
        DataFrame
            For each column: ``chi2``, ``df``, ``p_value``, Holm's ``adjusted_p_value``, and whether
            it is ``flagged``. ``effect_size`` is the root mean square difference of its expected
            score from that of the first group that has it, in standard deviations, for the
            ``group`` in which that is largest. ``signed_effect`` is the mean difference, positive
            if that group scores higher.

        References
        ----------
        Thissen, Steinberg and Wainer (1993), in Differential Item Functioning; Nye and Drasgow
        (2011), Journal of Applied Psychology 96.
        """
        check_level(alpha, "alpha", 0.05)
        fit, rows, module = self._with_groups("differential_functioning", X, sample_weight)
        names = [column.name for column in fit.encoding.modelled]
        items, positions = [column.name for column in fit.encoding.standalone], None
        if anchors is not None:
            anchors = [anchors] if isinstance(anchors, str) else list(anchors)
            require_columns(anchors, items, "anchors names")
            positions = [names.index(name) for name in anchors]
            released = [names.index(name) for name in items if name not in anchors]
            if not released or module.unlinked_groups(released):
                raise DataError(
                    "anchors must have a column for each factor, link all of the groups, and leave "
                    "some column to test."
                )
        has_heavy_tails = heavy_tail_factor(fit.record) is not None
        comparer = replace(self._comparer(fit, rows), has_heavy_tails=has_heavy_tails)
        tests = item_tests(comparer, module, positions, alpha)
        if untested := [
            x for x in items if names.index(x) not in tests and x not in (anchors or ())
        ]:
            warn(
                f"There is no test of {listing(untested)}. A column needs answers in two groups, "
                "and another column to anchor its factor.",
                DataWarning,
            )
        _warn_if_unconverged(comparer)
        lines = [
            {
                "column": position,
                **found.test._asdict(),
                "p_value": found.test.p_value,
                "adjusted_p_value": found.adjusted_p_value,
                "flagged": found.adjusted_p_value < alpha,
                "effect_size": found.effect_size,
                "signed_effect": found.signed_effect,
                "group": found.group,
            }
            for position, found in tests.items()
        ]
        self._fitted = replace(self._fit, record=replace(fit.record, item_tests=lines))
        return item_test_frame(lines, fit.encoding)

    def _with_groups(
        self, caller: str, X: Table, sample_weight: Any
    ) -> tuple[NormalFit, TrainingRows, NormalFactorModel]:
        """The fit, the rows to compare its groups on, and its module with what those rows lack."""
        if not self._group_names:
            raise DataError(f"{caller} compares groups. Fit with prior='normal' and groups.")
        fit, rows = self._normal(caller), self._rows_of(X, sample_weight, caller)
        module = copy.copy(fit.module)
        module.lacking = module.lacking_in(rows.values)
        check_variances(fit.encoding, module.lacking)
        check_linked(fit.encoding, module)
        return fit, rows, module


def _differences(line: dict[str, float], before: dict[str, float]) -> dict[str, float]:
    """Between two models' indices. The scaled ratio is Satorra and Bentler's (2001)."""
    found = {f"{name}_difference": line[name] - before[name] for name in ("cfi", "rmsea")}
    if "scaling_factor" in line.keys() & before.keys() and (df := line["df"] - before["df"]):
        factor = (
            line["scaling_factor"] * line["df"] - before["scaling_factor"] * before["df"]
        ) / df
        if factor > 0:
            scaled = max(line["chi2"] - before["chi2"], 0.0) / factor
            found |= {
                "chi2_difference_scaled": scaled,
                "p_value_scaled": float(chi2.sf(scaled, df)),
            }
    return found


def _warn_if_unconverged(comparer: Comparer) -> None:
    if not comparer.converged:
        warn(
            "Some refits did not converge, so their tests may be wrong. Raise max_iter.",
            ConvergenceWarning,
        )
