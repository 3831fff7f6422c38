# A covariance or correlation matrix with its sample size, for model=sem, cfa or factor. data.path
# is a table with the variables' names in its header, whole or as a triangle. It may have further
# lines or columns called mean and sd. With model.groups, map each group to its file and its size.
defaults:
  - table

n_rows: ??? # the sample size
names: null # the variables, if the file is plain text with nothing but the numbers
means: null # a list, or by name
deviations: null # the same, to turn correlations into covariances
ddof: 1 # the variances' divisor is n_rows - ddof
