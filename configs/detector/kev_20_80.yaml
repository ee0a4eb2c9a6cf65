defaults:
  - scan

energies: [20, 80]
channels: 100
