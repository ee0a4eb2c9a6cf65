# No source is modelled: every energy gets the same number of photons.
kind: none
