# Unmix the sinograms, then reconstruct each material, without the dictionary.
name: ur
max_iterations: 130  # of the factorisation
als_iterations: 30  # the last of those; the others are multiplicative updates
starts: 10  # of the factorisation; the best is kept
cg_iterations: 20
tikhonov: 1.0e-3
