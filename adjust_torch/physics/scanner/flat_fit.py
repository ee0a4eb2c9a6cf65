"""What the flat field alone shows of each pixel of a counting detector."""

from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from adjust_torch.devices import full_precision
from adjust_torch.physics.scanner.beams import ScannerModel
from adjust_torch.physics.scanner.defects import nearest_good
from adjust_torch.physics.scanner.pixel_fit import (
    PixelData,
    estimated_spread,
    pixel_step,
    sample_of,
    settled_pixels,
)

# Pixels whose shares of the open beam differ by less than this, beyond noise, are alike.
_UNEVEN_SHARES = 0.005
_STEPS = 10

Model = TypeVar("Model", bound=ScannerModel)


@torch.no_grad()
@full_precision()
def fitted_to_flat(scanner: Model, flat: Tensor, is_bad: Tensor | None = None) -> Model:
    """A counting scanner whose pixels were taken to be alike, with what their open beam shows of each.

    A bowtie and the spread of the thresholds both change a pixel's share of counts in each bin.

    Args:
        flat, is_bad: (C, [detector_rows,] detectors).
    """
    design = scanner.design
    if scanner.pixels is not None or not design.counts_photons:
        return scanner
    shape, counts = flat.shape[1:], flat.flatten(1).float()
    is_broken = ~((counts > 0) & counts.isfinite()).all(0)
    if is_bad is not None:
        is_broken |= is_bad.to(counts.device).flatten(1).any(0)
    broken, counts = is_broken.cpu(), torch.where(is_broken, 1, counts)
    if (~broken).sum() < 2:
        return scanner
    sample, flux = sample_of(broken).to(counts.device), counts.sum(0)
    is_good = ~is_broken / (~is_broken).sum()
    shares = (counts / flux).log()
    mean = shares @ is_good
    if (((shares - mean[:, None]).square() - 1 / counts) @ is_good).mean() < _UNEVEN_SHARES**2:
        return scanner
    centre = counts.new_zeros(len(flux), len(design.pixel_layout))
    centre[:, 0] = (flux / (flux @ is_good)).log() * ~is_broken
    common = mean - scanner.open_signal(None)[:, 0].log().to(mean)
    air = counts.new_zeros(len(scanner.energies), 1)

    def data_of(pixels: Tensor) -> PixelData:
        own = counts[:, None, pixels]
        variance = torch.where(is_broken[pixels], torch.inf, 1 / own)
        return PixelData(torch.zeros_like(own), variance, own[:, 0].log() - common[:, None], air)

    fitted = {name: design.pixel_deviations[name] for name in ("filter", "thresholds")}
    spread, data = design.pixel_layout.filled(fitted).to(counts), data_of(sample)
    pixels = start = centre[sample]
    for _ in range(_STEPS):
        step = pixel_step(scanner, pixels, data, spread, start)
        pixels, spread = step.pixels, estimated_spread(scanner, step, start, spread)
    for place, pixels, _ in settled_pixels(scanner, centre, data_of, spread):
        centre[place] = pixels
    return replace(scanner, pixels=centre.cpu()[nearest_good(broken.view(shape))].view(*shape, -1))
