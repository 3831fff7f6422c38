# The MMFA paper's simulation: real columns y1…, and counts z1… that form one multinomial.
defaults:
  - table

path: null
source:
  _target_: mixfa.simulate_mmfa
  n_rows: 100
  n_components: 3
  n_real: 5
  n_levels: 5
  n_trials: 40
  random_state: ${seed}
