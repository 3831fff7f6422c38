"""Fits and predictions on another device, as far as a machine without a GPU can show."""

import copy

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.strategies import SingleDeviceStrategy

import mixfa
from cases import CASES, marked
from other_device import DEVICE, OtherDevice, is_there

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::mixfa.HeywoodWarning"),
]


@pytest.fixture(autouse=True)
def one_thread():
    """A mode watches only the thread that entered it."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


class SeesTheDevice(Callback):
    def on_train_batch_start(self, trainer, module, batch, _):
        assert is_there(batch[0] if isinstance(batch, tuple) else batch[0][0])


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


@pytest.mark.parametrize("case", marked(CASES), ids=str)
def test_a_model_fits_and_predicts_there_as_it_does_here(case):
    table = case.table(rows=120)
    model = case.new(max_iter=70 if case.estimator is mixfa.FactorMixture else 12)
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
