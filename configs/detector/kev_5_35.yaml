defaults:
  - scan

energies: [5, 35]
channels: 100
