# @package _global_
# The MMFA paper's taxi study. Set data.source.path to a file of New York's yellow taxi records.
defaults:
  - override /data: table
  - override /model: mmfa

holdout: 0
row_results: false
sizes:
  full: {max_iter: 1000, n_epochs: 1000}
  small: {max_iter: 30, n_epochs: 3}
data:
  path: null
  source:
    _target_: mixfa.data.papers.taxi_trips
    path: ???
model:
  n_components: 10
  max_iter: ${sized.max_iter}
study:
  _target_: mixfa.cli.studies.mmfa.taxi_study
  level: 0.05
  autoencoder: # null leaves it out
    _target_: mixfa.DeepFactorModel
    n_components: ${model.n_components}
    n_draws: 32
    max_iter: ${sized.n_epochs}
    random_state: ${seed}
