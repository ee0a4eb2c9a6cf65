# @package _global_
# A mouse with iodine in its blood and gold in a tumour, on a photon-counting scanner that is not what its
# datasheet says. The scanner is calibrated on slabs, and the materials are named blind. seed=1 is another mouse.
defaults:
  - override /phantom: mouse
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
  materials: [water, fat, bone, Ag, I, Ba, Ce, Sm, Gd, Er, Yb, Ta, W, Au, Bi]

noise:
  photons: 1.25e+5  # in each bin, on average

data:
  flaws:
    filter: 0.5  # mm more aluminium than the datasheet has
    threshold_offset: 1.0  # keV
    charge_sharing: 0.2  # the logarithm of a factor
    threshold_spread: 0.5  # keV, from pixel to pixel
  slabs:
    - {Al: 2}
    - {Al: 6}
    - {PMMA: 10}
    - {PMMA: 10, Al: 2}
    - {PMMA: 10, Al: 6}
    - {PMMA: 20}
    - {PMMA: 20, Al: 2}
    - {PMMA: 20, Al: 6}
    - {PMMA: 32}
    - {PMMA: 32, Al: 2}
    - {PMMA: 32, Al: 6}
    - {PMMA: 10, Sn: 0.05}
    - {PMMA: 32, Sn: 0.05}
    - {PMMA: 10, Gd: 0.05}
    - {PMMA: 32, Gd: 0.05}
    - {PMMA: 10, W: 0.025}
    - {PMMA: 32, W: 0.025}
