# Barber et al. 2016: primal-dual steps. It needs known materials and photon counts.
name: barber
materials: null  # the entries present; null is those of the phantom, or the whole dictionary
max_iterations: 10000
tv_bound: null  # on each map's total variation; null takes it from a coarse preview
step_ratio: 0.3  # of primal to dual steps
