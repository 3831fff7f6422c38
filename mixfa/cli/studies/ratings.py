"""The MMFA paper's comparison with other recommenders, which the extra ``baselines`` installs.

Each method is a generator of predictions for the held-out lines, one for each of its settings.
"""

import logging
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np
import pandas as pd
import torch
from scipy.sparse import coo_matrix
from sklearn.base import clone
from sklearn.preprocessing import scale

from mixfa.cli.inputs import RunData
from mixfa.cli.studies import Findings
from mixfa.errors import DataError
from mixfa.estimators import SparseMMFA
from mixfa.metrics.ratings import rating_metrics
from mixfa.utils.arguments import check_count
from mixfa.utils.progress import phase, tracked

_COLD_FRACTION = 0.1  # of the rated items
_PENALTIES = [0.02, 0.05, 0.1, 0.15, 0.2, 0.3]
_PRECISIONS = 1.5 * 1.25 ** np.arange(12)  # of the noise, times the ratings' variance

Predictions = Iterator[np.ndarray]


@phase("comparing recommenders")
def beside_recommenders(model: SparseMMFA, data: RunData, n_epochs: int = 160) -> Findings:
    """The squared error and recall@10 of MMFA and its baselines, all of the same rank.

    A tenth of the items lose all their ratings. Of the other ratings, 60% are fitted, 20% choose
    each baseline's setting, and 20% are the test. An item with no fitted rating is *cold*, and the
    rest are *warm*. The baselines make ``n_epochs`` passes, or for SVD++ a quarter as many.
    """
    if not isinstance(model, SparseMMFA):
        raise DataError("This study needs data=ratings and model=sparse_mmfa.")
    if not (find_spec("surprise") and find_spec("smurff")):
        raise DataError(
            "This study needs Surprise and SMURFF. In mixfa's clone, run: "
            "pip install '.[baselines]'"
        )
    check_count("study.n_epochs", n_epochs, least=4)
    table = data.table.dropna(subset=model.value)
    (items, labels), (users, _) = (pd.factorize(table[name]) for name in (model.row, model.column))
    lines = pd.DataFrame(
        {"user": users, "item": items, "value": table[model.value].to_numpy(float)}
    )
    rng = np.random.default_rng(model.random_state)
    place = rng.random(len(lines)) + (rng.random(len(labels)) < _COLD_FRACTION)[items]
    is_fitted = place < 0.6
    train, held, is_test = lines[is_fitted], lines[~is_fitted], place[~is_fitted] >= 0.8

    def mmfa(side: pd.DataFrame | None) -> Predictions:
        yield clone(model).fit(table[is_fitted], side=side).predict(table[~is_fitted])

    common = train, held, model.n_components, n_epochs, int(rng.integers(2**31))
    methods = {"mmfa": mmfa(None), "bpmf": _smurff(None, *common)}
    methods |= {name: _surprise(name, *common) for name in ("svd++", "nmf", "pmf")}
    if data.side is not None:
        features = np.nan_to_num(scale(pd.get_dummies(data.side).astype(float).reindex(labels)))
        methods |= {"mmfa_with_side": mmfa(data.side), "macau": _smurff(features, *common)}

    starts = np.where(held["item"].isin(train["item"]), "warm", "cold")[is_test]
    found: dict[str, dict[str, float]] = {name: {} for name in methods}
    for name in tracked(methods, "method"):
        predicted = _tuned(methods[name], held["value"].to_numpy(), ~is_test)
        for start, part in held.assign(predicted=predicted)[is_test].groupby(starts):
            raters, _, true, guesses = (torch.tensor(part[key].to_numpy()) for key in part)
            figures = rating_metrics(guesses, true, raters, train["value"].mean())
            found[name] |= {f"{start}_{key}": value for key, value in figures.items()}
    comparison = pd.DataFrame(found).T.rename_axis("method")
    metrics = {f"{name}/{key}": value for (name, key), value in comparison.stack().items()}
    return Findings(metrics, {"recommenders": comparison})


def _tuned(candidates: Predictions, true: np.ndarray, is_validation: np.ndarray) -> np.ndarray:
    """Try settings for as long as the validation error falls, and return the best predictions."""
    best = next(candidates)
    for predicted in candidates:
        if np.sum((predicted - true) ** 2 - (best - true) ** 2, where=is_validation) >= 0:
            break
        best = predicted
    return best


def _surprise(
    name: str, train: pd.DataFrame, held: pd.DataFrame, rank: int, n_epochs: int, seed: int
) -> Predictions:
    """Fit one of Surprise's factorisations with each L2 penalty."""
    from surprise import NMF, SVD, Dataset, Reader, SVDpp

    reader = Reader(rating_scale=(train["value"].min(), train["value"].max()))
    known = Dataset.load_from_df(train, reader).build_full_trainset()
    for penalty in _PENALTIES:
        fitted = {
            # Its offsets converge sooner, and its passes are far slower.
            "svd++": SVDpp(rank, n_epochs // 4, reg_all=penalty, random_state=seed),
            "nmf": NMF(rank, n_epochs, reg_pu=penalty, reg_qi=penalty, random_state=seed),
            "pmf": SVD(rank, n_epochs, biased=False, reg_all=penalty, random_state=seed),
        }[name].fit(known)
        yield np.array([each.est for each in fitted.test(held.itertuples(index=False))])


def _smurff(
    features: np.ndarray | None,
    train: pd.DataFrame,
    held: pd.DataFrame,
    rank: int,
    n_sweeps: int,
    seed: int,
) -> Predictions:
    """Sample BPMF with each noise precision. With the items' ``features`` it is Macau."""
    from smurff import FixedNoise, TrainSession

    values, shape = train["value"], pd.concat([train, held])[["item", "user"]].max() + 1

    def matrix(lines: pd.DataFrame) -> coo_matrix:
        cells = lines.groupby(["item", "user"])["value"].mean() - values.mean()
        return coo_matrix((cells, np.transpose(cells.index.tolist())), tuple(shape))

    priors, n_burn_in = ["normal" if features is None else "macau", "normal"], n_sweeps // 4
    fitted, wanted = matrix(train), matrix(held.assign(value=values.mean() + 1))
    for precision in _PRECISIONS / values.var():
        session = TrainSession(priors, rank, 1, n_burn_in, n_sweeps - n_burn_in, seed, verbose=0)
        session.addTrainAndTest(fitted, wanted, FixedNoise(precision))
        if features is not None:
            session.addSideInfo(0, features)
        logging.disable(logging.INFO)  # it logs every sweep on the root logger
        try:
            session.init()
            while session.step():
                pass
        finally:
            logging.disable(logging.NOTSET)
        means = {tuple(cell.coords): cell.pred_avg for cell in session.getTestPredictions()}
        centred = np.array([means[pair] for pair in zip(held["item"], held["user"], strict=True)])
        yield (centred + values.mean()).clip(values.min(), values.max())
