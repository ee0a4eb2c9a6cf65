# @package _global_
# A third of the half turn is missing. The paper also runs phantom=disks.
defaults:
  - override /phantom: shepp_logan

views: 60
geometry:
  arc_degrees: 120
