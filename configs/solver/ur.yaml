# Unmix the sinograms, then reconstruct each material, without the dictionary.
name: ur
max_iterations: 100  # of the factorisation
starts: 10  # of the factorisation; the best is kept
cg_iterations: 20
tikhonov: 1.0e-3
