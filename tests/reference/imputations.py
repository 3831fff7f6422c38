"""The imputed tables that ``imputations.R`` pools."""

import numpy as np
import pandas as pd

import reference


def imputed(table, is_gap, count, rng):
    """Draws from the Gaussian whose moments are those of a resample of the complete rows."""
    complete, found = table[~is_gap.any(1)].to_numpy(), []
    for _ in range(count):
        resample = rng.choice(complete, len(complete))
        mean, precision = resample.mean(0), np.linalg.inv(np.cov(resample.T))
        cells = table.to_numpy().copy()
        for row, gaps in zip(cells, is_gap, strict=True):
            spread = np.linalg.inv(precision[np.ix_(gaps, gaps)])
            shift = -spread @ precision[np.ix_(gaps, ~gaps)] @ (row - mean)[~gaps]
            noise = np.linalg.cholesky(spread) @ rng.standard_normal(gaps.sum())
            row[gaps] = mean[gaps] + shift + noise
        found.append(pd.DataFrame(cells, columns=table.columns))
    return found


def tables():
    scores = reference.tables()["scores"].filter(regex="^x").astype(float)
    row = np.arange(len(scores))[:, None]
    is_gap = (row % 3 > 0) & ((row + 2 * np.arange(9)) % 5 == 0)
    found = imputed(scores / scores.std(), is_gap, 5, np.random.default_rng(0))
    return {f"imputed{number}": table for number, table in enumerate(found)}
