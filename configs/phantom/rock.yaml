# @package _global_
defaults:
  - override /spectrum: tungsten_120
  - override /detector: five_bins
  - override /dictionary: phantom_linear
  - override /noise: poisson

phantom:
  name: rock
  seed: ${seed}
  matrix: quartz
  minerals: [pyrite, barite, galena]  # or formulas with densities, as in ZnS@4.1
  shares: [0.05, 0.015, 0.004]  # of the volume
  porosity: 0.1
  grains: null  # in all; null is 300 in 2D and 2,000 in 3D
  dimensions: ${geometry.dimensions}
size: 128

geometry:
  pixel_size: 0.0625  # a core of 7 mm at 128 pixels
