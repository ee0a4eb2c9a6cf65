# Mechlem et al. 2017: ordered subsets with momentum. It needs known materials and photon counts.
name: mechlem
materials: null  # the entries present; null is those of the phantom, or the whole dictionary
max_iterations: 200
smoothing: 6.0  # weight of the penalty: one number, or one per material
threshold: 0.3  # where the penalty turns linear, in units of each map's noise
subsets: 4
