# @package _global_
# Grains of pyrite, barite and galena in porous quartz, on the scanner of +experiment=mouse. The minerals are
# named blind, and their maps are volume fractions, so each one's share of the whole core is given.
defaults:
  - override /phantom: rock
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
  materials: [quartz, calcite, pyrite, hematite, sphalerite, zircon, cassiterite, barite, monazite, scheelite, galena]
  attenuation: linear

noise:
  photons: 1.25e+5  # in each bin, on average

data:
  flaws:
    filter: 0.5  # mm more aluminium than the datasheet has
    threshold_offset: 1.0  # keV
    charge_sharing: 0.2  # the logarithm of a factor
    threshold_spread: 0.5  # keV, from pixel to pixel
  slabs:
    - {Al: 3}
    - {Al: 7}
    - {Al: 14}
    - {Al: 24}
    - {Al: 14, Cu: 0.6}
    - {PMMA: 10}
    - {PMMA: 10, Al: 3}
    - {PMMA: 10, Al: 7}
    - {PMMA: 10, Al: 14}
    - {Al: 3, Cu: 0.3}
    - {Al: 7, Cu: 0.3}
    - {Al: 3, Sn: 0.1}
    - {Al: 7, Sn: 0.1}
    - {Al: 3, Gd: 0.1}
    - {Al: 7, Gd: 0.1}
    - {Al: 3, Pb: 0.1}
    - {Al: 7, Pb: 0.1}
