import pandas as pd
import pytest

import mixfa
from mixfa.cli.tracking import Tracker
from studies import IDS, PROTEIN, RNA

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
QUICK = "model=mmfa model.n_components=1 model.max_iter=5 report=false logger=none holdout=0"
COVARIATES = pd.DataFrame({"age": RNA["MYC"] + 50, "batch": [1, 2, 3] * 20}, IDS)


def run(train, *words):
    status, _, errors = train(*QUICK.split(), *words, "hydra.run.dir=run")
    assert status == 0, errors
    return mixfa.load("run/model.safetensors"), pd.read_csv("run/associations.csv", index_col=0)


def test_named_columns_are_tested_and_not_modelled(train):
    RNA.join(COVARIATES).to_csv("table.csv", index=False)
    data = "data.path=table.csv", "data.columns=[CD4,TP53]", "data.types={batch: categorical}"
    model, found = run(train, *data, "covariates=[age,batch]")
    assert list(model.types_) == ["CD4", "TP53"]
    assert "Strongest associations" in model.summary()
    expected = model.associations(RNA, COVARIATES.astype({"batch": "category"}))
    assert list(found["p_value"]) == pytest.approx(list(expected["p_value"]), abs=0)


def test_all_of_obs_is_tested_and_a_tracker_gets_no_rows_or_long_loadings(train, monkeypatch):
    published = {}
    monkeypatch.setattr(
        Tracker, "publish", lambda _, metrics, tables, *__: published.update(tables)
    )
    monkeypatch.setattr("mixfa.cli.job.MAX_ROWS", 4)
    for name, table in {"rna": RNA, "protein": PROTEIN, "obs": COVARIATES[::-1]}.items():
        table.to_csv(f"{name}.csv")
    path = "data.path={rna: rna.csv, protein: protein.csv}"
    _, found = run(train, "data=views", path, "data.obs=obs.csv")
    assert list(found.index) == ["age", "batch"]
    assert abs(found.loc["age", "correlation"]) > 0.9
    assert list(published) == [
        "explained_variance",
        "top_columns",
        "associations",
        "rank_selection",
    ]
    assert len(pd.read_csv("run/loadings.csv")) == 5


@pytest.mark.parametrize(
    ("model", "name", "message"),
    [("factor", "sex", "factors of model=mmfa"), ("mmfa", "sexx", "Did you mean 'sex'")],
)
def test_covariates_are_checked_before_the_fit(train, tmp_path, model, name, message):
    assert message in train(f"model={model}", f"covariates={name}")[2]
    assert not list(tmp_path.glob("runs/*/*.safetensors"))
