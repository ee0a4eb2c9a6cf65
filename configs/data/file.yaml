# @package _global_
# A scan on disk. What is null comes from the file, or is assumed and reported. See docs/your-scan.md.
defaults:
  - override /geometry: file
  - override /spectrum: none
  - override /detector: scan
  - override /noise: none
  - override /phantom: none

n_materials: null

data:
  kind: file
  path: ???  # a file, a folder, a pattern, or a list with one file per channel
  domain: projections  # or images, for bins that are already reconstructed; see docs/images.md
  unit: null  # of images: 1/mm, 1/cm, 1/pixel or HU
  slices: null  # of images: one slice, or [start, stop]
  dataset: null  # the array that holds the scan, if the file has several, or a list with one per channel
  axes: null  # its order out of channels, rows, views and detectors, as in views:channels:detectors
  frame: null  # of raw files: [rows, columns]; null: from a name such as view_640x480.raw
  dtype: null  # of raw files, as uint16 or >f4; null: from the name, the size and the values
  header: 0  # of raw files: bytes before the first frame
  signal: null  # counts, transmission or attenuation
  flat: null  # open-beam counts: an array's name, a file, one number per channel, or one number
  dark: null  # counts without the beam, in the same forms
  mask: null  # true where a measurement or a pixel is bad: an array's name or a file
  flux: auto  # normalise by the air beside the object: auto (where it is clearly off), air (always) or flat (never)
  photon_counting: null  # whether counts are photons; null: if one file holds several channels

  angles: null  # an array's name, a file, a list, or names: the numbers in the names of the views' files; or one for each channel
  angle_range: null  # or [first, end] in degrees, for even steps that stop one before the end; or a pair for each channel
  angle_unit: null  # degrees or radians
  reverse: false  # the object turned the other way

  energies: null  # keV of each channel: an array's name, a file or a list
  energy_grid: null  # or [first, last] keV of evenly spaced channels
  bin_edges: null  # or the thresholds and the highest energy, in keV
  cumulative: false  # each channel counts all photons above its threshold
  channels: null  # [start, stop]: keep these, counted from 0, without the stop
  energy_range: null  # [lowest, highest] keV: keep the channels in between
  rebin: 1  # merge this many neighbouring channels into one
  rows: null  # one detector row, for a slice, or [start, stop]

  min_transmission: 0.0  # measurements at or below this are masked
  rings: false  # subtract stripes, also those that are faint or show only behind the object
  align: true  # measure and correct a shift between the channels, and unequal sharpness of images
  reference: {}  # one known material and its box, in the form below, to which the tubes' filters are fitted
  measured: {}  # dictionary entries from boxes of the grid, as in {quartz: {rows: [10, 20], columns: [30, 40]}}
