"""A head that mixfa has never heard of, through the estimators, a file and the command line."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit, logit
from torch import nn

import mixfa
from mixfa.heads import ContinuousHead, DiscreteHead, Head, StudentHead
from processes import Process, command
from tables import mixed_table


class ShareHead(ContinuousHead):
    def warp(self, values):
        return values.logit()

    def unwarp(self, warped):
        return warped.sigmoid()

    def log_slope(self, values):
        return -(values * (1 - values)).log()


class FoldedHead(DiscreteHead):
    """Both ends of a scale against its middle."""

    def wiring(self, count):
        return [(0, abs(level - (count - 1) / 2)) for level in range(count)]


class GeometricHead(Head):
    def __init__(self, columns):
        super().__init__(columns)
        self.intercept = nn.Parameter(torch.zeros(len(columns), dtype=torch.float64))

    def calibrate(self, values, weights):
        self.intercept.data = -values.nanmean(0).log()

    def log_prob(self, values, predictor):
        odds = self.intercept + predictor
        logs = nn.functional.logsigmoid(odds) + values.nan_to_num() * nn.functional.logsigmoid(
            -odds
        )
        return torch.where(values.isnan(), 0.0, logs)

    def predict(self, predictor):
        return (-self.intercept - predictor).exp().round()

    def sample(self, predictor, generator=None):
        uniform = torch.empty_like(predictor).uniform_(generator=generator)
        return (uniform.log() / nn.functional.logsigmoid(-self.intercept - predictor)).floor()


@pytest.fixture
def table():
    table = mixed_table()[["height", "weight", "smoker"]]
    noise = np.random.default_rng(0).normal(size=len(table))
    return table.assign(share=expit((table["height"] - 170) / 6 + noise))


NORMAL_PRIOR = partial(mixfa.MixedFactorAnalysis, prior="normal")


@pytest.mark.parametrize("estimator", [mixfa.MixedFactorAnalysis, NORMAL_PRIOR, mixfa.MMFA])
def test_a_transform_gives_the_model_of_the_transformed_column(estimator, table, tmp_path):
    own = estimator(1, heads={"share": ShareHead}, random_state=0).fit(table)
    logits = table.assign(share=logit(table["share"]))
    expected = estimator(1, random_state=0).fit(logits).score_samples(logits)
    expected -= np.log(table["share"] * (1 - table["share"])).fillna(0)
    own.save(tmp_path / "model.safetensors")
    loaded = mixfa.load(tmp_path / "model.safetensors")
    np.testing.assert_allclose(loaded.score_samples(table), expected, atol=1e-5)
    assert loaded.finetune(table[:50], prior_rows=200).sample(500)["share"].between(0, 1).all()
    for call in (loaded.impute, own.fit):
        with pytest.raises(mixfa.DataError, match=r"'share' has 1\.5 in row case 0.*ShareHead"):
            call(table.assign(share=table["share"].mask(table.index == "case 0", 1.5)))


def test_a_discrete_head_finds_what_the_usual_one_cannot(table):
    height = table["height"].fillna(170)
    table = table.assign(view=np.where(height < 170, 1, np.arange(300) % 2 * 2))
    table.loc[::7, "view"] = np.arange(43) % 3
    own, usual = (
        mixfa.MixedFactorAnalysis(1, heads=heads, random_state=0).fit(table).score(table)
        for heads in ({"view": FoldedHead}, None)
    )
    assert own > usual + 0.1


@pytest.mark.parametrize("estimator", [mixfa.MMFA, NORMAL_PRIOR])
def test_any_head_serves_also_for_a_column_added_later(estimator, table):
    chance = expit((table["height"].fillna(170) - 170) / 8)
    more = table.assign(tries=np.random.default_rng(0).geometric(chance) - 1)
    model = estimator(1, random_state=0).fit(table).set_params(heads={"tries": GeometricHead})
    model.finetune(more, types={"tries": "count"})
    assert model.loadings_.loc["tries"].item() * model.loadings_.loc["height"].item() > 0.3


def test_mistakes_are_named(table):
    for heads, message in [
        ([ShareHead], "heads must map"),
        ({"shares": ShareHead}, "Did you mean 'share'"),
        ({"share": ContinuousHead}, "all the abstract methods"),
        ({"share": "Nowhere"}, "Import the module"),
        ({"share": FoldedHead}, "is for levels"),
        ({"height": StudentHead}, "or use prior='normal' or MMFA"),
    ]:
        with pytest.raises(mixfa.DataError, match=message):
            mixfa.MixedFactorAnalysis(heads=heads).fit(table)


@pytest.mark.long
def test_a_file_names_its_head_but_imports_nothing(table, tmp_path):
    table.to_csv(tmp_path / "table.csv", index=False)
    (tmp_path / "mine.py").write_text("from mixfa.heads import RealHead\nclass Mine(RealHead): ...")

    def run(words):
        process = Process(tmp_path, "run", command, words.split())
        return process.wait(), process.output

    fit = "train data.path=table.csv model=mmfa model.n_components=1 holdout=0 hydra.run.dir=out"
    assert run(f"{fit} imports=[mine] model.heads={{share:Mine}}")[0] == 0
    status, output = run(fill := "impute out/model.safetensors table.csv -o filled.csv")
    assert (status, "--import" in output) == (2, True)
    assert run(f"{fill} --import mine")[0] == 0
    assert pd.read_csv(tmp_path / "filled.csv").notna().all(axis=None)


def test_the_heads_for_networks_are_fitted_or_refused_by_name():
    rng = np.random.default_rng(0)
    mean = np.exp(2 + 0.6 * rng.normal(size=(1500, 1))) * rng.gamma(4, 0.25, (1500, 5))
    table = pd.DataFrame(rng.poisson(mean)).add_prefix("gene")
    options = {"prior": "normal", "types": {"*": "count"}, "random_state": 0}
    chosen = dict.fromkeys(table, mixfa.heads.NegativeBinomialHead)
    model = mixfa.MixedFactorAnalysis(1, heads=chosen, **options).fit(table)
    (head,) = (x for x in model.module_.modules() if isinstance(x, mixfa.heads.Head))
    np.testing.assert_allclose(head.log_dispersion.detach().exp(), 0.25, atol=0.05)
    with pytest.raises(mixfa.DataError, match="FlexibleHead is for the networks"):
        mixfa.MMFA(1, heads={"gene0": mixfa.heads.FlexibleHead}).fit(table)
