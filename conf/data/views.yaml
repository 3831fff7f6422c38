# A file for each view, joined on the samples' ids: data.path={rna: rna.csv, protein: protein.xlsx}.
# A view may have its own id and options of reading: {rna: {path: study.xlsx, sheet: RNA, id: Patient}}.
defaults:
  - table

id: null # the column of sample ids; by default the first
transposed: [] # the views whose files have a column for each sample, after a first column of names
obs: null # a file with the samples' covariates, which are not modelled
