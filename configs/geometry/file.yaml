# The geometry of a scan on disk. What is set here overrides the file. Lengths are mm.
# Distances, the axis and vectors may be lists with an entry for each channel.
beam: null  # parallel, fan or cone; null is parallel unless the distances are known
shape: null  # of the grid, or one number for a square; null covers the detector's field of view
pixel_size: null  # of the grid; null is a detector pixel as seen at the rotation axis
detector_spacing: null  # one length, or [between rows, between columns]
source_origin: null  # from the source to the rotation axis
source_detector: null  # from the source to the detector
origin_detector: null  # or from the rotation axis to the detector
centre: null  # detector column of the rotation axis, counted from 0, or auto
detector_offset: null  # or how far the detector is moved towards its higher columns
centre_row: null  # detector row that a cone's central ray hits; null is the middle
tilt: null  # degrees by which the rotation axis leans towards higher columns as the rows rise; null: from the data
vectors: null  # or, for any orbit, a table or an array with ASTRA's 12 numbers per view (6 in 2D)
