path: ??? # CSV, TSV, Parquet, a workbook, SPSS or Stata
source: null # a function that makes the table, when there is no path
columns: null # the columns to keep; by default all
types: null # such as {rooms: ordinal, size: [small, medium, large], notes: ignore}
segment: null # for binary ICA: a column of conditions, or a number of equal time bins
weights: null # a column of row weights
stream: false # for model=mmfa: leave a Parquet file, or a folder of them, on disk
read: # options of mixfa.read_table
  encoding: null
  delimiter: null
  decimal: null
  missing: null
  skip_lines: null
  skip_footer: null
  sheet: null
  text: null
  merge_spellings: true
  keep_empty_rows: null
