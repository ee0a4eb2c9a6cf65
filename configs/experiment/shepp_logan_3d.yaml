# @package _global_
# Three nested elements in a volume.
defaults:
  - override /phantom: shepp_logan_3d
