# @package _global_
# The GLFM paper's prostate study. Set data.source.path to Vanderbilt Biostatistics' prostate.csv.
defaults:
  - override /data: table
  - override /model: glfm

holdout: 0
data:
  path: null
  source:
    _target_: mixfa.data.papers.prostate_trial
    path: ???
  types: {stage: binary, dose: ordinal, tumour_size: count, pap: positive, outcome: categorical}
model:
  max_iter: 3000
  thin: 100
