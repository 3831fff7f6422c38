# For wandb sweep, and not for Hydra: a search for MMFA's rank and penalty.
program: mixfa
method: bayes
run_cap: 20
metric:
  name: heldout/log_likelihood
  goal: maximize
parameters: # any key of mixfa train
  model.n_components:
    values: [1, 2, 3, 4, 5]
  model.ridge:
    distribution: log_uniform_values
    min: 0.01
    max: 100.0
command:
  - ${env}
  - ${program}
  - train
  - model=mmfa
  - data=penguins # or data.path=survey.csv
  - logger=wandb
  - metric=heldout/log_likelihood # a run that lacks it fails, and lists those that it has
  - row_results=false
  - ${args}
