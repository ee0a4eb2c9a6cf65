# Reconstruct every channel, then unmix the images, without the dictionary.
name: ru
max_iterations: 130  # of the factorisation
als_iterations: 30  # the last of those; the others are multiplicative updates
starts: 10  # of the factorisation; the best is kept
cg_iterations: 20
tikhonov: 1.0e-3
