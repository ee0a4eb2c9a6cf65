# @package _global_
# A sweep over AAPM's feedback gain. residuals.png in output_dir compares the runs.
defaults:
  - override /solver: aapm
  - override /phantom: shepp_logan

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      solver.rho: 0,0.001,0.01,0.1
