"""The X-ray transform as an autograd operator, and its back ends."""

from adjust_torch.projectors.projector import Projector

__all__ = ["Projector"]
