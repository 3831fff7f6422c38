# @package _global_
# Figure 5, left and right: recovery and time against the columns, with a source for each.
defaults:
  - override /data: binary_ica
  - override /model: blica

holdout: 0
row_results: false
model:
  n_components: ${data.source.n_sources}
data:
  source:
    n_sources: null
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data.source.n_columns: 10,20,30,50,100
      seed: range(30)
