"""Fits and predictions on another device, as far as a machine without a GPU can show."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.strategies import SingleDeviceStrategy

import mixfa
from cases import CASES, NETWORKS, marked
from mixfa.models.ica import statistics
from mixfa.training.gradient import GradientPlan
from other_device import DEVICE, OtherDevice, is_there
from tables import MIXED_TYPES, covariate_table, mixed_table, segmented_table

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::mixfa.HeywoodWarning"),
    pytest.mark.filterwarnings("ignore:This model's fit is compiled for the CPU"),
    pytest.mark.usefixtures("one_thread"),
]


class SeesTheDevice(Callback):
    def on_train_batch_start(self, trainer, module, batch, _):
        values = batch[0] if isinstance(batch, tuple) else batch[0][0]
        assert getattr(module, "stays_on_cpu", False) or is_there(values)


def there():
    return {"strategy": SingleDeviceStrategy(DEVICE), "callbacks": [SeesTheDevice()]}


def test_the_stand_in_catches_what_a_gpu_would():
    with OtherDevice():
        tensor = torch.nn.Linear(2, 2).to(DEVICE).weight
        assert is_there((tensor[torch.tensor([0])] * torch.tensor(2.0)).sum(0))
        assert not is_there(tensor.cpu())
        for mistake in (
            lambda: tensor + torch.eye(2),
            lambda: torch.cat([tensor.new_ones(1), torch.ones(1)]),
            lambda: torch.ones(2)[tensor[0].argsort()],
            lambda: tensor.detach().numpy(),
        ):
            with pytest.raises((RuntimeError, TypeError), match="device"):
                mistake()


def test_the_stand_in_counts_launches_synchronisations_and_uploads():
    with OtherDevice() as device:
        tensor = torch.ones(3, 2).to(DEVICE)
        total = (tensor[0] * 2).add_(1).sum()
        float(total), tensor[tensor > 0], tensor.cpu()
    assert device.uploads == [(3, 2)]
    assert device.launches.total() == 5  # a view is none
    assert device.synchronisations == {"__float__": 1, "__getitem__": 1, "download": 1}


@pytest.mark.parametrize("case", marked(CASES, networks_are_slow=True), ids=str)
def test_a_model_fits_and_predicts_there_as_it_does_here(case):
    table = case.table(rows=120)
    max_iter = 70 if case.estimator is mixfa.FactorMixture else 12
    model = case.new(max_iter=1 if case.estimator.is_network else max_iter)
    expected = copy.deepcopy(model).fit(table)
    with OtherDevice():
        model.fit(table, trainer=there())
        copy.deepcopy(model).finetune(table[:20], prior_rows=0, trainer=there() | {"max_epochs": 2})
        model.module_.to(DEVICE)
        rows = table[:30]
        for method in {"score_samples", "transform"} & set(dir(model)):
            found = getattr(model, method)(rows)
            np.testing.assert_allclose(found, getattr(expected, method)(rows), atol=1e-6)
        for filled in (model.impute(rows), *model.impute_draws(rows, 1), model.sample(5)):
            assert filled.notna().all(axis=None)
        model.module_(model.encode(rows)).sum().backward()
        assert all(len(own) for own in model.results().tables.values())


@pytest.mark.parametrize(
    "model",
    [
        mixfa.FactorMixture(n_init=1, max_size=4, max_iter=3),
        mixfa.GLFM(n_chains=1, max_iter=2, max_r_hat=None),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_fit_that_is_compiled_for_the_cpu_says_so_and_leaves_the_device_alone(model):
    class StartsCounting(Callback):
        def on_train_start(self, *_):  # Lightning has compared the loader's length on the device
            device.synchronisations.clear()

    with OtherDevice() as device, pytest.warns(RuntimeWarning, match="leaves cpu:1 idle"):
        model.fit(mixed_table(rows=60), trainer=there() | {"callbacks": StartsCounting()})
    assert not device.uploads
    assert not device.synchronisations


@pytest.mark.filterwarnings("ignore::mixfa.IdentifiabilityWarning")
@pytest.mark.parametrize("name", NETWORKS)
def test_a_networks_step_neither_waits_for_the_device_nor_uploads(name):
    counts = []

    class Counts(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            if index > 1:  # the first step makes the optimiser's state
                counts.append((dict(device.synchronisations), list(device.uploads)))
                assert device.launches.total() > 100
            device.reset_counts()

    table, model = covariate_table(rows=120), copy.deepcopy(NETWORKS[name])
    trainer = there() | {"callbacks": Counts(), "max_epochs": 1, "limit_train_batches": 10}
    new = table.assign(echo=table["smoker"])
    with OtherDevice(as_cuda=True) as device:
        model.fit(table, trainer=trainer)
        with pytest.warns(mixfa.DataWarning, match="Added"):  # so that a part is partly frozen
            model.finetune(new, model.freezable[:2], prior_rows=0, trainer=trainer)
    assert counts == [({}, [])] * 16
    expected = model.score_samples(new), model.impute(new)
    with OtherDevice():
        model.module_.to(DEVICE)
        np.testing.assert_allclose(model.score_samples(new), expected[0], atol=1e-10)
        pd.testing.assert_frame_equal(model.impute(new), expected[1])
        assert model.sample(3, given=new[["age", "text"]].dropna()[:2])["height"].notna().all()


def test_the_tetrachoric_correlations_are_estimated_there(monkeypatch):
    seen, tetrachoric = [], statistics.tetrachoric

    def watched(counts):
        seen.append(is_there(counts))
        return tetrachoric(counts)

    monkeypatch.setattr(statistics, "tetrachoric", watched)
    with OtherDevice():
        model = mixfa.BinaryICA(2, segment="ward", n_init=1, max_iter=2)
        model.fit(segmented_table(rows=120), trainer=there())
    assert seen == [True]


@pytest.mark.parametrize("weighting", ["frequency", "survey"])
def test_every_analysis_of_a_classical_model_works_while_its_module_is_there(weighting):
    table = mixed_table(rows=150)[["height", "weight", "smoker", "size", "insured"]]
    types, weights = {x: MIXED_TYPES[x] for x in table if x in MIXED_TYPES}, 1 + np.arange(150) % 3
    design = {"pattern": {"f": list(table)}, "groups": "group", "invariance": "scalar"}
    table["group"] = np.arange(150) % 2
    model = mixfa.MixedFactorAnalysis(prior="normal", types=types, weighting=weighting, **design)
    model.fit(table, sample_weight=weights)
    with_rows = ["fit_indices", "standard_errors", "compare_invariance", "reliability"]
    with_rows += ["differential_functioning", "residual_correlation", "transform_std"]

    def analyses():
        found = [getattr(model, name)(table) for name in with_rows]
        found += [model.item_curves(), model.item_information()]
        summary, resampled = model.summary(), model.bootstrap(table, 2, random_state=0)
        return [pd.DataFrame(x) for x in found], summary, resampled

    expected = analyses()
    with OtherDevice():
        model.module_.to(DEVICE)
        found = analyses()
    for pair in zip(found[0], expected[0], strict=True):
        pd.testing.assert_frame_equal(*pair, atol=1e-6)
    assert found[1] == expected[1]
    # Only these refits run there, by another L-BFGS, which also stops at a gradient of 1e-5.
    np.testing.assert_allclose(found[2], expected[2], atol=1e-3)


def test_the_bootstrap_runs_there_and_gives_the_same_errors():
    table = mixed_table(rows=150)
    model = mixfa.MixedFactorAnalysis(1, types=MIXED_TYPES, n_init=1, random_state=0).fit(table)
    expected = model.bootstrap(table, 4)
    with OtherDevice() as device:
        found = model.bootstrap(table, 4, device=DEVICE)
    assert device.launches.total() > 1000
    assert sum(shape[1:] == table.shape[1:] and shape[0] > 100 for shape in device.uploads) == 1
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "n_real"),
    [
        (mixfa.GrassmannModel(), 0),
        (mixfa.GrassmannModel(), 2),
        (mixfa.BinaryICA(2, method="mle", segment="ward"), 0),
        (mixfa.LinearIVAE(2, segment="ward"), 0),
    ],
    ids=["Grassmann", "mixed Grassmann", "ICA", "iVAE"],
)
def test_an_evaluation_costs_no_more_with_ten_times_the_gaps(model, n_real, monkeypatch):
    """Factor analysis and MMFA have tests of their own."""
    evaluate, counts = GradientPlan.losses_and_gradient, {}

    def counted(*arguments):
        device.reset_counts()
        losses = evaluate(*arguments)
        counts[n_incomplete] = device.launches.total(), device.synchronisations.total()
        return losses

    monkeypatch.setattr(GradientPlan, "losses_and_gradient", counted)
    rng = np.random.default_rng(0)
    cells = rng.normal(rng.normal(size=(600, 2)) @ rng.normal(size=(2, 10)))
    cells[:, n_real:] = cells[:, n_real:] > 0
    gaps = rng.random(cells.shape) < 0.25
    for n_incomplete in (60, 600):
        table = pd.DataFrame(cells).mask(gaps & (np.arange(600) < n_incomplete)[:, None])
        table = table.add_prefix("x")
        if "segment" in model.get_params():
            table["ward"] = np.arange(600) % 5
        with OtherDevice() as device:
            model.set_params(n_init=1, max_iter=2, random_state=0).fit(table, trainer=there())
    assert counts[600][0] <= counts[60][0] + 1  # many patterns of real cells take another product
    assert counts[600][1] == counts[60][1]


def test_ratings_too():
    lines = mixfa.simulate_ratings(40, 30, 600, random_state=0)
    pairs, side = lines[["row", "column", "value"]], lines[["row", "kind"]]
    model = mixfa.SparseMMFA(2, max_iter=8, random_state=0)
    expected = copy.deepcopy(model).fit(pairs[50:], side=side).finetune(pairs[:50])
    with OtherDevice():
        model.fit(pairs[50:], side=side, trainer=there()).finetune(pairs[:50], trainer=there())
        model.module_.to(DEVICE)
        np.testing.assert_allclose(model.predict(pairs), expected.predict(pairs), atol=1e-8)
        assert len(model.recommend([0], 3)) == 3
