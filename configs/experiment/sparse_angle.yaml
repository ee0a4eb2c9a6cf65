# @package _global_
# Ten views. The paper also runs phantom=disks.
defaults:
  - override /phantom: shepp_logan

views: 10
