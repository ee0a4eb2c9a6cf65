# @package _global_
defaults:
  - override /spectrum: tungsten_120
  - override /detector: five_bins
  - override /dictionary: phantom_linear
  - override /noise: poisson

phantom:
  name: rods
  agents: [I, Gd]  # up to four elements
  mg_per_ml: [5, 10, 15]  # each agent has a rod of each
size: 96

geometry:
  pixel_size: 0.6
