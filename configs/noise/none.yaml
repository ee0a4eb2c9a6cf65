kind: none
gaussian_percent: 0.0
