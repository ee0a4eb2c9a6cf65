# @package _global_
defaults:
  - override /spectrum: tungsten_120
  - override /detector: five_bins
  - override /dictionary: phantom_linear
  - override /noise: poisson

phantom:
  name: gel
  seed: ${seed}
  agents: [I, Gd]  # up to four
  mg_per_ml: 10.0  # of each, where it was injected
  dimensions: ${geometry.dimensions}
size: 128

geometry:
  pixel_size: 0.25
