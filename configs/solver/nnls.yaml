# Reconstruct every channel, then fit known spectra in each voxel.
name: nnls
materials: null  # the entries present; null is those of the phantom, or the whole dictionary
reconstruction: fbp  # or cg, which a mask also selects
cg_iterations: 20
tikhonov: 1.0e-3
