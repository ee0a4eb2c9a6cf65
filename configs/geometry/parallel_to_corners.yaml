# The detector is as wide as the diagonal of the grid.
defaults:
  - parallel

coverage: 1.4142
