"""What a fitted MMFA reports about its views: tables, plots and tests of covariates."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from torch import Tensor

from mixfa.data.annotated import sample_covariates
from mixfa.data.frames import Table, as_joined
from mixfa.data.schema.serialisation import from_json, to_json
from mixfa.estimators.mmfa.associations import associate, joined_covariates, named_covariates
from mixfa.report.page import MAX_ROWS, Section
from mixfa.report.text import format_p_value
from mixfa.utils.arguments import check_count

if TYPE_CHECKING:
    from mixfa.estimators.mmfa.estimator import MMFA

# As a fraction of a factor's largest loading. A view that it leaves alone has only smaller ones.
_NEGLIGIBLE = 0.05
_N_SUMMARISED = 10
_MAX_PLOTTED_LOADINGS = 50  # beside the top columns of several views
_NOTES = {
    "Explained variance": "The fraction of each view's variance that each factor explains.",
    "Top columns": "Each factor's largest loadings in each view on which it acts.",
    "Associations": (
        "Each factor's scores against each covariate, over the n rows that measure the factor. "
        "The adjusted p-value controls the false discovery rate."
    ),
}


def _column_views(model: "MMFA") -> np.ndarray:
    """The position in ``views_`` of each modelled column's view."""
    view_of = {name: n for n, names in enumerate(model.views_.values()) for name in names}
    return np.array([view_of[column.name] for column in model.encoding_.modelled])


def top_columns(model: "MMFA", n: int) -> pd.DataFrame:
    check_count("n", n)
    loadings, inclusion = model.loadings_, model.inclusion_probabilities_.to_numpy()
    values, sizes = loadings.to_numpy(), np.abs(loadings.to_numpy())
    n_entries = [len(column.entry_labels) for column in model.encoding_.modelled]
    views = _column_views(model).repeat(n_entries)
    is_zero = (inclusion < 0.5) | (sizes <= _NEGLIGIBLE * sizes.max(0))
    entries, factors = np.nonzero(~is_zero)
    order = np.lexsort([-sizes[entries, factors], views[entries], factors])
    entries, factors = entries[order], factors[order]
    found = pd.DataFrame(
        {
            "factor": loadings.columns[factors],
            "view": pd.Index(model.views_)[views[entries]],
            "column": loadings.index[entries],
            "loading": values[entries, factors],
            "inclusion_probability": inclusion[entries, factors],
        }
    )
    return found.groupby(["factor", "view"]).head(n).reset_index(drop=True)


def observed_views(model: "MMFA", X: Table) -> pd.DataFrame:
    """The fraction of each view's cells that each row has: (rows, views)."""
    membership = np.eye(len(model.views_))[_column_views(model)]

    def fractions(values: Tensor) -> Tensor:
        of_view = values.new_tensor(membership)
        return (~values.isnan()).to(values) @ of_view / of_view.sum(0)

    return pd.DataFrame(*model._map_rows(fractions, X), list(model.views_))


def row_tables(model: "MMFA", X: Table) -> dict[str, pd.DataFrame]:
    """What a model with views reports about each row, besides its scores."""
    found = {"score_deviations": model.transform_std(X), "observed_views": observed_views(model, X)}
    return found | ({"sizes": model.transform_sizes(X)} if model.module_.sized_views else {})


def associations(model: "MMFA", X: Table, covariates: Any, types: Any) -> pd.DataFrame:
    """Test the covariates, and keep the table in the fit's record for its reports and its file."""
    rows, module = as_joined(X), model.module_
    scores = pd.DataFrame(*model._map_rows(model._scores, rows), model.get_feature_names_out())
    if isinstance(covariates, str | list | tuple | pd.Index):
        annotations = sample_covariates(X)
        covariates = named_covariates(
            covariates, model._frame(rows) if annotations is None else annotations
        )
    table = joined_covariates(covariates, scores.index)
    modelled = {column.name for column in model.encoding_.modelled}
    empty_row = module.loadings.new_full((1, len(modelled)), np.nan)
    prior_deviations = module.score_deviations(empty_row, model._axes).numpy(force=True)
    reliability = 1 - (model.transform_std(rows).to_numpy() / prior_deviations) ** 2
    found = associate(scores, reliability, table, types, modelled)
    stored = found.astype(object).where(found.notna(), None).to_dict("list")  # JSON has no NaN
    model._fitted = model._fit.with_record(associations=to_json(stored))
    return found


def _kept_associations(model: "MMFA") -> pd.DataFrame:
    stored = pd.DataFrame(from_json(model._fit.record.associations))
    return stored.map(lambda cell: np.nan if cell is None else cell)


def _has_top_columns(model: "MMFA") -> bool:
    return len(model.views_) > 1 or len(model.loadings_) > MAX_ROWS


def tables(model: "MMFA") -> dict[str, pd.DataFrame]:
    """The tables of `results`. The loadings lead only if they are all there is to read."""
    explained, loadings = model.explained_variance_, model.loadings_.rename_axis("column")
    found = {}
    if _has_top_columns(model):
        # As many as the report's table holds.
        top = top_columns(model, int(np.clip(MAX_ROWS // explained.size, 3, 10)))
        found["explained_variance"] = _with_totals(explained)
        found["top_columns"] = top.set_index(["factor", "view"])
    if len(tested := _kept_associations(model)):
        found["associations"] = tested.sort_values("p_value").set_index(["covariate", "factor"])
    if "top_columns" in found:
        return found | {"loadings": loadings}
    return {"loadings": loadings, "explained_variance": _with_totals(explained)} | found


def _with_totals(explained: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([explained.sum(axis=1).rename("total"), explained], axis=1).rename_axis("view")


def sections(model: "MMFA", sections: dict[str, Section]) -> dict[str, Section]:
    """Explain the report's tables, and leave out loadings that are too many to read."""
    is_long = len(model.loadings_) > MAX_ROWS
    return {
        name: section._replace(note=_NOTES.get(name, section.note))
        for name, section in sections.items()
        if not (is_long and name == "Loadings")
    }


def summary_tables(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Shorten the tables for the summary, with a line of top columns for each factor and view."""
    tables = dict(tables)
    if "top_columns" in tables:
        top = tables["top_columns"]
        signs = np.where(top["loading"] > 0, "+", "−")
        names = pd.Series(signs + top["column"].map(str), dtype=object)
        lines = names.groupby(top.index.names, sort=False).agg(lambda x: " ".join(x[:4]))
        tables["top_columns"] = lines.to_frame("columns, with their loadings' signs")
        del tables["loadings"]
    if "associations" in tables:
        tested = tables["associations"].drop(columns="p_value").head(_N_SUMMARISED)
        p_values = tested["adjusted_p_value"].map(format_p_value, na_action="ignore")
        tables["strongest_associations"] = tested.assign(adjusted_p_value=p_values)
        del tables["associations"]
    return tables


def plots(model: "MMFA", X: Table | None) -> dict[str, Callable[[Any], Any]]:
    from mixfa.report import views
    from mixfa.report.plots import loadings_plot

    explained, loadings = model.explained_variance_, model.loadings_
    found: dict[str, Callable[[Any], Any]] = {}
    found["explained_variance"] = partial(views.variance_plot, explained)
    if _has_top_columns(model):
        found["top_columns"] = partial(views.top_columns_plot, top_columns(model, 10), explained)
    if len(explained) == 1 or len(loadings) <= _MAX_PLOTTED_LOADINGS:
        found["loadings"] = partial(loadings_plot, loadings)
    if len(tested := _kept_associations(model)):
        found["associations"] = partial(views.associations_plot, tested)
    if len(explained) > 1 and X is not None:
        observed = observed_views(model, X)
        if (observed < 1).any(axis=None):
            found["observed_views"] = partial(views.observed_plot, observed)
    return found
