"""Where two photons that arrive together are counted."""

import torch
from torch import Tensor

from adjust_torch.physics.scanner.design import Design


def pair_table(design: Design, response: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's share of the (C, E) response, and the (C, C) relative gain of a channel from pairs."""
    shares, edges = response.sum(1) / response.sum(), design.thresholds
    if edges is None:
        # Thresholds lie about halfway between the energies at which each channel takes the most.
        own = (response / response.sum(0).clamp_min(1e-300)).pow(4) * response
        centres = own @ design.energies / own.sum(1)
        middles = (centres[1:] + centres[:-1]) / 2
        low = torch.cat([0.8 * centres[:1], middles])
        high = torch.cat([middles, design.energies[-1:]])
    else:
        low, high = edges[design.kept], edges[design.kept + 1]
    top = high.clamp_max(design.energies[-1])
    # The highest bin has no upper threshold if it reaches the tube's voltage.
    centre, spread = (low + top) / 2, (top - low).square() / 12
    limits = torch.stack([low, torch.where(high >= design.energies[-1], 4 * high, high)])
    below = torch.special.ndtr(
        (limits[..., None, None] - centre[:, None] - centre) / (spread[:, None] + spread + 1).sqrt()
    )
    landing = (below[1] - below[0]) @ shares
    return shares, landing * shares / shares[:, None].clamp_min(1e-4)
