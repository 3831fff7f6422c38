import gc
import logging
import os

import pytest

# Triton and wandb read these when they are imported.
os.environ["TRITON_INTERPRET"] = "1"
os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"
# What a test sees printed must not depend on whether the compiled code is cached.
logging.getLogger("mixfa_kernels").setLevel(logging.ERROR)
pytest.register_assert_rewrite("reference.measures", "resuming")


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks the millions of objects that the imports made


def pytest_unconfigure():
    gc.unfreeze()  # or Triton would list its frozen objects as leaks when Python exits


@pytest.fixture
def one_thread():
    """The stand-in device watches only the thread that entered it."""
    import torch  # after the variables above are set

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)
