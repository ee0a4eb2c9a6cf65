"""Test objects made of analytic shapes, rasterised at any size."""

from adjust_torch.phantoms.phantom import Phantom
from adjust_torch.phantoms.registry import make_phantom, phantom_names

__all__ = ["Phantom", "make_phantom", "phantom_names"]
