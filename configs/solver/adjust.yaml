# The default: names the materials, then solves for the maps with a prior that it weighs itself.
name: adjust
max_iterations: 300
check_every: 5
tolerance: 5.0e-4  # stop when a step changes the maps by less than this share of their norm
tv_weight: null  # of the total-variation prior; null chooses it from the data, 0 is off
sum_bound: auto  # on the sum of the maps in a voxel; null is no bound, auto is 1 unless the scan needs more
materials: null  # entries to use, instead of identifying them
calibrate: auto  # fit an energy offset and a gain of the dictionary: auto, true or false
data_term: auto  # linear or polychromatic; auto takes the second if there is a detector response
row_sum: equal  # of each map's coefficients: equal (to 1) or at_most
