# @package _global_
# Rods of iodine and gadolinium on a photon-counting scanner with the usual flaws. It is calibrated on
# slabs, and the agents are named blind. data.slabs=[] leaves only the datasheet.
defaults:
  - override /phantom: rods
  - override /geometry: fan
  - override /spectrum: none
  - override /dictionary: elements
  - override /scanner: datasheet

n_materials: null

scanner:
  kvp: 120
  filters: {Al: 2.0}

detector:
  edges: [24, 33, 42, 50, 58, 68, 81, 95, 120]

dictionary:
  materials: [H2O, Ca, Ag, Sn, I, Ba, Ce, Sm, Gd, Yb, Ta, W, Au, Bi]

geometry:
  coverage: 1.2

noise:
  photons: 1.0e+6

data:
  flaws:
    filter: 0.6  # mm more aluminium than the datasheet has
    threshold_offset: 1.5  # keV
    charge_sharing: 0.3  # the logarithm of a factor
    pile_up: [0.05, 0.025]  # shares of the open beam that are lost, and that are counted in pairs
    scatter: 0.03  # the slabs have none
    bowtie: 3.0  # mm of aluminium at the detector's ends
    heel: 0.003  # mm of the anode from one end to the other
    threshold_spread: 0.7  # keV, from pixel to pixel
  slabs:
    - {Al: 2}
    - {Al: 5}
    - {C5H8O2@1.18: 15}
    - {C5H8O2@1.18: 15, Al: 2}
    - {C5H8O2@1.18: 15, Al: 5}
    - {C5H8O2@1.18: 30}
    - {C5H8O2@1.18: 30, Al: 2}
    - {C5H8O2@1.18: 30, Al: 5}
    - {C5H8O2@1.18: 45}
    - {C5H8O2@1.18: 45, Al: 2}
    - {C5H8O2@1.18: 45, Al: 5}
    - {C5H8O2@1.18: 60}
    - {C5H8O2@1.18: 60, Al: 2}
    - {C5H8O2@1.18: 60, Al: 5}
    - {C5H8O2@1.18: 15, Sn: 0.05}
    - {C5H8O2@1.18: 45, Sn: 0.05}
    - {C5H8O2@1.18: 15, Gd: 0.05}
    - {C5H8O2@1.18: 45, Gd: 0.05}
    - {C5H8O2@1.18: 15, W: 0.025}
    - {C5H8O2@1.18: 45, W: 0.025}
