"""Exact, differentiable projections onto the feasible sets of the maps and of the coefficients."""

from adjust_torch.constraints.coefficients import project_coefficients
from adjust_torch.constraints.maps import project_maps

__all__ = ["project_coefficients", "project_maps"]
