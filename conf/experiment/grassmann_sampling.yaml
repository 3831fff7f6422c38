# @package _global_
# Figures 1 to 3 of the Grassmann paper: how statistics and estimates vary from sample to sample.
defaults:
  - override /data: grassmann
  - override /model: grassmann

holdout: 0
row_results: false
report: ${sized.report}
figures: [grassmann_statistics, grassmann_estimates, grassmann_parameters]
sizes:
  full:
    seeds: range(1000)
    max_iter: 3000
    report: true
  medium:
    seeds: range(100)
    max_iter: 3000
    report: false
  small:
    seeds: range(15)
    max_iter: 200
    report: false
model:
  max_iter: ${sized.max_iter}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: ${sized.seeds}
      data.source.n_rows: 200,600,2000,20000
