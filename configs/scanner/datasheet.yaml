# @package _global_
# A photon-counting scanner as its datasheet has it. The scan refines it. See docs/scanner.md.
scanner:
  kind: datasheet
  kvp: ???
  anode: W
  filters: {}  # mm of each material in the beam, as in +scanner.filters.Al=2
  sensor: CdTe  # CdTe, CZT, GaAs or Si
  thickness: null  # mm of the sensor; null is usual for its material
  resolution: null  # keV, full width at half maximum at 60 keV; null follows from the bins' width
  charge_sharing: null  # counts in the tail for each one in the peak; null follows from the bins' width
  uncertainty: 1.0  # multiplies how far each parameter may be off; 0 fixes them

dictionary:
  attenuation: density
