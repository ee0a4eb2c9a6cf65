"""A real scanner: its tube, sensor and thresholds, its flaws, and how well all of these are known."""

from adjust_torch.physics.scanner.model import Scanner

__all__ = ["Scanner"]
