kind: simulated
oversampling: 2  # the phantom is drawn this many times finer than the reconstruction grid
flaws: {}  # how the true scanner differs from the group scanner; +experiment=photon_counting has them all
slabs: []  # mm of each material in each slab that the scanner is first calibrated on, as in [{Al: 2}, {Al: 4}]
slab_frames: 1000  # averaged behind each slab
switching: false  # the channels take turns from view to view, so that no two share a view
