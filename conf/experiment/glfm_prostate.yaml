# @package _global_
# The GLFM paper's prostate study, with its priors. Set data.source.path to Vanderbilt
# Biostatistics' prostate.csv.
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
  alpha: 5.0
  weight_variance: 1.0
  max_features: 60 # with this alpha, the prior alone expects 34
