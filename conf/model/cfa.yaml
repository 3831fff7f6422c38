# Confirmatory factor analysis. Ordered items have a probit link, as with polychoric correlations.
defaults:
  - factor

prior: normal
item_model: probit
pattern: ??? # such as '{verbal: [x4, x5, x6], speed: [x7, x8, x9]}'
