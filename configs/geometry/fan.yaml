defaults:
  - parallel

beam: fan
arc_degrees: 360
coverage: 1.5
source_origin: null  # mm; null is three widths of the grid
origin_detector: null  # mm; null is one width of the grid
