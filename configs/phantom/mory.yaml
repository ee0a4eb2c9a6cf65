# @package _global_
defaults:
  - override /geometry: parallel_to_corners
  - override /spectrum: tungsten_120
  - override /detector: kev_20_119
  - override /dictionary: phantom_linear

phantom:
  name: mory
  in_water: false
size: 128
views: 363
