defaults:
  - blica

method: mle
