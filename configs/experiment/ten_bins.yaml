# @package _global_
# The same energies in ten channels. The paper also runs phantom=thorax.
defaults:
  - override /phantom: shepp_logan

detector:
  channels: 10
