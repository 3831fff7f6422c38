# @package _global_
# Figure 4, right: two sources in six columns.
defaults:
  - override /data: binary_ica
  - override /model: blica

holdout: 0
row_results: false
report: ${sized.report}
figures: [ica_recovery_by_rows]
sizes:
  full:
    rows: 50,100,1000,10000
    seeds: range(30)
    max_iter: 5000
    report: true
  medium:
    rows: 50,1000,10000
    seeds: range(10)
    max_iter: 5000
    report: false
  small:
    rows: 50,1000
    seeds: range(2)
    max_iter: 300
    report: false
study:
  _target_: mixfa.cli.studies.ica.beside_fastica
model:
  n_components: ${data.source.n_sources}
  max_iter: ${sized.max_iter}
data:
  source:
    n_columns: 6
    n_sources: 2
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: ${sized.seeds}
      model: blica,ica_mle,ivae
      data.source.rows_per_segment: ${sized.rows}
