# @package _global_
defaults:
  - override /spectrum: tungsten_120
  - override /detector: five_bins
  - override /dictionary: phantom_linear
  - override /noise: poisson

phantom:
  name: water_cylinder
size: 128
