# @package _global_
defaults:
  - override /spectrum: tungsten_80
  - override /detector: kev_20_80
  - override /dictionary: phantom

phantom:
  name: thorax
  pixelated: false  # true enlarges the grid's own pixels for the data, as the paper's code does
