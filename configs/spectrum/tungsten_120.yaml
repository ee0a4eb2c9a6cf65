kind: tube
anode: W
kvp: 120
filters: {Al: 1.0}  # mm of each material
