defaults:
  - _self_
  - geometry: parallel
  - spectrum: molybdenum_35
  - detector: kev_5_35
  - dictionary: elements
  - noise: paper
  - solver: adjust
  # These come last because they choose among the groups above, or set their keys.
  - phantom: disks
  - data: simulated
  - scanner: none
  - override hydra/job_logging: none

size: 512  # pixels along each side of a simulated grid
views: 180  # of a simulated scan
n_materials: phantom  # a number; null estimates it; "phantom" is the phantom's own count
regions: null  # for means with errors: a label file, or as in {vial:{centre:[40,60],radius:8}}
region_names: null  # of that file's labels: a table, or as in {1:tumour,2:heart}
seed: 0  # of the noise and of the solver
device: auto  # auto, cpu, cuda or cuda:<index>
backend: auto  # of the projector: auto, cpu, astra or tomosipo

output_dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}
overwrite: false  # replace an earlier result in output_dir
units: auto  # shows each map as a fraction, g/ml or mg/ml, and exports it as stored; native, fraction or mg/ml do both
monoenergetic: []  # keV of virtual monoenergetic images
hounsfield: []  # keV of monoenergetic images in HU
without: []  # agents to leave out: one more image for each, at each energy in hounsfield
derived: []  # effective_z, electron_density
windows: null  # the same in every scan, in mg/ml: a top or a range, as in {I:15,Au:[1,8]}
colours: null  # of the maps that are laid over the grey image, as in {I:red,Au:gold}; null takes the agents
export: []  # more formats for the maps: nifti, ome-tiff, dicom
checkpoint_seconds: 60  # time between checkpoints; null writes one only on an interruption
memory_gb: null  # per process; a larger job runs in parts or is refused; null is what is free
slab: null  # the most slices that are solved at a time; null is as many as fit

hydra:
  job:
    name: adjust_torch
  output_subdir: null
  run:
    dir: .  # so that Hydra makes no folder for a command that is then refused
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}
  callbacks:
    gather:
      _target_: adjust_torch.cli.gather.GatherAtTheEnd
