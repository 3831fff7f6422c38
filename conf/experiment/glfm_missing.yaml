# @package _global_
# Figures 2 and 3 of the GLFM paper, on the tables in data.path. Sweep over seed for whiskers.
defaults:
  - override /model: glfm

holdout: 0
row_results: false
report: ${sized.report}
figures: [glfm_missing_by_share, glfm_missing_by_column]
sizes:
  full:
    shares: [0.1, 0.3, 0.5, 0.7, 0.9]
    max_iter: 240
    n_chains: 4
    report: true
  medium:
    shares: [0.1, 0.3, 0.5, 0.7, 0.9]
    max_iter: 240
    n_chains: 1
    report: false
  small:
    shares: [0.1, 0.5, 0.9]
    max_iter: 100
    n_chains: 1
    report: false
model:
  max_iter: ${sized.max_iter}
  n_chains: ${sized.n_chains}
study:
  _target_: mixfa.cli.studies.glfm.missing_data_curves
  shares: ${sized.shares}
