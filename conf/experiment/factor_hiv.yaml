# @package _global_
# The factor analysis paper's HIV study. Set data.source.path to the Stanford HIV Drug Resistance
# Database's PI_DataSet.txt.
defaults:
  - override /data: table
  - override /model: factor

holdout: 0
data:
  path: null
  source:
    _target_: mixfa.data.papers.hiv_mutations
    path: ???
  types: {NFV: ignore}
model:
  n_components: 4
  equal_norms: true
study:
  _target_: mixfa.cli.studies.factor.paper_figures
  colour: NFV
