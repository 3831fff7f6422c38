"""Multi-view MMFA beside mofapy2: true factors found, and real cells and views predicted.

Name some studies of view_tables.py on the command line to run only those. Whatever is not
installed is skipped.
"""

import io
import sys
import time
from contextlib import redirect_stdout
from functools import partial
from importlib.metadata import PackageNotFoundError
from importlib.util import find_spec

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import mixfa
from measure import print_header, sized, use_one_thread
from view_tables import REAL, SHAPES, Shape, simulate

FACTORS, SEEDS, HIDDEN = sized(15, 2), range(sized(3, 1)), 0.1


def fit_mixfa(views, kinds, seed, predicts=False, noise="column"):
    """Return the scores, and a function that predicts the gaps of real views."""
    table = pd.concat([view.add_prefix(f"{name}:") for name, view in views.items()], axis=1)
    model = mixfa.MMFA(
        FACTORS,
        views={name: [f"{name}:*"] for name in views},
        types={f"{name}:*": kind for name, kind in zip(views, kinds, strict=True)},
        modalities={f"{name}:*": "negative binomial" for name in views if name.startswith("count")},
        noise=noise,
        random_state=seed,
    )
    return model.fit_transform(table).to_numpy(), lambda: model.impute(table).to_numpy()


def fit_mofa(views, kinds, seed, predicts=False):
    """The same for mofapy2, with its default priors: ARD and a spike and slab on the loadings.

    As its authors advise, counts are divided by their row's depth and taken as Gaussian on the log
    scale. To find factors it converges further than by default, and drops those that explain under
    1% of every view. It predicts best with all its factors, as by default.
    """
    from mofapy2.run.entry_point import entry_point

    arrays = [view.to_numpy(float) for view in views.values()]
    for number in np.flatnonzero(np.array(kinds) == "count"):
        depth = arrays[number].sum(1, keepdims=True)
        arrays[number] = np.log1p(arrays[number] / depth * np.nanmean(depth))
    likelihoods = ["bernoulli" if kind == "binary" else "gaussian" for kind in kinds]
    with redirect_stdout(io.StringIO()):
        mofa = entry_point()
        mofa.set_data_matrix([[array] for array in arrays], likelihoods)
        mofa.set_model_options(FACTORS)
        options = {} if predicts else {"convergence_mode": "medium", "dropR2": 0.01}
        mofa.set_train_options(seed=seed, quiet=True, **options)
        mofa.build()
        mofa.run()
    found = mofa.model.getExpectations()
    scores, loadings = found["Z"]["E"], np.vstack([view["E"] for view in found["W"]])
    return scores, lambda: scores @ loadings.T + np.nanmean(np.hstack(arrays), 0)


def recovery(fit, shape, seed):
    """The true factors' mean absolute correlation with their matches, or 0 without a match."""
    views, truth = simulate(shape, seed)
    began = time.process_time()
    scores, _ = fit(views, [kind for kind, _ in shape.views], seed)
    seconds = time.process_time() - began
    related = np.abs(np.corrcoef(truth.T, scores.T)[: shape.factors, shape.factors :])
    matched = related[linear_sum_assignment(related, maximize=True)]
    return {"recovery": matched.sum() / shape.factors, "kept": scores.shape[1], "seconds": seconds}


def prediction(fit, views, seed):
    """Hide each view in a tenth of the rows and a tenth of the other cells, and predict them.

    Both packages get standardised columns. The errors are root mean squares on that scale, over
    those of the visible cells' means.
    """
    rng, widths = np.random.default_rng(seed), [view.shape[1] for view in views.values()]
    cells, view_of = np.hstack(list(views.values())), np.repeat(range(len(views)), widths)
    lacks_view = (rng.permutation(len(cells)) // (HIDDEN * len(cells)))[:, None] == view_of
    lacks_cell = ~lacks_view & (rng.random(cells.shape) < HIDDEN)
    is_hidden = lacks_view | lacks_cell
    cells = (cells - cells.mean(0, where=~is_hidden)) / cells.std(0)
    visible = np.where(is_hidden, np.nan, cells)
    given = {name: pd.DataFrame(visible[:, view_of == n]) for n, name in enumerate(views)}
    began = time.process_time()
    scores, predict = fit(given, ["real"] * len(views), seed, predicts=True)
    errors, seconds = predict() - cells, time.process_time() - began
    figures = {
        name: np.linalg.norm(errors[hidden]) / np.linalg.norm(cells[hidden])
        for name, hidden in (("cell error", lacks_cell), ("view error", lacks_view))
    }
    return figures | {"kept": scores.shape[1], "seconds": seconds}


def compare(name, measure, study, fits):
    for package, fit in fits.items():
        means = pd.DataFrame([measure(fit, study, seed) for seed in SEEDS]).mean()
        figures = ", ".join(f"{figure} {value:.4g}" for figure, value in means.items())
        print(f"{name:<15} {package:<8} {figures}", flush=True)


def main(names, fits):
    if unknown := set(names) - {*SHAPES, *REAL}:
        sys.exit(f"There is no study {min(unknown)!r}. They are {', '.join([*SHAPES, *REAL])}.")
    use_one_thread()
    print_header(f"Views, given {FACTORS} factors: means of {len(SEEDS)} seeds, in processor time")
    tiny = Shape(60, [("real", 20), ("count", 20), ("binary", 20)], 2, density=1.0)
    for fit in sized(fits.values(), ()):  # loads the libraries and the compiled code
        recovery(fit, tiny, 0)
    for name in names or sized([*SHAPES, *REAL], ["patchy", "nutrimouse"]):
        if name in SHAPES:
            compare(name, recovery, sized(SHAPES[name], tiny), fits)
            continue
        try:
            views = REAL[name]()
        except PackageNotFoundError as error:
            print(f"{name:<15} skipped: {error.name} is not installed")
        else:
            compare(name, prediction, views, fits | {"robust": partial(fit_mixfa, noise="cell")})


if __name__ == "__main__":
    peer = {"mofapy2": fit_mofa} if sized(find_spec("mofapy2"), None) else {}
    main(sys.argv[1:], {"mixfa": fit_mixfa} | peer)
