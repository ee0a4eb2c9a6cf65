# @package _global_
# Iodine and gadolinium inserts in water.
defaults:
  - override /phantom: mory
