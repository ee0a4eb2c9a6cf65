"""Images that follow from a result's maps: monoenergetic, effective atomic number and electron density."""

from adjust_torch.derived.images import effective_z, electron_density, hounsfield, monoenergetic, without

__all__ = ["effective_z", "electron_density", "hounsfield", "monoenergetic", "without"]
