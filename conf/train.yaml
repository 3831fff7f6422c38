defaults:
  - _self_
  - model: factor
  - data: penguins
  - trainer: default
  - logger: csv
  - experiment: null

seed: 0
holdout: 0.2 # the share of rows that a second fit leaves out, for the held-out metrics; 0 skips it
bootstrap: 0 # resamples for the intervals of a factor analysis
row_results: true # whether to write scores.csv and imputed.csv
study: null # further work on the fitted model, which some experiments name

hydra:
  job:
    name: train
  run:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S}
  help:
    app_name: mixfa train
    header: Fit a model to a table, and write its results to a new folder.
    footer: "For example: mixfa train data.path=survey.csv model.n_components=auto"
  job_logging:
    formatters:
      plain:
        format: "%(message)s"
    handlers:
      console:
        formatter: plain
      file:
        encoding: utf-8
