# @package _global_
# An energy-integrating detector at several voltages: spectrum.tubes, or those that the scan's files state.
scanner:
  kind: tubes
  uncertainty: 1.0  # multiplies how far each parameter may be off; 0 fixes them

dictionary:
  attenuation: density
