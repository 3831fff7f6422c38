# @package _global_
# Figure 1 of the factor analysis paper: the correlations of the birth table under its mixed
# Grassmann distribution. Set data.source.path to a CSV of R's catdata::birth.
defaults:
  - override /data: table
  - override /model: grassmann

holdout: 0
data:
  path: null
  source:
    _target_: mixfa.data.papers.births
    path: ???
  types: {WeightBefore: real, HeightMother: real, AgeMother: real, Weight: real, Term: real}
