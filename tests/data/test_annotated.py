"""AnnData and MuData."""

import sys

import anndata
import mudata
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import mixfa
from mixfa import DataError
from mixfa.data import select_layer
from mixfa.data.annotated import read_annotated, sample_covariates
from mixfa.data.frames import as_frame
from mixfa.estimators.core.fingerprints import fingerprint
from studies import COUNTS, PROTEIN, RNA, multimodal, older_anndata

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning:anndata"),
]
TABLES = {"rna": RNA[:50], "protein": PROTEIN[:9:-1]}


@pytest.fixture(scope="module")
def data():
    return multimodal()


def assert_same_cells(one, other):
    assert_frame_equal(one, other, check_index_type=False, check_column_type=False)


def test_a_mudata_is_its_modalities_in_the_order_of_its_obs_and_is_not_changed(data):
    with older_anndata():
        shuffled = data[np.random.default_rng(0).permutation(60)].copy()
    before, obs = fingerprint(shuffled), shuffled.obs.copy()
    model = mixfa.MMFA(1, max_iter=5, random_state=0).fit(shuffled)
    assert list(model.encoding_.views) == ["rna", "protein"]
    assert_same_cells(model.transform(shuffled), model.transform(TABLES).loc[obs.index])
    assert_same_cells(model.impute(shuffled)["rna"], model.impute(TABLES)["rna"].loc[obs.index])
    assert_same_cells(model.transform({"rna": data["rna"]}), model.transform({"rna": RNA[:50]}))
    assert fingerprint(shuffled) == before != fingerprint(data)
    assert_frame_equal(shuffled.obs, obs)


def test_an_anndata_is_one_table_without_its_obs(data):
    model = mixfa.MMFA(1, max_iter=5, random_state=0).fit(data["rna"])
    assert list(model.types_) == list(RNA)
    assert_same_cells(model.impute(data["rna"]), RNA[:50])
    assert list(sample_covariates(data["rna"])) == ["batch"]
    assert sample_covariates(data).count().to_dict() == {"rna:batch": 50, "age": 60}


@pytest.mark.parametrize("layer", ["counts", {"rna": "counts"}])
def test_a_layer_replaces_x_in_the_modalities_that_have_it(data, layer):
    assert_same_cells(as_frame(select_layer(data, layer)), as_frame(TABLES | {"rna": COUNTS[:50]}))


def test_backed_files_are_read(data, tmp_path):
    with older_anndata():
        rna = data["rna"]
        anndata.AnnData(rna.layers["counts"].tocsc(), rna.obs, rna.var).write(tmp_path / "a.h5ad")
        multimodal().write(tmp_path / "a.h5mu")
        single = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
        several = mudata.read_h5mu(tmp_path / "a.h5mu", backed=True)
    assert_same_cells(as_frame(single), COUNTS[:50])
    assert_same_cells(as_frame(several), as_frame(TABLES))


def test_mistakes_are_named(data, tmp_path, monkeypatch):
    for layer in ("raw", {"protein": "counts"}, {"atac": "counts"}):
        with pytest.raises(DataError, match=r"no layer .* are \{'rna': \['counts'\]"):
            select_layer(data, layer)
    with older_anndata():
        repeated, empty = data["rna"][:, [0, 0]].copy(), anndata.AnnData(obs=data.obs)
    with pytest.raises(DataError, match=r"called 'CD4'\. Call var_names_make_unique"):
        as_frame(repeated)
    with pytest.raises(DataError, match="has no X"):
        as_frame(empty)
    (path := tmp_path / "a.h5mu").write_text("id,x")
    with pytest.raises(DataError, match=r"Cannot read it as \.h5mu"):
        read_annotated(path)
    monkeypatch.setitem(sys.modules, "mudata", None)
    with pytest.raises(DataError, match=r"needs mudata\. Install mixfa with the extra"):
        read_annotated(path)
