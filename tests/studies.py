"""A small multi-view study, as tables and as a MuData."""

from contextlib import contextmanager

import numpy as np
import pandas as pd
from scipy import sparse

from mixfa.utils.warning_filters import ignoring

IDS = [f"s{i}" for i in range(60)]


def assay(names, seed):
    factor, rng = np.random.default_rng(0).normal(size=(60, 1)), np.random.default_rng(seed)
    return pd.DataFrame(factor + rng.normal(0, 0.4, (60, len(names))), IDS, names)


RNA, PROTEIN = assay(["CD4", "TP53", "MYC"], 1), assay(["CD4", "CD8"], 2)
CLINIC = pd.DataFrame({"visits": np.exp(2 + assay(["x"], 3)["x"] / 2).round().astype(int)})
COUNTS = np.exp(RNA).round()


@contextmanager
def older_anndata():
    """Releases that predate pandas 3 cannot write its strings, and warn of many things."""
    with ignoring(), pd.option_context("future.infer_string", False):
        yield


def multimodal():
    """Each view lacks ten samples, and the protein's are in reverse order."""
    from anndata import AnnData
    from mudata import MuData

    def annotated(table, **obs):
        obs, var = (
            pd.DataFrame(x, y.astype(object)) for x, y in zip((obs, {}), table.axes, strict=True)
        )
        return AnnData(table.to_numpy(), obs, var)

    with older_anndata():
        rna, protein = annotated(RNA[:50], batch=[0, 1] * 25), annotated(PROTEIN[:9:-1])
        rna.layers["counts"] = sparse.csr_matrix(COUNTS[:50])
        data = MuData({"rna": rna, "protein": protein})
        data.obs["age"] = np.arange(60.0)
    return data
