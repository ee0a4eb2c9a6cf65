"""Noise on (C, ...) log attenuation.

Draws are made on the CPU, a channel at a time: a seed means the same on every device, and no temporary is
larger than one channel. Each function returns a new tensor, or fills `out`, which may be its input.
"""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.tensors import as_float_tensor

# A ray that no photon reaches is recorded as this count, so that its logarithm is finite.
ZERO_COUNT = 0.5
# From this mean on, a skew-corrected normal draw is within 1e-4 of Poisson's distribution function.
_MANY_PHOTONS = 1000.0


def poisson_noise(sinograms: Any, photons: Any, seed: int = 0, *, out: Tensor | None = None) -> Tensor:
    """Physical counting noise: -log(Poisson(photons exp(-y)) / photons).

    Args:
        photons: open-beam counts per ray: one number, (C,), or a tensor with the axes of the sinograms.
    """
    return _counted(sinograms, photons, seed, out, rescale=False)


def paper_noise(sinograms: Any, photons: Any, seed: int = 0, *, out: Tensor | None = None) -> Tensor:
    """The noise of the ADJUST paper: -m log(Poisson(photons exp(-y / m)) / photons).

    m is each channel's largest value, so even an opaque object lets 1/e of the photons through.
    """
    return _counted(sinograms, photons, seed, out, rescale=True)


def gaussian_noise(sinograms: Any, percent: float, seed: int = 0, *, out: Tensor | None = None) -> Tensor:
    """Add white noise whose expected norm is `percent` % of the norm of all the sinograms."""
    if not isinstance(percent, Real) or not 0 <= percent < math.inf:
        raise InputError(f"The Gaussian noise level must be a percentage of 0 or more, not {percent!r}.")
    clean, generator = _checked(sinograms), _generator(seed, stream=1)
    energy = sum(float(channel.double().square().sum()) for channel in clean)
    deviation = percent / 100 * math.sqrt(energy / clean.numel())
    noisy = torch.empty_like(clean) if out is None else out
    for index, channel in enumerate(clean):
        draws = torch.randn(channel.shape, generator=generator).to(channel)
        noisy[index] = channel.add(draws, alpha=deviation)
    return noisy


def checked_photons(photons: Any, channels: int) -> Tensor:
    """(C,) open-beam counts from one number or one per channel."""
    counts = as_float_tensor(photons, "photons").detach()
    if counts.shape not in ((), (channels,)):
        raise InputError(
            f"photons must be one count or {channels}, one a channel, not {tuple(counts.shape)}."
        )
    counts = counts.expand(channels).clone()
    if (unusable := (~(counts.isfinite() & (counts > 0))).nonzero()).numel():
        first = int(unusable[0])
        raise InputError(
            f"photons must be positive, but channel {first} gets {float(counts[first]):g}. Keep the "
            "channels inside the source's spectrum, below its kVp."
        )
    return counts


def _counted(sinograms: Any, photons: Any, seed: int, out: Tensor | None, rescale: bool) -> Tensor:
    clean, generator = _checked(sinograms), _generator(seed, stream=0)
    noisy = torch.empty_like(clean) if out is None else out
    is_per_pixel = isinstance(photons, Tensor) and photons.ndim == clean.ndim
    for index, open_beam in enumerate(
        photons.cpu() if is_per_pixel else checked_photons(photons, len(clean)).tolist()
    ):
        channel = clean[index].cpu()
        scale = float(channel.max()) if rescale else 1.0
        if scale <= 0:
            noisy[index] = channel
            continue
        counts = _poisson(channel.div(-scale).exp_().mul_(open_beam), generator)
        noisy[index] = counts.clamp_min_(ZERO_COUNT).div_(open_beam).log_().mul_(-scale)
    return noisy


def _poisson(means: Tensor, generator: torch.Generator) -> Tensor:
    """Poisson draws; for large means from the Cornish-Fisher expansion, which is many times faster."""
    lowest, highest = means.aminmax()
    if not highest.isfinite():
        raise InputError("sinograms are so negative that the counts overflow; pass -log(transmission).")
    normal = torch.randn(means.shape, generator=generator).to(means)
    counts = means.sqrt().add_(normal, alpha=1 / 6).mul_(normal).sub_(1 / 6).add_(means).round_()
    if lowest < _MANY_PHOTONS:
        few = means < _MANY_PHOTONS
        counts[few] = torch.poisson(means[few], generator)
    return counts


def _checked(sinograms: Any) -> Tensor:
    clean = as_float_tensor(sinograms, "sinograms").detach()
    if clean.ndim < 2 or not clean.numel() or not all(extreme.isfinite() for extreme in clean.aminmax()):
        raise InputError("sinograms must be finite log attenuation of shape (channels, ...).")
    return clean


def _generator(seed: int, stream: int) -> torch.Generator:
    """Separate streams keep the Gaussian and the counting noise of one seed independent."""
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number of 0 or more, not {seed!r}.")
    return torch.Generator().manual_seed(int(np.random.SeedSequence([seed, stream]).generate_state(1)[0]))
