# @package _global_
# Tables III and IV of the MMFA paper: its ratings study beside other recommenders, which the extra
# "baselines" installs. Set the files as for mmfa_ratings, and sweep over seed for more splits.
defaults:
  - mmfa_ratings

holdout: 0
row_results: false
report: false
sizes:
  full: {n_epochs: 160}
  small: {n_epochs: 20}
study:
  _target_: mixfa.cli.studies.ratings.beside_recommenders
  n_epochs: ${sized.n_epochs}
