"""A scan as every solver and the verdict see it: its noise, and its reduction to line integrals."""
