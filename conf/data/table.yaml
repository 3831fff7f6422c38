path: ??? # CSV, TSV, Parquet, a workbook, SPSS, Stata, .h5ad or .h5mu
layer: null # of an .h5ad or .h5mu file, in place of X; or by view, such as {rna: counts}
source: null # a function that makes the table, when there is no path
columns: null # the columns to keep; by default all
types: null # such as {rooms: ordinal, size: [small, medium, large], notes: ignore}
bounds: null # such as {hours: [0, 168], income: [0, null]}; plain ones are inferred
relations: true # whether imputations and samples keep exact relations, such as totals
skips: null # questions that are not asked, such as {cigarettes: {smoker: "no"}}, or auto
segment: null # for binary ICA and model=deep: a column of conditions; for ICA also a number of time bins
weights: null # a column of row weights
long: null # for a line for each answer, such as {person: pupil, item: question, response: score}
stream: false # for model=mmfa, deep and autoregressive: leave a Parquet file, or a folder of them, on disk
read: # options of mixfa.read_table
  encoding: null
  delimiter: null
  decimal: null
  missing: null # a list, or by column, such as {age: [999]}
  skip_lines: null
  header_rows: null # 0 if there is no header; the columns are then V1, V2 and so on
  skip_footer: null
  sheet: null
  text: null
  merge_spellings: true
  keep_empty_rows: null
  max_bytes: null # 1 GB
