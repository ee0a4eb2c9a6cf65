"""What the CPU and GPU kernels for the coefficients must agree on."""

TOLERANCE = 1e-13  # On the row sums.
COARSE_TOLERANCE = 1e-2  # The same, while the capacity is above 1.
REACH = 16.0  # How far a step goes in a direction without curvature, in units of the capacity.
MOST_NEWTON_STEPS = 5000
MOST_TRIALS = 40  # Of one line search.
