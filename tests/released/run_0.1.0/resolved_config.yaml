size: 8
views: 6
n_materials: phantom
seed: 0
device: cpu
backend: auto
output_dir: sweep/0
overwrite: false
units: native
monoenergetic: []
checkpoint_seconds: 60
memory_gb: null
slab: null
geometry:
  beam: parallel
  dimensions: 2
  arc_degrees: 180
  pixel_size: 1.0
  coverage: 1.0
  detector_spacing: null
  detector_offset: 0.0
spectrum:
  kind: tube
  anode: Mo
  kvp: 35
  filters: {}
detector:
  energies:
  - 5
  - 35
  channels: 8
  edges: null
  resolution: null
  response: null
  response_step: 1.0
  keep: null
dictionary:
  kind: tabulated
  materials:
  - Fe
  - Se
  - Zr
  attenuation: mass
  scale: 1.0
noise:
  kind: paper
  photons: 5000000.0
  gaussian_percent: 0.0
solver:
  name: aapm
  max_iterations: 10
  check_every: 10
  rho: 0.01
  inner_steps: 5
  residual_tolerance: 0.0001
  change_tolerance: 1.0e-06
  row_sum: equal
phantom:
  name: disks
  materials:
  - Se
  - Zr
data:
  kind: simulated
  oversampling: 2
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
