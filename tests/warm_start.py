"""What the server in ``processes`` does once, so that no process forked from it has to."""

import gc
import warnings

import matplotlib.figure  # noqa: F401
import torch
import wandb  # noqa: F401

import mixfa.cli.job
import mixfa.cli.launch

torch.set_num_threads(1)  # a process with threads cannot be forked safely
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    for model in (
        mixfa.MixedFactorAnalysis(n_init=1),
        mixfa.MMFA(),
        mixfa.FactorMixture(n_init=1),
        mixfa.GLFM(n_chains=1),
    ):
        model.set_params(max_iter=2).fit(mixfa.load_penguins())  # loads the compiled loops
gc.freeze()
