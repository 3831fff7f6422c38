defaults:
  - table

path: null
source:
  _target_: mixfa.load_penguins
