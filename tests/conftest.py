import os

# Triton and wandb read these when they are imported.
os.environ["TRITON_INTERPRET"] = "1"
os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"
