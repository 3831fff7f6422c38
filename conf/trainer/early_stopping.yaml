# The fit without the held-out rows is stopped, and the fit of all rows then runs as many epochs.
# Each fit of a network is stopped on the rows that it holds out for itself.
defaults:
  - default
  - _self_

callbacks:
  early_stopping:
    _target_: pytorch_lightning.callbacks.EarlyStopping
    monitor: val/log_likelihood
    mode: max
    patience: 3
    min_delta: 0.0
