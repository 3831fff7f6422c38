# @package _global_
# Figure 5, left and right: recovery and time against the columns, with a source for each.
defaults:
  - override /data: binary_ica
  - override /model: blica

holdout: 0
row_results: false
report: ${sized.report}
figures: [ica_recovery_by_columns, ica_time_by_step]
sizes:
  full:
    columns: 10,20,30,50,100
    seeds: range(30)
    max_iter: 5000
    report: true
  medium:
    columns: 10,20,50,100
    seeds: range(5)
    max_iter: 5000
    report: false
  small:
    columns: 10,20,30
    seeds: range(2)
    max_iter: 1000
    report: false
study:
  _target_: mixfa.cli.studies.ica.beside_fastica
  time_steps: true
model:
  n_components: ${data.source.n_sources}
  max_iter: ${sized.max_iter}
data:
  source:
    n_sources: null
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: ${sized.seeds}
      data.source.n_columns: ${sized.columns}
