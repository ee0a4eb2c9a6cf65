# @package _global_
defaults:
  - override /spectrum: tungsten_120
  - override /detector: five_bins
  - override /dictionary: phantom_linear
  - override /noise: poisson

phantom:
  name: mouse
  seed: ${seed}
  agent: Au  # in the tumour
  mg_per_ml: 6.0  # of the agent, on average
  iodine_mg_per_ml: 12.0  # in the blood
  dimensions: ${geometry.dimensions}
size: 128

geometry:
  pixel_size: 0.25  # life size at 128 pixels
