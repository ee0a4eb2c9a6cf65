# @package _global_
defaults:
  - override /geometry: parallel_3d

phantom:
  name: shepp_logan_3d
  materials: V..Mn
size: 128
views: 60
