"""Which entries of the dictionary a scan holds: the evidence, and the search through it."""
