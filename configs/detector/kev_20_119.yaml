defaults:
  - scan

energies: [20, 119]
channels: 100
