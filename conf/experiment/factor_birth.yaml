# @package _global_
# The factor analysis paper's birth study. Set data.source.path to a CSV of R's catdata::birth.
defaults:
  - override /data: table
  - override /model: factor

holdout: 0
data:
  path: null
  source:
    _target_: mixfa.data.papers.births
    path: ???
  types: {WeightBefore: real, HeightMother: real, AgeMother: real, Weight: real, Term: real}
model:
  n_components: 4
  equal_norms: true
study:
  _target_: mixfa.cli.studies.factor.paper_figures
