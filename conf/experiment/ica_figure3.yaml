# @package _global_
# Figure 3 of the binary ICA paper: what exact probabilities identify.
defaults:
  - override /data: binary_ica
  - override /model: blica

holdout: 0
row_results: false
report: ${sized.report}
figures: [ica_identifiability]
sizes:
  full:
    columns: range(2,11)
    segments: range(2,7)
    seeds: range(30)
    max_iter: 5000
    report: true
  medium:
    columns: range(2,11)
    segments: range(2,7)
    seeds: range(10)
    max_iter: 5000
    report: false
  small:
    columns: 5,6,9
    segments: range(2,6)
    seeds: range(2)
    max_iter: 1500
    report: false
model:
  n_components: ${data.source.n_sources}
  max_iter: ${sized.max_iter}
data:
  source:
    rows_per_segment: 0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: ${sized.seeds}
      data.source.n_columns: ${sized.columns}
      data.source.n_segments: ${sized.segments}
