# @package _global_
# Bone, iodinated blood, and three soft materials that are scored as one.
defaults:
  - override /phantom: thorax
