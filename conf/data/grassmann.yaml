# The Grassmann paper's five-variable example. A run on it reports statistics beside the true ones.
defaults:
  - table

path: null
source:
  _target_: mixfa.simulate_grassmann
  n_rows: 2000
  random_state: ${seed}
