# @package _global_
# Figure 4, left and centre: recovery against rows per segment, with a source for each column.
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
      model: blica,ica_mle,ivae
      data.source.n_columns: 6,10
      data.source.rows_per_segment: 50,100,1000,10000
      seed: range(30)
