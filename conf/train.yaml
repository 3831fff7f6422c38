defaults:
  - _self_
  - model: factor
  - data: penguins
  - trainer: default
  - logger: csv
  - size: full
  - experiment: null

seed: 0
syntax_file: null # for model=sem: a text file whose content replaces model.syntax
holdout: 0.2 # the fraction of rows that a second fit leaves out, for held-out metrics and curve; 0 skips it
metric: null # the entry of metrics.json that a search optimises, such as heldout/log_likelihood
bootstrap: 0 # resamples for the intervals of a factor analysis or a structural model
test_fit: false # whether to run a factor model's test of fit even if it takes longer than the fit
compare_groups: true # with model.groups, whether to test invariance and each column for bias
covariates: null # for model=mmfa: columns to test against the factors instead of modelling them; null takes all of any obs
row_results: true # whether to write scores.csv and imputed.csv
report: true # whether to write the model's plots and report.html
study: null # further work on the fitted model, which some experiments name
figures: [] # what mixfa collect draws from a sweep, which some experiments name
sizes: {full: {}, small: {}} # an experiment's settings at each size; size= copies one to sized
init_from: null # a saved model, or its run's folder, to fine-tune on this data
freeze: [] # its columns and parts that must not change, such as [loadings]
prior_rows: auto # how many rows it counts for, beside the new ones; auto chooses from held-out ones
resume: null # a stopped run's folder, or its checkpoints/last.ckpt
checkpoint_seconds: 30
imports: [] # modules that define heads of your own

hydra:
  job:
    name: train
  run: # new_folder adds _2, _3 and so on to a name that is taken
    dir: ${new_folder:runs/${now:%Y-%m-%d_%H-%M-%S}}
  sweep:
    dir: ${new_folder:runs/${now:%Y-%m-%d_%H-%M-%S}}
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
