# @package _global_
# Five pure discs and their ten half-and-half pairs.
defaults:
  - override /phantom: mixed_disks

aapm_iterations: 2000  # the paper doubles them here; read by solver=aapm alone
