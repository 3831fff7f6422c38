# @package _global_
# Figure 2 of the GLFM paper, on the table in data.path. Sweep over seed for its whiskers.
defaults:
  - override /model: glfm

holdout: 0
row_results: false
study:
  _target_: mixfa.cli.studies.glfm.missing_data_curves
  shares: [0.1, 0.3, 0.5, 0.7, 0.9]
