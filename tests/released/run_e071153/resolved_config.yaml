size: 512
views: 180
n_materials: null
regions:
  left:
    centre:
    - 19.5
    - 16.5
    radius: 3
  right:
    centre:
    - 19.5
    - 34.5
    radius: 3
seed: 0
device: auto
backend: auto
output_dir: out
overwrite: false
units: auto
monoenergetic: []
hounsfield: []
without: []
derived: []
export: []
checkpoint_seconds: 60
memory_gb: null
slab: null
geometry:
  beam: null
  shape: null
  pixel_size: null
  detector_spacing: null
  source_origin: null
  source_detector: null
  origin_detector: null
  centre: null
  detector_offset: null
  centre_row: null
  tilt: null
  vectors: null
spectrum:
  kind: none
detector:
  energies: null
  channels: null
  edges: null
  resolution: null
  response: null
  response_step: 1.0
  keep: null
dictionary:
  kind: tabulated
  materials:
  - water
  - I
  - Ba
  - Gd
  attenuation: density
  scale: 1.0
noise:
  kind: none
  gaussian_percent: 0.0
solver:
  name: adjust
  max_iterations: 300
  check_every: 5
  tolerance: 0.0005
  tv_weight: null
  sum_bound: auto
  materials: null
  calibrate: auto
  data_term: auto
  row_sum: equal
phantom:
  name: null
data:
  kind: file
  path: demo/scan.npz
  domain: projections
  unit: null
  slices: null
  dataset: null
  axes: null
  frame: null
  dtype: null
  header: 0
  signal: null
  flat: null
  dark: null
  mask: null
  flux: auto
  photon_counting: null
  angles: null
  angle_range: null
  angle_unit: null
  reverse: false
  energies: null
  energy_grid: null
  bin_edges: null
  cumulative: false
  channels: null
  energy_range: null
  rebin: 1
  rows: null
  min_transmission: 0.0
  rings: false
  reference: {}
  measured: {}
scanner:
  kind: file
  path: calibration/scanner.h5
versions:
  python: 3.11.7
  adjust_torch: 0.1.0
  torch: 2.13.0+cpu
  numpy: 2.4.6
  numba: 0.68.1
  xraylib: 4.3.0
  spekpy: 2.5.4
  torchmetrics: 1.9.0
  hydra-core: 1.3.8
  astra-toolbox: 2.5.0
