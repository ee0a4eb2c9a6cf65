# @package _global_
defaults:
  - override /spectrum: tungsten_80
  - override /detector: kev_20_80
  - override /dictionary: phantom

phantom:
  name: thorax
  pixelated: true  # the paper's Thorax is a picture, enlarged for the data; false scans the shapes
