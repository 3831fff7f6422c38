# @package _global_
# Figures 1 to 3 of the Grassmann paper: how statistics and estimates vary from sample to sample.
defaults:
  - override /data: grassmann
  - override /model: grassmann

holdout: 0
row_results: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data.source.n_rows: 200,600,2000,20000
      seed: range(1000)
