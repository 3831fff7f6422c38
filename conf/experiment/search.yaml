# @package _global_
# An Optuna search for MMFA's rank and penalty. It needs the optuna extra.
defaults:
  - override /model: mmfa
  - override /hydra/sweeper: optuna

metric: heldout/log_likelihood
row_results: false
report: false
hydra:
  mode: MULTIRUN
  sweeper:
    direction: maximize
    n_trials: 20
    n_jobs: 1 # so that each trial learns from all before it
    max_failure_rate: 1.0 # a failed trial does not end the search
    params:
      model.n_components: int(interval(1, 5))
      model.ridge: tag(log, interval(0.01, 100.0))
