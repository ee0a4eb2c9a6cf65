# @package _global_
# The tube goes through three voltages from view to view, so no ray is measured at more than one.
defaults:
  - override /phantom: water_cylinder
  - override /geometry: fan
  - override /spectrum: three_kvp

views: 540

geometry:
  pixel_size: 0.3

noise:
  photons: 1.0e+6

data:
  switching: true
