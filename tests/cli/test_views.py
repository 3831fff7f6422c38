"""``data=views``, .h5mu files, and the commands that apply a model to them."""

from pathlib import Path

import pandas as pd
import pytest
from omegaconf import OmegaConf
from pandas.testing import assert_frame_equal

import mixfa
from mixfa.cli.inputs import load_data
from mixfa.data import joined
from mixfa.errors import DataError, DataWarning
from studies import CLINIC, COUNTS, PROTEIN, RNA, multimodal, older_anndata

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
FOLDER = Path(__file__).parents[2] / "conf" / "data"
QUICK = "model=mmfa", "model.n_components=1", "model.max_iter=5", "report=false", "logger=none"


def load(**settings):
    files = (OmegaConf.load(FOLDER / f"{name}.yaml") for name in ("table", "views"))
    config = OmegaConf.to_container(OmegaConf.merge(*files))
    return load_data({key: x for key, x in config.items() if key != "defaults"} | settings)


def assert_written(path, expected):
    found = mixfa.read_table(path).set_index("sample")
    assert_frame_equal(found, expected, check_names=False, check_index_type=False)


def test_a_run_on_views_is_applied_and_tuned_with_other_views(train, mixfa_command):
    RNA[:50].T.to_csv("rna.csv")
    PROTEIN[:9:-1].to_parquet("protein.parquet")
    CLINIC.to_csv("clinic.csv")
    tables, views = (
        {"rna": RNA[:50], "protein": PROTEIN[:9:-1]},
        ["data=views", "data.transposed=rna"],
    )
    path = "data.path={rna: rna.csv, protein: protein.parquet}"
    assert train(*QUICK, *views, path, "data.types={rna: real}", "hydra.run.dir=run")[0] == 0
    model = mixfa.load("run/model.safetensors")
    assert_written("run/scores.csv", model.transform(tables))

    apply = "run/model.safetensors", "rna=rna.csv", "--transposed", "rna", "-o"
    assert mixfa_command("transform", *apply, "scores.csv")[0] == 0
    assert_written("scores.csv", model.transform({"rna": RNA[:50]}))
    assert mixfa_command("impute", *apply, "filled.xlsx")[0] == 0
    filled = mixfa.read_table("filled.xlsx").set_index("sample")
    assert filled["protein:CD8"].corr(PROTEIN["CD8"]) > 0.8
    assert "write over its input" in mixfa_command("score", *apply, "rna.csv")[2]
    assert "each view's file once" in mixfa_command("score", *apply[:2], "b.csv", "-o", "c.csv")[2]

    tuning = "init_from=run", "prior_rows=0", "holdout=0", "report=false", "hydra.run.dir=tuned"
    assert train(*tuning, *views, "data.path={rna: rna.csv, clinic: clinic.csv}")[0] == 0
    views = mixfa.load("tuned/model.safetensors").encoding_.views
    assert views == model.encoding_.views | {"clinic": ["visits"]}


def test_a_long_sparse_layer_of_an_h5mu_file(train, mixfa_command, monkeypatch):
    monkeypatch.setattr(joined, "PART_CELLS", 0)
    monkeypatch.setattr(joined, "MIN_PART_ROWS", 40)
    with older_anndata():
        multimodal().write("study.h5mu")
    data = "data=table", "data.path=study.h5mu", "data.layer=counts", "data.types={rna: count}"
    assert train(*QUICK, *data, "hydra.run.dir=run")[0] == 0
    model = mixfa.load("run/model.safetensors")
    expected = model.transform({"rna": COUNTS[:50], "protein": PROTEIN[:9:-1]})
    assert_written("run/scores.csv", expected)
    words = "run/model.safetensors", "study.h5mu", "--layer", "rna=counts", "-o", "scores.csv"
    assert mixfa_command("transform", *words)[0] == 0
    assert_written("scores.csv", expected)
    assert list(load(path="study.h5mu").obs["age"]) == list(range(60))


def test_ids_are_kept_as_written_and_each_file_may_have_its_own_options(tmp_path):
    (tmp_path / "a").write_text("x,Patient\n1.5,007\n2.5,7\n3.5,8\n")
    (tmp_path / "b").write_text("Gene;Entrez_Gene_Id;7;007\nMARCH1;55016;0,5;-9\n")
    (tmp_path / "c").write_text("patient,age\n8,70\n007,40\n")
    path = {
        "a": str(tmp_path / "a"),
        "b": {"path": tmp_path / "b", "missing": [-9], "header_rows": 1},
    }
    with pytest.warns(DataWarning, match="not samples: the columns 'Entrez_Gene_Id'"):
        data = load(path=path, id="patient", transposed=["b"], obs=tmp_path / "c")
    ids = pd.Index(["007", "7", "8"], name="sample")
    expected = pd.DataFrame({"x": [1.5, 2.5, 3.5], "MARCH1": [None, 0.5, None]}, ids)
    assert_frame_equal(data.table, expected)
    assert data.obs["age"].fillna(0).tolist() == [40, 0, 70]


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("x,y\n0.5,1\n1.5,2\n", {}, "'x' holds measurements"),
        ("id,y\ns1,1\n,2\n", {}, "Row 2 has no 'id'"),
        ("id,y\ns1,1\n", {"id": "sample"}, "names 'sample', which the table lacks"),
        ("gene,s1,s2\ng1,1,2\ng2,3,4\n", {}, "'b' seems to have its samples in columns"),
        ("id,s1,s2\nsex,m,f\nsite,a,b\n", {"transposed": "b"}, "must hold numbers"),
        ("gene,s1,s1\ng1,1,2\ng2,3,4\n", {"transposed": "b"}, "s1"),
        ("id,y\ns1,1\n", {"transposed": "c"}, "'c' cannot be transposed"),
        ("id,y\ns1,1\n", {"path": "b.csv"}, "a file for each view"),
        ("id,y\ns1,1\n", {"layer": "counts"}, "A layer is for"),
    ],
)
def test_mistakes_are_named(text, settings, message, tmp_path):
    RNA.to_csv(tmp_path / "a", index_label="sample")
    (tmp_path / "b").write_text(text)
    with pytest.raises(DataError, match=message):
        load(**{"path": {view: tmp_path / view for view in "ab"}} | settings)
