"""Moved."""

from adjust_torch.cli._released import configured_channels as configured_channels
