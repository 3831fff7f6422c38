"""The factor analysis paper's choice of rank and its biplots."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from sklearn.base import clone

from mixfa.cli.inputs import RunData
from mixfa.cli.studies import Findings
from mixfa.data.schema.encoding import require_columns
from mixfa.errors import DataError, MisfitWarning
from mixfa.estimators import MixedFactorAnalysis
from mixfa.report.figures import Plot, make_room
from mixfa.report.plots import rank_plot
from mixfa.utils.warning_filters import ignoring


def paper_figures(
    model: MixedFactorAnalysis, data: RunData, colour: str | None = None, max_rank: int = 6
) -> Findings:
    """BIC by rank, and biplots of the model beside those of *quantification* (figures 3 and 4).

    Quantification is the paper's baseline, which takes binary columns as real numbers. Points are
    coloured by the quartiles of the column ``colour``.
    """
    if not isinstance(model, MixedFactorAnalysis):
        raise DataError("This study needs model=factor.")
    table, rank = data.table, model.n_components_
    quartiles = None
    if colour is not None:
        require_columns([colour], list(table.columns), "study.colour names")
        quartiles = pd.qcut(table[colour], 4, precision=1, duplicates="drop")
    as_real = {name: "real" if kind == "binary" else kind for name, kind in model.types_.items()}
    with ignoring(MisfitWarning):  # the main fit has already given it
        baseline = clone(model).set_params(n_components=rank, types=as_real).fit(table)
        ranks = pd.concat(
            clone(model).set_params(n_components=k).fit(table).rank_selection_
            for k in range(1, max_rank + 1)
        )

    fits = {"mixed": model, "quantification": baseline}
    titles = {"mixed": "Mixed factor analysis", "quantification": "Binary columns taken as real"}
    planes = [(first, first + 1) for first in range(1, rank, 2)]

    def draw(whole: Axes) -> None:
        make_room(whole, 5.0 * len(planes), 8.6)
        whole.set_axis_off()
        grid = whole.figure.subplots(2, len(planes), squeeze=False, gridspec_kw={"hspace": 0.3})
        for ax, (name, plane) in zip(grid.flat, product(fits, planes), strict=True):
            fits[name].biplot(table, plane, quartiles, ax).set_title(titles[name])
            if ax is not grid[0, 0] and (legend := ax.get_legend()):
                legend.remove()

    plots: dict[str, Plot] = {"ranks": partial(rank_plot, ranks)}
    plots |= {"biplots_by_method": draw} if planes else {}
    ratios = pd.DataFrame({name: fitted.contribution_ratio_ for name, fitted in fits.items()})
    for name, fitted in fits.items():
        ratios[f"{name}_score_deviation"] = fitted.transform(table).std()
    tables = {"rank_selection": ranks, "contribution_by_method": ratios.rename_axis("factor")}
    # Tucker's congruence of the two sets of loadings, after the rotation that matches them best.
    ours, theirs = (fit.loadings_ / np.linalg.norm(fit.loadings_) for fit in fits.values())
    congruence = float(np.linalg.norm(ours.to_numpy().T @ theirs.to_numpy(), "nuc"))
    metrics = {"rank_by_bic": int(ranks["bic"].idxmin()), "congruence_of_methods": congruence}
    return Findings(metrics, tables, plots)
