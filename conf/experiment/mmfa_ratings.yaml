# @package _global_
# The MMFA paper's ratings study. Set data.path and data.side_path to MovieLens's ratings.csv and
# movies.csv.
defaults:
  - override /data: ratings
  - override /model: sparse_mmfa

sizes:
  full: {max_iter: 500}
  small: {max_iter: 50}
model:
  max_iter: ${sized.max_iter}
data:
  row: movieId
  column: userId
  value: rating
  side: [genres]
  tags:
    genres: "|"
