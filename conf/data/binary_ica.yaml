# The binary ICA paper's generator. A run on it also reports mcs, against the true mixing matrix.
defaults:
  - table

path: null
segment: segment
source:
  _target_: mixfa.simulate_binary_ica
  n_columns: 10
  n_sources: null # one for each column
  n_segments: 40
  rows_per_segment: 1000 # 0 fits the exact pairwise probabilities instead
  random_state: ${seed}
