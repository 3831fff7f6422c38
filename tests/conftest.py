import gc
import os

# Triton and wandb read these when they are imported.
os.environ["TRITON_INTERPRET"] = "1"
os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks the millions of objects that the imports made
