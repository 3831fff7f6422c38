# @package _global_
# The GLFM paper's prostate study. Set data.source.path to Vanderbilt Biostatistics' prostate.csv.
defaults:
  - override /data: table
  - override /model: glfm

holdout: 0
sizes:
  full: {n_chains: 16}
  small: {n_chains: 4}
data:
  path: null
  source:
    _target_: mixfa.data.papers.prostate_trial
    path: ???
  types: {stage: binary, dose: ordinal, tumour_size: count, pap: positive, outcome: categorical}
model:
  n_chains: ${sized.n_chains}
  alpha: 1.0 # as in the authors' demo; with the paper's 5, the prior alone expects 34 features
