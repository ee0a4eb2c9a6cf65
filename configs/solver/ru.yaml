# Reconstruct every channel, then unmix the images, without the dictionary.
name: ru
max_iterations: 100  # of the factorisation
starts: 10  # of the factorisation; the best is kept
cg_iterations: 20
tikhonov: 1.0e-3
