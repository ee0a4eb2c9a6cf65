# Maps and spectra fitted together, without the dictionary.
name: cjoint
max_iterations: 2000
check_every: 10
rho: 0.01  # share of each residual that is fed back into the data
inner_steps: 3  # projected gradient steps per block and iteration
residual_tolerance: 1.0e-4
change_tolerance: 1.0e-6
