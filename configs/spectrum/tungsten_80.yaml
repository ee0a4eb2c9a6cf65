kind: tube
anode: W
kvp: 80
filters: {}  # mm of each material, as in {Al: 1.0}; the paper has none
