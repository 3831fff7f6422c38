# @package _global_
# Figure 3 of the MMFA paper: the scores' error against the Cramér–Rao bound.
defaults:
  - override /data: mmfa
  - override /model: mmfa

holdout: 0
model:
  n_components: ${data.source.n_components}
  modalities:
    z*: multinomial
study:
  _target_: mixfa.cli.studies.mmfa.error_against_bound
