# @package _global_
# Added white noise. The paper runs 1, 10 and 20%, also with phantom=disks and phantom=thorax.
defaults:
  - override /phantom: shepp_logan

noise:
  gaussian_percent: 10
