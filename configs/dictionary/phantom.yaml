defaults:
  - elements

materials: [phantom]
