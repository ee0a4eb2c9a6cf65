# One channel per tube setting, each on an energy-integrating detector.
kind: tubes
tubes:
  - {anode: W, kvp: 50, filters: {Al: 1.0}}
  - {anode: W, kvp: 80, filters: {Al: 1.0}}
  - {anode: W, kvp: 120, filters: {Cu: 0.5}}
scintillator: null  # mm of each material, as in {CsI: 0.6}; null absorbs every photon
