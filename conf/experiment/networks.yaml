# @package _global_
# Both networks at two widths and two learning rates. jobs.csv compares them on held-out rows.
defaults:
  - override /model: deep

metric: heldout/log_likelihood
row_results: false
report: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: deep,autoregressive
      model.hidden_size: 128,256
      model.learning_rate: 0.001,0.003
