# @package _global_
# Figure 5, centre: ten sources in more and more columns.
defaults:
  - override /data: binary_ica
  - override /model: blica

holdout: 0
row_results: false
report: ${sized.report}
figures: [ica_recovery_by_columns]
sizes:
  full:
    columns: 10,20,30,50,100
    rows: 1000
    seeds: range(30)
    max_iter: 5000
    report: true
  medium:
    columns: 10,20,50
    rows: 100
    seeds: range(5)
    max_iter: 5000
    report: false
  small:
    columns: 10,30
    rows: 100
    seeds: range(2)
    max_iter: 200
    report: false
study:
  _target_: mixfa.cli.studies.ica.beside_fastica
model:
  n_components: ${data.source.n_sources}
  max_iter: ${sized.max_iter}
data:
  source:
    n_sources: 10
    rows_per_segment: ${sized.rows}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: ${sized.seeds}
      model: blica,ivae
      data.source.n_columns: ${sized.columns}
