# @package _global_
# The GLFM paper's study of the 1992 election. Set data.source.path to Vanderbilt Biostatistics'
# counties.csv.
defaults:
  - override /data: table
  - override /model: glfm

holdout: 0
sizes:
  full: {max_iter: 240, n_chains: 16} # a chain stays in its mode, so many beat long ones
  small: {max_iter: 200, n_chains: 4}
data:
  path: null
  source:
    _target_: mixfa.data.papers.election_counties
    path: ???
  types:
    state: categorical
    pop.density: positive
    white: positive
    over_65: positive
    college: positive
    income: count
    farm: positive
    democrat: positive
    republican: positive
    Perot: positive
model:
  alpha: 5.0 # the paper's
  weight_variance: 1.0 # the paper's
  max_iter: ${sized.max_iter}
  n_chains: ${sized.n_chains}
  max_features: 5 # as many as the paper reports; the table supports far more
  transforms: {pop.density: log1p, income: log1p, farm: log1p, white: log1p_from_top}
study:
  _target_: mixfa.cli.studies.glfm.patterns_by_group
  column: state
