# Beer-Lambert and counting statistics.
defaults:
  - paper

kind: poisson
photons: 1.0e+5
