"""`relative_transmission` and `Beam.detect` in one compiled loop, which keeps no (energies, rays) array."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.devices.compilation import compiled
from adjust_torch.devices.vectors import WIDTH, aligned, exp, filled, load, maximum, store
from adjust_torch.threads import run_in_shares

Array = NDArray[Any]

# So many of a channel's sums are taken at once, in registers.
_SUMS = 6
_RAYS_FOR_A_THREAD = 4096


def detected_sums(
    line_integrals: Tensor, fine_spectra: Tensor, response: Tensor, factors: Tensor, darkest: float
) -> tuple[Tensor, Tensor]:
    """Each ray's least attenuation, and its (C, K, *rays) sums for (K, E) `factors`. See `Beam.response`."""
    lines = line_integrals
    rays, (channels, energies), count = lines.shape[1:], response.shape[-2:], len(factors)
    is_shared = response.ndim == 2
    width = lines[0].numel() if is_shared else rays[-1]
    # (rows, C, E, detectors). Each row serves so many lines of `width` rays.
    pixels = response.reshape(-1, 1 if is_shared else width, channels, energies).movedim(1, -1)
    views = lines[0].numel() // (width * len(pixels))
    is_seen = pixels.ne(0).any(-1).any(0).to(torch.uint8)
    spans = torch.stack([is_seen.argmax(1), energies - is_seen.flip(1).argmax(1)], 1)
    groups = torch.nn.functional.pad(factors, (0, 0, 0, -count % _SUMS)).unflatten(0, (-1, _SUMS)).mT
    least, sums = lines.new_empty(rays), lines.new_empty(channels, count, *rays)
    inputs = (lines.flatten(1), -fine_spectra.T, pixels, spans, groups)
    arrays = [one.detach().contiguous().numpy() for one in inputs] + [least.numpy().reshape(-1)]
    arrays.append(sums.numpy().reshape(channels, count, -1))
    run_in_shares(
        lambda first, stop: _sum(*arrays, width, views, darkest, first, stop),
        len(pixels) * views * -(-width // WIDTH),
        _RAYS_FOR_A_THREAD // WIDTH,
    )
    return least, sums


@compiled
def _sum(
    lines: Array,
    spectra: Array,
    pixels: Array,
    spans: Array,
    groups: Array,
    least: Array,
    sums: Array,
    width: int,
    views: int,
    darkest: float,
    first: int,
    stop: int,
) -> None:
    """For some vectors of neighbouring rays. Views come fastest, so that their responses stay in cache."""
    (materials, rays), (_, channels, energies, columns), count = lines.shape, pixels.shape, sums.shape[1]
    work = aligned(np.empty((energies + materials + 1) * WIDTH, lines.dtype))
    lengths, zero = energies * WIDTH, filled(work, 0)
    for index in range(first, stop):
        row, block = divmod(index // views, -(-width // WIDTH))
        at, left = (row * views + index % views) * width + block * WIDTH, width - block * WIDTH
        for material in range(materials):
            store(work, lengths + material * WIDTH, WIDTH, load(lines, material * rays + at, left))
        highest = filled(work, -np.inf)
        for energy in range(energies):
            exponent = zero
            for material in range(materials):
                exponent += spectra[energy, material] * load(work, lengths + material * WIDTH, WIDTH)
            store(work, energy * WIDTH, WIDTH, exponent)
            highest = maximum(highest, exponent)
        store(least, at, left, 0 - highest)
        for place in range(0, lengths, WIDTH):
            store(work, place, WIDTH, exp(maximum(load(work, place, WIDTH) - highest, -darkest)))
        for channel in range(channels):
            own = (row * channels + channel) * energies
            for group in range(len(groups)):
                a = b = c = d = e = f = zero
                for energy in range(np.uint64(spans[channel, 0]), np.uint64(spans[channel, 1])):
                    passed, factors = load(work, np.int64(energy) * WIDTH, WIDTH), groups[group, energy]
                    if columns == 1:
                        passed *= pixels[row, channel, energy, 0]
                    else:
                        passed *= load(pixels, (own + np.int64(energy)) * columns + block * WIDTH, left)
                    a, b, c = a + factors[0] * passed, b + factors[1] * passed, c + factors[2] * passed
                    d, e, f = d + factors[3] * passed, e + factors[4] * passed, f + factors[5] * passed
                for number, total in enumerate((a, b, c, d, e, f), group * _SUMS):
                    if number < count:
                        store(sums, (channel * count + number) * rays + at, left, total)
