name: random
seed: ${seed}
materials: 23..64  # to draw from
n_materials: null  # null draws the number too
dimensions: ${geometry.dimensions}
