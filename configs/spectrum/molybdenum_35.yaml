kind: tube
anode: Mo
kvp: 35
filters: {}  # mm of each material, as in {Al: 1.0}; the paper has none
