# The published algorithm with the published settings.
name: aapm
max_iterations: ${oc.select:aapm_iterations,1000}
check_every: 10
rho: 0.01  # share of each residual that is fed back into the data
inner_steps: 5  # projected gradient steps per block and iteration
residual_tolerance: 1.0e-4
change_tolerance: 1.0e-6
row_sum: equal  # of each map's coefficients: equal (to 1) or at_most
