# @package _global_
# A quail's chest at three tube voltages, scanned at the University of Helsinki. data.path is the folder
# of the three MAT files, which hold the geometry and the tube settings.
defaults:
  - override /data: file

n_materials: 2

geometry:
  shape: 276
  pixel_size: 0.24

dictionary:
  materials: [bone, soft tissue]
  attenuation: linear
