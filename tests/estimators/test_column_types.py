"""Adding a column type takes one head and one line in the registry. No model may then drop it."""

import numpy as np
import pytest
import torch
from scipy.special import expit

import mixfa
from cases import CASES, marked
from mixfa import heads
from mixfa.heads import ContinuousHead, PoissonHead, build_heads
from mixfa.heads.registry import COLUMN_TYPES, ColumnType
from mixfa.heads.warm_start import declared_axes

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
TAKE_ANY_LIKELIHOOD = (mixfa.MMFA, mixfa.SEM, mixfa.IRT)
GENERAL = (*TAKE_ANY_LIKELIHOOD, mixfa.MixedFactorAnalysis, mixfa.FactorMixture, mixfa.GLFM)


class FractionHead(ContinuousHead):
    def warp(self, values):
        return values.logit()

    def unwarp(self, warped):
        return warped.sigmoid()

    def log_slope(self, values):
        return -(values * (1 - values)).log()


@pytest.fixture(autouse=True)
def registry(monkeypatch):
    monkeypatch.setitem(COLUMN_TYPES, "fraction", ColumnType(FractionHead, reads_as="real"))
    monkeypatch.setitem(COLUMN_TYPES, "tally", ColumnType(PoissonHead, reads_as="count"))


def with_toy_column(case, kind, seed=0):
    table, rng = case.table(seed=seed, gaps=0), np.random.default_rng(seed)
    signal = (table[case.number] - table[case.number].mean()) / table[case.number].std()
    cells = expit(rng.normal(2.5 * signal)) if kind == "fraction" else rng.poisson(np.exp(signal))
    model = case.new(types=case.types | {"toy": kind})
    if case.estimator is mixfa.SEM:
        model.syntax += f"toy ~ {case.number}"  # as it was drawn
    return table.assign(toy=cells), model


@pytest.mark.parametrize("case", marked(CASES), ids=str)
def test_a_model_uses_a_transformed_gaussian_type_or_refuses_it_by_name(
    case, tmp_path, monkeypatch
):
    table, model = with_toy_column(case, "fraction")
    if case.estimator not in GENERAL:
        with pytest.raises(
            mixfa.DataError, match="cannot model the type 'fraction' of column 'toy'"
        ):
            model.fit(table)
        return
    model.fit(table).save(tmp_path / "model.safetensors")
    model = mixfa.load(tmp_path / "model.safetensors").finetune(table[:40], prior_rows=200)
    assert model.types_["toy"] == "fraction"
    assert any(isinstance(part, FractionHead) for part in model.module_.modules())
    # A Gaussian on the raw scale would put a tenth of these draws outside.
    assert model.sample(500)["toy"].between(0, 1).all()
    assert model.impute(table.assign(toy=np.nan))["toy"].corr(table["toy"]) > 0.4
    with pytest.raises(mixfa.DataError, match=r"'toy' has 1\.5"):
        model.score(table.assign(toy=1.5))

    monkeypatch.undo()
    with pytest.raises(mixfa.DataError, match="'fraction'"):
        mixfa.load(tmp_path / "model.safetensors")


@pytest.mark.parametrize("case", CASES, ids=str)
def test_only_mmfa_and_the_normal_prior_take_a_type_with_any_likelihood(case):
    table, model = with_toy_column(case, "tally")
    if case.estimator in TAKE_ANY_LIKELIHOOD or case.arguments.get("prior") == "normal":
        assert isinstance(model.fit(table).module_.heads["tally"], PoissonHead)
        return
    with pytest.raises(mixfa.DataError, match="cannot model the type 'tally' of column 'toy'"):
        model.fit(table)


def test_a_type_without_a_head_is_an_error():
    with pytest.raises(mixfa.DataError, match="no head for the column type 'angle'"):
        build_heads(["real", "angle"], [0, 0])


@pytest.mark.parametrize(
    "head",
    [
        head
        for head in map(heads.__dict__.get, heads.__all__)
        if isinstance(head, type) and issubclass(head, heads.Head) and not head.__abstractmethods__
    ],
)
def test_a_built_in_head_declares_its_support_and_the_axis_of_every_weight(head):
    built = build_heads(["x"] * 3, [2] * 3, {"x": head})["x"]
    lengths = {"column": 3, "level": 6}
    for name, weight in built.state_dict().items():
        owner, _, own_name = name.rpartition(".")  # a head may hold another
        axis = declared_axes(built.get_submodule(owner))[own_name]
        assert axis not in lengths or weight.shape[-1] == lengths[axis], name
    assert (built.cell_support != "numbers") == hasattr(built, "levels")
    assert built.has_noise == isinstance(getattr(built, "log_noise_variance", None), torch.Tensor)
