# One pass: the default solver's naming and its start, without the descent.
name: quick
sum_bound: auto  # on the sum of the maps in a voxel; null is no bound; auto is 1 for fractions, unless the scan needs more
materials: null  # entries to use, instead of identifying them
calibrate: auto  # let the scan refine the scanner, or fit an energy offset and a gain: auto, true or false
hold: []  # groups of the scanner's parameters that are taken to be right, such as [scatter,level]
data_term: auto  # linear or polychromatic; auto takes the second if there is a detector response
