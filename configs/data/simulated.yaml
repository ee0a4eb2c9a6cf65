kind: simulated
oversampling: 2  # the phantom is drawn this many times finer than the reconstruction grid
