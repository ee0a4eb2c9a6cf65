# @package _global_
# Eight discs, each of one element, among 42 candidates.
defaults:
  - override /phantom: disks
