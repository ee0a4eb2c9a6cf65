# @package _global_
# The scanner that adjust-calibrate or Scanner.save has written.
scanner:
  kind: file
  path: ???

dictionary:
  attenuation: density
