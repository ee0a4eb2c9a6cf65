"""Moved."""

from adjust_torch.cli._released import simulated_geometry as simulated_geometry
