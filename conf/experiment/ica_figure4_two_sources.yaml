# @package _global_
# Figure 4, right: two sources in six columns.
defaults:
  - override /data: binary_ica
  - override /model: blica

holdout: 0
row_results: false
model:
  n_components: ${data.source.n_sources}
data:
  source:
    n_columns: 6
    n_sources: 2
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: blica,ica_mle,ivae
      data.source.rows_per_segment: 50,100,1000,10000
      seed: range(30)
