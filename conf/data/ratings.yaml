# A long table with a line for each known value, for model=sparse_mmfa.
defaults:
  - table

row: row # the column that names what is rated, such as a film
column: column # the one that names who rates it
value: value
side: null # the columns that describe the row; by default none, or all those of side_path
side_path: null # a second file, with the row labels and the side columns
tags: null # side columns that list tags, with their separator: {genres: "|"}
