# @package _global_
# 42 of the 100 channels. The paper also runs phantom=disks.
defaults:
  - override /phantom: shepp_logan

views: 60
detector:
  keep: 42
