# @package _global_
# Five neighbouring elements that fill the whole grid.
defaults:
  - override /phantom: shepp_logan
