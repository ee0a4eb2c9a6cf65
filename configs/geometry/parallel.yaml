beam: parallel
dimensions: 2
arc_degrees: 180  # the views divide it evenly, leaving out its end
pixel_size: 1.0  # mm
coverage: 1.0  # width of the detector as seen at the axis, in widths of the grid
detector_spacing: null  # mm; null is one pixel, magnified
detector_offset: 0.0  # mm
