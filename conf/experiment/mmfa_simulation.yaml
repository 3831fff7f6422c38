# @package _global_
# Figures 3 and 4 of the MMFA paper: the scores' error against the Cramér–Rao bound, and the
# likelihood against the true model's. Sweep over seed for the figures' bands.
defaults:
  - override /data: mmfa
  - override /model: mmfa

holdout: 0
report: ${sized.report}
figures: [mmfa_score_error, mmfa_likelihood]
sizes:
  full: {n_draws: 2000, report: true}
  small: {n_draws: 500, report: false}
model:
  n_components: ${data.source.n_components}
  prior: fixed # the paper's, from which the true loadings are drawn
  modalities:
    z*: multinomial
study:
  _target_: mixfa.cli.studies.mmfa.error_against_bound
  n_draws: ${sized.n_draws}
