"""Rounding errors that differ between processes, as those of a GPU's unordered sums do."""

import os
import warnings

import numpy as np
import torch
from pytorch_lightning import Callback
from torch.overrides import TorchFunctionMode

from mixfa.training.gibbs import GibbsPlan

_SUMMING = {
    *("sum", "mean", "logsumexp", "matmul", "__matmul__", "einsum", "tensordot", "addmm"),
    *("index_add", "index_add_", "scatter_add", "scatter_add_", "linalg_solve", "linalg_inv"),
}
RELATIVE_ERROR = 1e-12


class RoundingNoise(TorchFunctionMode):
    """Perturbs the results of sums, except whole numbers, which add up exactly in any order."""

    def __init__(self, seed):
        super().__init__()
        self.rng, self.count = np.random.default_rng(seed), 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        name = getattr(function, "__name__", "")
        if name in _SUMMING and getattr(result, "dtype", None) == torch.float64:
            values = result.data  # which autograd does not watch
            errors = torch.tensor(self.rng.normal(0, RELATIVE_ERROR, values.shape))
            values *= 1 + errors * (values != values.round())
            self.count += 1
        return result


class ChecksEachStep(Callback):
    """A fit ends with a broadcast of the model, which would hide processes that had drifted."""

    def on_train_batch_start(self, trainer, plan, *_):
        if not isinstance(plan, GibbsPlan):  # whose processes have different chains
            first, second = plan.process_group.all_gather(plan.state_dict())
            torch.testing.assert_close(first, second, rtol=0, atol=0, equal_nan=True)


def call_with_noise(model, method, *arguments):
    """Like ``processes.call``."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)  # a mode watches only the thread that entered it
    with RoundingNoise(int(os.environ["LOCAL_RANK"])) as noise:
        getattr(model, method)(*arguments, trainer={"devices": 2, "callbacks": ChecksEachStep()})
    assert noise.count
    model.save(f"from-rank-{os.environ['LOCAL_RANK']}.safetensors")
    return model
