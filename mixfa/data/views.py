"""Views: the groups of columns that come from one assay, and the names of those columns."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixfa.data.descriptions import SharedDict
from mixfa.data.headers import matched_names
from mixfa.data.schema.columns import Column
from mixfa.errors import DataError, DataWarning, listing, warn

Views = Mapping[str, Sequence[Hashable]]  # the names of each view's columns
Origin = tuple[str, Hashable]  # a column's view, and its label in that view's own table
_ATTRIBUTE = "mixfa_views"
_OTHER = "other"  # the view of a model's remaining columns


def origins_of(frame: pd.DataFrame) -> dict[Hashable, Origin]:
    """Return the origin of each of the table's columns that is in a view."""
    stored = frame.attrs.get(_ATTRIBUTE)
    return {name: stored[name] for name in frame.columns if name in stored} if stored else {}


def with_origins(frame: pd.DataFrame, origins: Mapping[Hashable, Origin]) -> pd.DataFrame:
    """Return the table with these origins in its ``attrs``, which selections of it inherit."""
    frame = frame.copy(deep=False)
    frame.attrs = {**frame.attrs, _ATTRIBUTE: SharedDict(origins)}
    return frame


def views_of(frame: pd.DataFrame) -> dict[str, list[Hashable]]:
    """List the columns of each view that the table has."""
    views: dict[str, list[Hashable]] = {}
    for name, (view, _) in origins_of(frame).items():
        views.setdefault(view, []).append(name)
    return views


def with_views(frame: pd.DataFrame, views: Views) -> pd.DataFrame:
    """Assign a table's columns to views. A table that was joined from views must keep its own."""
    given = {name: (view, name) for view, names in views.items() for name in names}
    origins = origins_of(frame)
    if any(given.get(name, origin)[0] != origin[0] for name, origin in origins.items()):
        raise DataError(
            f"The tables are the views {listing(list(views_of(frame)))}, and views groups their "
            "columns in another way. Leave views out, or join the tables with pandas.concat."
        )
    return with_origins(frame, given | origins)


def in_views(columns: Iterable[Column], views: Views) -> tuple[Column, ...]:
    """Give each column that has no view yet the one that lists it."""
    view_of = _view_of(views)
    return tuple(
        replace(c, view=view_of[c.name]) if c.name in view_of and not c.view else c for c in columns
    )


def by_view(setting: Mapping[Hashable, Any], frame: pd.DataFrame) -> dict[Hashable, Any]:
    """Replace each key that names a view by the tuple of its columns, for ``by_column``.

    Those come first, so that a pattern takes precedence over a view.
    """
    views: dict = {view: names for view, names in views_of(frame).items() if view not in frame}
    whole: dict = {tuple(views[key]): value for key, value in setting.items() if key in views}
    return whole | {key: value for key, value in setting.items() if key not in views}


def column_names(origins: Sequence[Origin], fitted: Views) -> list[Hashable]:
    """Name the columns of a joined table.

    A column keeps its label, unless its view shares a label with another view. All the view's
    columns are then called ``view:label``. A model's ``fitted`` views keep the names that they had
    in its fit, whichever other views come with them now.

    Examples
    --------
    >>> column_names([("rna", "CD4"), ("rna", "TP53"), ("protein", "CD4"), ("clinic", "age")], {})
    ['rna:CD4', 'rna:TP53', 'protein:CD4', 'age']
    >>> column_names([("rna", "CD4"), ("protein", "CD4")], {"rna": ["CD4"]})
    ['CD4', 'protein:CD4']
    """
    view_of, counts = _view_of(fitted), Counter(label for _, label in origins)
    shared = {(v, x) for v, x in origins if (view_of[x] != v if x in view_of else counts[x] > 1)}
    prefixed = {view for view, _ in shared if view not in fitted}
    prefixed |= {v for v, names in fitted.items() if all(str(x).startswith(f"{v}:") for x in names)}
    return [
        f"{view}:{label}"
        if (view, label) in shared or (view in prefixed and view_of.get(label) != view)
        else label
        for view, label in origins
    ]


def with_fitted_names(frame: pd.DataFrame, fitted: Views) -> pd.DataFrame:
    """Rename a joined table's views and columns as a model with the ``fitted`` views knows them."""
    if not (origins := origins_of(frame)):
        return frame
    given = list(views_of(frame))
    spelling: dict = dict(zip(given, matched_names(given, fitted), strict=True))
    matched = [(spelling[view], label) for view, label in origins.values()]
    names = column_names(matched, fitted)
    renamed = frame.rename(columns=dict(zip(origins, names, strict=True)))
    return with_origins(renamed, dict(zip(names, matched, strict=True)))


def with_absent_views(frame: pd.DataFrame, fitted: Sequence[Column], may_add: bool) -> pd.DataFrame:
    """Add empty columns for each view of a model's ``fitted`` columns that the table lacks.

    Any unknown views or columns that it has may be the absent view under another name. They get a
    warning, unless the caller ``may_add`` them to the model.
    """
    views: dict[str, list[Hashable]] = {}
    for column in (c for c in fitted if c.view or c.kind != "ignore"):
        views.setdefault(column.view or _OTHER, []).append(column.name)
    present, given, known = set(frame.columns), views_of(frame), {c.name for c in fitted}
    absent = [v for v, names in views.items() if v not in given and present.isdisjoint(names)]
    unknown = [v for v, names in given.items() if v not in views and known.isdisjoint(names)]
    if present.isdisjoint(known) and unknown:
        raise DataError(
            f"The model's views are {listing(list(views))}, and these tables are "
            f"{listing(unknown)}. Pass one or more of its views, under the same names."
        )
    if present.isdisjoint(known) or not absent:  # the encoding will name any columns that it lacks
        return frame
    if not may_add and (strays := unknown if given else [x for x in frame if x not in known]):
        warn(
            f"The views {listing(absent)} are absent and count as missing, and {listing(strays)} "
            "are in none of the model's views. If they are the same, give them the model's names.",
            DataWarning,
        )
    names = pd.Index([x for view in absent for x in views[view]], object, tupleize_cols=False)
    empty = pd.DataFrame(np.nan, frame.index, names)
    empty.attrs = frame.attrs  # concat keeps the attrs on which its tables agree
    return pd.concat([frame, empty], axis=1)


def split_views(
    frame: pd.DataFrame, origins: Sequence[Origin], fitted: Sequence[Column]
) -> dict[str, pd.DataFrame]:
    """Split a joined table into its views, whose columns get their own labels again.

    The first columns have these ``origins``, and the rest are ``fitted`` ones of absent views.
    """
    view_of = {column.name: column.view or _OTHER for column in fitted}
    absent = [(view_of[name], name) for name in frame.columns[len(origins) :]]
    absent = [(v, x.removeprefix(f"{v}:") if isinstance(x, str) else x) for v, x in absent]
    labels: dict[str, dict[int, Hashable]] = {}
    for position, (view, label) in enumerate([*origins, *absent]):
        labels.setdefault(view, {})[position] = label
    frame = pd.DataFrame(frame)  # without the attrs, which are about the joined names
    return {
        view: frame.iloc[:, list(own)].set_axis(list(own.values()), axis=1)
        for view, own in labels.items()
    }


def _view_of(views: Views) -> dict[Hashable, str]:
    return {name: view for view, names in views.items() for name in names}
