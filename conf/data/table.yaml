path: ??? # a CSV or TSV file
source: null # a function that makes the table, when there is no path
columns: null # the columns to keep; by default all
types: null # such as {rooms: ordinal, size: [small, medium, large], notes: ignore}
segment: null # for binary ICA: a column of conditions, or a number of equal time bins
weights: null # a column of row weights
read: # options of mixfa.read_table
  encoding: null
  delimiter: null
  decimal: null
  missing: null
  skip_lines: 0
