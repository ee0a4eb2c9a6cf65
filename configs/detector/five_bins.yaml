defaults:
  - scan

edges: [20, 33, 45, 60, 80, 120]
