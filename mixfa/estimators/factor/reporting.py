"""A factor analysis for people to read: the summary, the report's tables and its plots."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from mixfa.data.frames import Table
from mixfa.data.headers import matched_names
from mixfa.data.schema.encoding import require_columns
from mixfa.errors import DataError, listing
from mixfa.estimators.factor.assessment import MAX_RECORDED_ENTRIES, heavy_tail_factor
from mixfa.estimators.factor.improper import improper_notes, penalty_notes
from mixfa.estimators.factor.record import FactorRecord, SampleRecord, total_log_likelihood
from mixfa.estimators.factor.reliability import reliability_remarks
from mixfa.estimators.factor.results import FactorResults, scree_frame
from mixfa.estimators.factor.undetermined import undetermined_notes
from mixfa.estimators.factor.weights import effective_weights
from mixfa.models.conjugate.model import highest_identified_rank
from mixfa.models.factor.axes import explained_variance
from mixfa.models.factor.entry_table import EntryTable
from mixfa.models.factor.parallel import parallel_analysis
from mixfa.report.summary import (
    describe_error,
    describe_factorability,
    describe_indices,
    describe_robust_indices,
    factor_summary,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOW_COMMUNALITY, _HIGH_COMMUNALITY = 0.1, 0.95
_LARGE_RESIDUAL = 0.1
_RESIDUAL_Z = 3.0  # in a small table a residual must also be this many times 1 / √N
_MAX_NAMED_RESIDUALS = 5
_NOT_ASSESSED = "not computed with this fit; call fit_indices(table)"


class FactorReporting(FactorResults):
    """The part of the estimator that lays its results out."""

    weighting: str

    def summary(self, cut: float = 0.2) -> str:
        """Describe the fit as text to print.

        It has the sample size, the fit indices, the standardised loadings, the explained variance
        and the scales' reliability. It ends with what deserves a second look, such as columns that
        the factors hardly explain and large residual correlations.

        Parameters
        ----------
        cut : float, default=0.2
            Standardised loadings smaller than this are left blank. With a ``pattern``, only its
            zeros are.

        Returns
        -------
        str
            Several lines.
        """
        tables, intervals = self._tables(), getattr(self, "standardised_intervals_", None)
        reliability = tables.get("reliability")
        return factor_summary(
            self._facts(),
            self.standardised_loadings_,
            self.communalities_,
            self.factor_correlation_,
            tables["explained_variance"],
            reliability,
            [] if reliability is None else reliability_remarks(reliability),
            getattr(self, "intervals_", None) if intervals is None else intervals,
            intervals is not None,
            self._further_sections(tables),
            self._notes(),
            1e-300 if self._is_confirmatory else cut,
        )

    def _further_sections(self, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """Those of the tables that the summary prints as they are, by title."""
        return {}

    def biplot(
        self,
        X: Table | None = None,
        factors: Sequence[int | str] = (1, 2),
        colour: Any = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the rows' scores as points and the columns' loadings as arrows.

        The arrows are the standardised loadings, or on the paper's axes ``loadings_``.

        Parameters
        ----------
        X : DataFrame or array, optional
            The rows. Without them only the arrows are drawn.
        factors : pair of int or str, default=(1, 2)
            The horizontal and the vertical factor, by name or counted from 1. A model of one
            factor gets a bar chart.
        colour : column name or array of shape (rows,), optional
            What to colour the points by. The column need not be a modelled one.
        ax : matplotlib Axes, optional
            By default that of a new figure, which ``ax.figure.savefig`` writes.

        Returns
        -------
        matplotlib Axes
            The one that was drawn on.
        """
        from mixfa.report.biplot import biplot
        from mixfa.report.figures import new_axes

        names = self._factor_pair(factors)
        loadings = self.standardised_loadings_ if self._has_unit_variance else self.loadings_
        return biplot(
            loadings[names],
            None if X is None else self.transform(X)[names],
            self.contribution_ratio_[names],
            new_axes() if ax is None else ax,
            None if colour is None else self._colour_cells(X, colour),
            [bool(column.levels) for column in self._labels.columns],
        )

    def _factor_pair(self, factors: Sequence[int | str]) -> list[str]:
        names = self._factor_names
        if len(names) == 1:
            return names
        known: dict[Any, str] = dict(enumerate(names, 1)) | {name: name for name in names}
        given = [] if isinstance(factors, str | Integral) else list(factors)
        pair = [known[factor] for factor in given if factor in known]
        if not len(given) == len(set(pair)) == 2:
            raise DataError(
                f"factors must be two of {listing(names)}, or their numbers from 1, "
                f"not {factors!r}."
            )
        return pair

    def _colour_cells(self, X: Table | None, colour: Any) -> pd.Series:
        if X is None:
            raise DataError("colour is for the rows' points. Pass the table too.")
        frame = self._frame(X)
        if isinstance(colour, Hashable):
            (colour,) = matched_names([colour], frame.columns)
            require_columns([colour], list(frame.columns), "colour names")
            return frame[colour]
        if np.shape(colour) != (len(frame),):
            raise DataError(
                f"colour has shape {np.shape(colour)}, and the table has {len(frame)} rows. Give "
                "a value for each row, or a column's name."
            )
        cells = pd.Series(colour)
        by_label = cells.index.is_unique and frame.index.isin(cells.index).all()
        return cells.loc[frame.index] if isinstance(colour, pd.Series) and by_label else cells

    def _facts(self) -> dict[str, str]:
        record, kinds = self._fit.record, Counter(c.kind for c in self._fit.encoding.standalone)
        assessment, facts = record.assessment, {}
        if record.sample:
            facts["N"] = _describe_sample(record.sample)
        facts["Columns"] = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        constraint = f"shrinkage {record.shrinkage:g}" if record.shrinkage else "no shrinkage"
        axes = "confirmatory" if self._is_confirmatory else record.rotated_by or "unrotated"
        facts["Factors"] = (
            f"{self.n_components_}, {axes}, "
            f"{'equal norms' if self.module_.equal_norms else constraint}"
        )
        facts["Scale"] = _describe_scale(kinds)
        facts |= super()._facts()
        if transformed := self._transformed_columns():
            facts["Transformed"] = (
                f"{listing(transformed, 30)}, as positive numbers or counts; their results are on "
                "a roughly logarithmic scale, unless types declares them 'real'"
            )
        likelihood, criteria = f"{self.log_likelihood_:.4f} per row", ""
        if hasattr(self, "aic_"):
            total = total_log_likelihood(self.aic_, record.n_parameters)
            likelihood, criteria = f"{total:.3f}, or {likelihood}", f"; AIC {self.aic_:.1f}"
        facts["Log-likelihood"] = likelihood
        facts["BIC"] = f"{self.bic_:.1f}, with {record.n_parameters} parameters{criteria}"
        facts["Converged"] = "yes" if self.converged_ else "NO"
        facts["Test"] = assessment["method"] if assessment else _NOT_ASSESSED
        if assessment and assessment["indices"]:
            facts["Fit"] = describe_indices(assessment["indices"])
        if assessment and "chi2_scaled" in assessment["indices"]:
            facts["Robust fit"] = describe_robust_indices(assessment["indices"])
        if assessment and "cfi" in assessment["indices"] and (kinds["binary"] or kinds["ordinal"]):
            facts["Test"] += "; its CFI, TLI and RMSEA do not compare with those of WLSMV or M2"
        if assessment and "factorability" in assessment:
            facts["Factorability"] = describe_factorability(**assessment["factorability"])
        approximate = self.sums_[self.sums_["method"] != "enumeration"]
        if len(approximate):
            facts["Sums"] = "; ".join(
                f"{name} by {method} (error {describe_error(error)})"
                for name, method, _, error in approximate.itertuples()
            )
        if record.scale_rows and self._has_unit_variance:
            facts["Scores"] = (
                f"so precise that their errors include that of a scale set by "
                f"{record.scale_rows:,.0f} rows, which other programs leave out"
            )
        if record.level:
            source = record.error_method or f"{record.n_resamples} resamples"
            facts["Intervals"] = f"{100 * record.level:g}%, from {source}"
        return facts

    def _notes(self) -> list[str]:
        fit, labels = self._fit, self._labels
        notes = [*improper_notes(fit), *penalty_notes(fit), *undetermined_notes(fit)]
        notes += _tail_notes(fit.record)
        spans = [column.span for column in self._fit.encoding.standalone]
        highest = highest_identified_rank(spans, self.module_.equal_norms)
        if self.n_components_ > highest and not self._is_confirmatory:
            notes.append(
                f"These columns can identify no more factors than {highest}, so other loadings "
                "fit as well as these. Use fewer factors, or more columns."
            )
        communalities = labels.largest_by_column(self.communalities_)
        if weak := list(communalities.index[communalities < _LOW_COMMUNALITY]):
            notes.append(
                f"The factors hardly explain {listing(weak)} (communality under "
                f"{_LOW_COMMUNALITY})."
            )
        if whole := list(communalities.index[communalities > _HIGH_COMMUNALITY]):
            notes.append(
                f"The factors explain nearly all of {listing(whole)} (communality over "
                f"{_HIGH_COMMUNALITY}). Check for columns that repeat others, and for a factor "
                "that rests on one or two columns."
            )
        if large := self._large_residuals():
            notes.append(large)
        return notes + super()._notes()

    def _large_residuals(self) -> str | None:
        residuals, sample = self._recorded_residuals(), self._fit.record.sample
        if residuals is None or sample is None:
            return None
        noise = sample["effective_size"] ** -0.5
        limit = max(_LARGE_RESIDUAL, _RESIDUAL_Z * noise)
        cells, columns = residuals.to_numpy(), self._labels.columns
        large = np.argwhere(np.triu(np.abs(cells) > limit, 1))
        pairs = [(a, b) for a, b in large if columns[a] is not columns[b]]
        if not pairs:
            return None
        pairs.sort(key=lambda pair: -abs(cells[pair]))
        named = [
            f"{residuals.index[a]!r} with {residuals.index[b]!r} ({cells[a, b]:+.2f})"
            for a, b in pairs[:_MAX_NAMED_RESIDUALS]
        ]
        more = f", and {len(pairs) - len(named)} more" if len(pairs) > len(named) else ""
        return f"Residual correlations beyond {limit:.2f}: {', '.join(named)}{more}."

    def _recorded_residuals(self) -> pd.DataFrame | None:
        if self._fit.record.assessment is None:
            return None
        observed = np.array(self._fit.record.assessment["entry_correlation"], dtype=float)
        implied = self._implied_correlation(self._coverage())
        return self._labels.square(torch.from_numpy(observed)) - implied

    def _headline(self) -> dict[str, Any]:
        record = self._fit.record
        figures: dict[str, Any] = {"n_rows": record.sample["n_rows"]} if record.sample else {}
        for name in ("n_components", "log_likelihood", "bic", "converged", "n_iter"):
            figures[name] = getattr(record, name)
        if hasattr(self, "aic_"):
            figures["total_log_likelihood"] = total_log_likelihood(self.aic_, record.n_parameters)
            figures["aic"] = self.aic_
        indices = record.assessment["indices"] if record.assessment else {}
        return figures | {name: int(x) if name == "df" else x for name, x in indices.items()}

    def _tables(self) -> dict[str, pd.DataFrame]:
        standardised = self.standardised_loadings_.assign(communality=self.communalities_)
        variance = explained_variance(*self._standardised()).numpy(force=True)
        proportion = variance / len(standardised)
        tables = {
            "standardised_loadings": standardised.rename_axis("column"),
            "explained_variance": pd.DataFrame(
                {"variance": variance, "proportion": proportion, "cumulative": proportion.cumsum()},
                pd.Index(self._factor_names, name="factor"),
            ),
            "factor_correlation": self.factor_correlation_.rename_axis("factor"),
        }
        assessment, residuals = self._fit.record.assessment, self._recorded_residuals()
        if assessment is not None and residuals is not None:
            # Unrotated factors do not divide the items into scales.
            if self.n_components_ == 1 or self._fit.record.rotated_by or self._is_confirmatory:
                tables["reliability"] = self._reliability(
                    assessment["item_correlation"],
                    assessment["item_deviations"],
                    None,
                    self._coverage(),
                )
            tables["residual_correlation"] = residuals.rename_axis("column")
        tables["loadings"] = self.loadings_.rename_axis("column")
        for name in ("standardised_intervals", "intervals"):
            if hasattr(self, f"{name}_"):
                tables[name] = getattr(self, f"{name}_").reset_index("factor")
        if hasattr(self, "scree_"):
            tables["scree"] = self.scree_
        return tables | {
            "contribution_ratio": self.contribution_ratio_.rename_axis("factor").to_frame(),
            "rank_selection": self.rank_selection_,
            "sums": self.sums_,
        }

    def _row_results(self, X: Table) -> dict[str, pd.DataFrame]:
        return super()._row_results(X) | {"score_deviations": self.transform_std(X)}

    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        from mixfa.report import plots

        rows = None if X is None else self._weighted_values(X, None, None)
        observed = None if rows is None else self._observed_correlation(*rows)
        found: dict[str, Callable[[Any], Any]] = {}
        if len(self.rank_selection_) > 1:
            found["ranks"] = partial(plots.rank_plot, self.rank_selection_)
        title = "Standardised loadings"
        found["loadings"] = partial(plots.loadings_plot, self.standardised_loadings_, title=title)
        found["biplot"] = lambda ax, **options: self.biplot(X, ax=ax, **options)
        found["correlations"] = partial(
            plots.correlation_plot, self.implied_correlation(), observed
        )
        if hasattr(self, "scree_"):
            found["scree"] = partial(plots.scree_plot, self.scree_)
        elif X is not None and len(self.module_.raw_loadings) <= MAX_RECORDED_ENTRIES:
            found["scree"] = lambda ax: plots.scree_plot(self._scree_of(X), ax)
        return found | {"convergence": partial(plots.convergence_plot, self._fit.record.curve)}

    def _scree_of(self, X: Table) -> pd.DataFrame:
        values, weights = self._weighted_values(X, None, None)
        table = EntryTable.of(self.module_, values, effective_weights(weights, self.weighting))
        return scree_frame(parallel_analysis(table, torch.Generator().manual_seed(0)).as_lists())


def _tail_notes(record: FactorRecord) -> list[str]:
    if (factor := heavy_tail_factor(record)) is None:
        return []
    return [
        f"The columns have heavy tails, which make χ² {factor:.2f} times too large. Report the "
        "robust fit, and take errors from bootstrap(table), or under the normal prior from "
        "standard_errors(table, robust=True)."
    ]


def _describe_sample(sample: SampleRecord) -> str:
    n_rows, n_complete, effective_size = (
        sample["n_rows"],
        sample["n_complete"],
        sample["effective_size"],
    )
    text = f"{n_rows:,} rows"
    if n_complete < n_rows:
        text += f", {n_rows - n_complete:,} of them with gaps"
    if round(effective_size) != n_rows:
        text += f"; weighted, they count as {effective_size:,.0f}"
    if prior_rows := sample.get("prior_rows"):
        text += f"; the likelihood also counts the earlier model, as {prior_rows:,.0f} rows"
    return text


def _describe_scale(kinds: Counter[str]) -> str:
    """Readers of ordinal loadings will otherwise take them for the latent responses'."""
    parts = ["standardised columns on standardised factors, as from Pearson correlations"]
    if kinds["binary"] or kinds["ordinal"]:
        parts.append("ordered levels count 0, 1, 2, … (polychoric loadings are larger)")
    if kinds["categorical"]:
        parts.append("each categorical level is an indicator")
    return "; ".join(parts)
