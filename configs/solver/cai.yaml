# Cai et al. 2013: nonlinear conjugate gradients. It needs known materials and photon counts.
name: cai
materials: null  # the entries present; null is those of the phantom, or the whole dictionary
max_iterations: 5000
smoothing: 6.0  # weight of the penalty: one number, or one per material
threshold: 0.3  # where the penalty turns linear, in units of each map's noise
