# @package _global_
# Figure 5, centre: ten sources in more and more columns.
defaults:
  - override /data: binary_ica
  - override /model: blica

holdout: 0
row_results: false
model:
  n_components: ${data.source.n_sources}
data:
  source:
    n_sources: 10
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: blica,ivae
      data.source.n_columns: 10,20,30,50,100
      seed: range(30)
