# @package _global_
# The paper's gold, lead and tungsten particles in quartz. data.path is the folder of the scan by
# Sittner et al., rodare.hzdr.de/record/1627.
defaults:
  - override /data: file

n_materials: 4

data:
  axes: views:channels:detectors
  angle_range: [0, 360]
  reverse: true
  energy_grid: [20.35, 161.15]
  energy_range: [53.35, 127.05]
  measured:
    quartz: {rows: [129, 140], columns: [129, 140]}

geometry:
  shape: 255
  source_origin: 57.999
  source_detector: 883.081
  detector_spacing: 0.8
  centre: 126.88  # the scanner's 127.38 counts from the detector's edge

dictionary:
  # The paper takes 0.015 times cm^2/g per pixel of 0.05254 mm, which is a density of 2.855 g/cm^3.
  materials: ["Au:Au@2.855", "Pb:Pb@2.855", "W:W@2.855"]
  attenuation: linear
