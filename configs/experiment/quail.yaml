# @package _global_
# A quail's chest at three tube voltages, scanned at the University of Helsinki. data.path is the folder
# of the three MAT files, which hold the geometry and the tube settings.
defaults:
  - override /data: file

n_materials: 2

data:
  # The files leave out what the tube's window, the air and the detector's cover absorb.
  reference:
    soft_tissue: {rows: [50, 90], columns: [110, 170]}

spectrum:
  scintillator: {Gd2O2S@4.5: 0.15}  # assumed: the files do not give it

geometry:
  shape: 276
  pixel_size: 0.24

dictionary:
  materials: [bone, soft tissue]
  attenuation: linear
