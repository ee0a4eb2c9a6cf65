# The default: names the materials, then solves for the maps under a prior made for them.
name: adjust
max_iterations: 300
check_every: 5
tolerance: 5.0e-4  # stop when a step changes the maps by less than this share of their norm
tv_weight: null  # of the prior; null is the usual 0.7, and 0 is off
prior: null  # your own denoiser as well: my_package.module:function, or {name: that path, option: value}
sum_bound: auto  # on the sum of the maps in a voxel; null is no bound; auto is 1 for fractions, unless the scan needs more
materials: null  # entries to use, instead of identifying them
calibrate: auto  # let the scan refine the scanner, or fit an energy offset and a gain: auto, true or false
hold: []  # groups of the scanner's parameters that are taken to be right, such as [scatter,level]
data_term: auto  # linear or polychromatic; auto takes the second if there is a detector response
row_sum: equal  # of each map's coefficients: equal (to 1) or at_most
