"""The methods that need the table again under the normal prior: standard errors and group tests."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Any

import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from mixfa.data.frames import Table
from mixfa.data.schema.encoding import require_columns
from mixfa.errors import DataError, DataWarning, listing, warn
from mixfa.estimators.core.ranks import information_figures
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.factor.inference import FactorInference, check_level
from mixfa.estimators.factor.normal.assessment import assess_normal
from mixfa.estimators.factor.normal.comparisons import Comparer, item_tests, links_groups
from mixfa.estimators.factor.normal.fitting import objective_at
from mixfa.estimators.factor.normal.parameters import DEFAULT_LEVEL, Replicator, with_errors
from mixfa.estimators.factor.normal.reporting import invariance_frame, item_test_frame
from mixfa.estimators.factor.record import NormalFit
from mixfa.estimators.factor.weights import are_frequencies, effective_weights
from mixfa.models.normal_factor.information import Information

_MAX_PARAMETERS = 5000
# The squared distance from the optimum, in standard errors, beyond which the rows are other rows.
_MAX_DISTANCE = 1.0


class NormalInference(FactorInference):
    """The part of the estimator that uses the information matrix, and compares groups."""

    def standard_errors(
        self, X: Table, level: float = DEFAULT_LEVEL, *, sample_weight: Any = None
    ) -> pd.DataFrame:
        """Compute standard errors and intervals from the information matrix.

        It needs ``prior="normal"``. A fit does this by itself unless that would take long, so call
        it for a large model, after `rotate`, or for another ``level``. The information is the
        observed one, but for a complete table of Gaussian columns, where it is the expected one.
        Survey weights get the sandwich estimator. The results also appear in `summary` and the
        report.

        Parameters
        ----------
        X : DataFrame or array
            The fitted table.
        level : float, default=0.95
            The intervals' coverage.
        sample_weight : array of shape (rows,), optional
            The fit's weights.

        Returns
        -------
        DataFrame
            ``parameters_``. What the table does not determine has NaN for its standard error.
        """
        check_level(level)
        fit, rows = self._normal("standard_errors"), self._rows_of(X, sample_weight)
        if (count := fit.record.n_parameters) > _MAX_PARAMETERS:
            raise DataError(
                f"The model has {count:,} parameters, and the limit for an information matrix is "
                f"{_MAX_PARAMETERS:,}. Use bootstrap instead."
            )
        self._fitted = self._with_information(fit, rows, level, check_optimum=True)
        return self.parameters_

    def _with_information(
        self, fit: NormalFit, rows: TrainingRows, level: float, check_optimum: bool = False
    ) -> NormalFit:
        weights = effective_weights(rows.weights, self.weighting)
        is_sandwich = not are_frequencies(rows.weights, self.weighting)
        objective = objective_at(fit.module, rows.values, weights, fit.record.shrinkage)
        information = Information.measure(objective, rows.values, weights, is_sandwich)
        if check_optimum and information.distance > _MAX_DISTANCE:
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
            A line for each model: its ``log_likelihood`` per row, ``n_parameters`` and ``bic``; its
            own ``chi2``, ``df``, ``rmsea``, ``cfi`` and ``srmr``; and the likelihood ratio
            ``chi2_difference``, with ``df_difference`` and ``p_value``.
        """
        fit, rows = self._with_groups("compare_invariance"), self._rows_of(X, sample_weight)
        comparer, lines, before = self._comparer(rows), [], None
        rows = replace(rows, weights=comparer.weights)
        for found in comparer.levels(fit.module).values():
            mean = found.total / float(rows.weights.sum())
            line = information_figures(mean, found.n_parameters, rows)
            indices = assess_normal(found.module, comparer, found.converged).indices
            line |= {name: indices[name] for name in ("chi2", "df", "rmsea", "cfi", "srmr")}
            if before is not None:
                test = comparer.test(found, before)
                line |= {"chi2_difference": test.chi2, "df_difference": test.df}
                line["p_value"] = test.p_value
            lines.append({name: x for name, x in line.items() if not pd.isna(x)})
            before = found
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
        intercepts in the scalar model. The model's own weights do not change. The table also
        appears in `summary` and the report.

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
            score from the first group's, in standard deviations, for the ``group`` in which that is
            largest. ``signed_effect`` is the mean difference, positive if that group scores higher.

        References
        ----------
        Thissen, Steinberg and Wainer (1993), in Differential Item Functioning; Nye and Drasgow
        (2011), Journal of Applied Psychology 96.
        """
        check_level(alpha, "alpha", 0.05)
        fit, rows = self._with_groups("differential_functioning"), self._rows_of(X, sample_weight)
        names = [column.name for column in fit.encoding.modelled]
        items, positions = [column.name for column in fit.encoding.standalone], None
        if anchors is not None:
            anchors = [anchors] if isinstance(anchors, str) else list(anchors)
            require_columns(anchors, items, "anchors names")
            positions = [names.index(name) for name in anchors]
            released = [names.index(name) for name in items if name not in anchors]
            if not released or not links_groups(fit.module, released):
                raise DataError(
                    "anchors must have a column for each factor, and leave some column to test."
                )
        comparer = self._comparer(rows)
        tests = item_tests(comparer, fit.module, positions, alpha)
        if untested := [
            x for x in items if names.index(x) not in tests and x not in (anchors or ())
        ]:
            warn(
                f"There is no test of {listing(untested)}. A column needs answers in every group, "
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

    def _with_groups(self, caller: str) -> NormalFit:
        if not self._group_names:
            raise DataError(f"{caller} compares groups. Fit with prior='normal' and groups.")
        return self._normal(caller)


def _warn_if_unconverged(comparer: Comparer) -> None:
    if not comparer.converged:
        warn(
            "Some refits did not converge, so their tests may be wrong. Raise max_iter.",
            ConvergenceWarning,
        )
