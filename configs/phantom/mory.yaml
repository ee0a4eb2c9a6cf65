# @package _global_
defaults:
  - override /geometry: parallel_to_corners
  - override /spectrum: tungsten_120
  - override /detector: kev_20_119
  - override /dictionary: phantom_linear
  - override /noise: poisson

phantom:
  name: mory
  in_water: false
size: 128
views: 363

# The source of Mory et al.: 87,429 photons per ray, and the filter that comes closest to its shape.
spectrum:
  filters: {Al: 3.0}
noise:
  photons: 874.29
