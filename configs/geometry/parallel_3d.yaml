defaults:
  - parallel

dimensions: 3
