# @package _global_
# Figure 3 of the binary ICA paper: what exact probabilities identify.
defaults:
  - override /data: binary_ica
  - override /model: blica

holdout: 0
row_results: false
model:
  n_components: ${data.source.n_sources}
data:
  source:
    rows_per_segment: 0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data.source.n_columns: range(2,11)
      data.source.n_segments: range(2,7)
      seed: range(30)
