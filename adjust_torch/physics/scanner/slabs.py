"""Slabs of known materials, and the counts behind them, checked and ready to fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.physics.materials import LINEAR_UNIT, material
from adjust_torch.physics.scanner.beams import ScannerModel
from adjust_torch.tensors import as_float_tensor

# A pixel whose open beam is this many times darker or brighter than that of its neighbours is broken.
_BROKEN_FACTOR, _NEIGHBOURS = 5.0, 15
# The logarithm of fewer photons, over all frames, is too biased to use.
_FEWEST_PHOTONS = 10.0


@dataclass(frozen=True)
class Slabs:
    """The (K,) `names` of the materials, (S, K) `thicknesses` in mm, and (K, E) `spectra` in 1/mm."""

    names: list[str]
    thicknesses: Tensor
    spectra: Tensor

    @classmethod
    def of(cls, slabs: Sequence[Mapping[str, float]], scanner: ScannerModel) -> Self:
        if (
            not isinstance(slabs, Sequence)
            or not slabs
            or not all(isinstance(slab, Mapping) for slab in slabs)
        ):
            raise InputError("slabs must list each slab's materials and their mm, as [{'Al': 2}, {'Al': 4}].")
        for number, slab in enumerate(slabs):
            for name, thickness in slab.items():
                if not isinstance(thickness, Real) or not 0 <= thickness < math.inf:
                    raise InputError(
                        f"slabs[{number}] has {thickness!r} mm of {name}; give a number of 0 or more."
                    )
        names = list(dict.fromkeys(name for slab in slabs for name, thickness in slab.items() if thickness))
        if not names:
            raise InputError("All slabs are 0 mm thick; calibration needs some material in the beam.")
        kev, widths = scanner.energies.numpy(), scanner.design.widths.numpy()
        spectra = np.array([material(name).attenuation(kev, LINEAR_UNIT, widths) for name in names])
        thicknesses = np.array([[slab.get(name, 0.0) for name in names] for slab in slabs], np.float64)
        return cls([str(name) for name in names], torch.from_numpy(thicknesses), torch.from_numpy(spectra))

    def describe(self, index: int) -> str:
        parts = zip(self.names, self.thicknesses[index].tolist(), strict=True)
        return " + ".join(f"{thickness:g} mm {name}" for name, thickness in parts if thickness) or "air"


@dataclass(frozen=True)
class SlabScan:
    """All pixels in one row of P. Float32 or float64, as given.

    Attributes:
        counts, flat: (C, S, P) and (C, P) means of `frames` frames.
        bad: (C, S or 1, P) True where the user has masked a count.
        is_broken: (P,) pixels that tell nothing.
        slants: (P,) a ray's path through a slab over its thickness.
    """

    shape: tuple[int, ...]
    counts: Tensor
    flat: Tensor
    bad: Tensor
    is_broken: Tensor
    slants: Tensor
    frames: float

    @classmethod
    def of(
        cls, counts: Any, flat: Any, mask: Any, geometry: Any, frames: Any, channels: int, slabs: int
    ) -> Self:
        counts, flat = (as_float_tensor(v, n).detach().cpu() for v, n in ((counts, "counts"), (flat, "flat")))
        if counts.ndim not in (3, 4) or counts.shape[:2] != (channels, slabs) or not counts.numel():
            raise InputError(
                f"counts have shape {tuple(counts.shape)}, but {channels} bins and {slabs} slabs need "
                f"({channels}, {slabs}, [detector_rows,] detectors). Reorder the axes, or list every slab."
            )
        shape = tuple(counts.shape[2:])
        if flat.shape not in ((channels, *shape), (channels,)):
            raise InputError(
                f"flat has shape {tuple(flat.shape)}, but these counts need {(channels, *shape)}."
            )
        if isinstance(frames, bool) or not isinstance(frames, Real) or not 0 < float(frames) < math.inf:
            raise InputError(f"frames must be the positive number of frames in each mean, not {frames!r}.")
        bad = torch.zeros(channels, 1, *shape, dtype=torch.bool)
        if mask is not None:
            try:
                bad = as_float_tensor(mask, "mask").cpu().ne(0).expand_as(counts)
            except RuntimeError:
                raise InputError(f"mask must broadcast to the counts' {tuple(counts.shape)}.") from None
        flat = flat.reshape(channels, -1).expand(-1, math.prod(shape))
        counts, bad = counts.flatten(2), bad.flatten(2)
        is_broken = _broken(counts, flat, shape[-1]) | bad.all(0).all(0)
        if is_broken.all():
            raise InputError(
                "No pixel is brighter in the flat field than behind the slabs. Give counts, not their "
                "logarithm, and a flat field of the same exposure."
            )
        return cls(shape, counts, flat, bad, is_broken, slants(geometry, shape).flatten(), float(frames))

    def attenuation(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """(C, S, p) log attenuation of some pixels, and its variance: infinite where it is unusable."""
        counts, flat = (
            self.counts[..., pixels].double() * self.frames,
            self.flat[:, None, pixels].double() * self.frames,
        )
        usable = (counts > _FEWEST_PHOTONS) & (flat > _FEWEST_PHOTONS) & (counts + flat).isfinite()
        usable &= ~self.bad[..., pixels] & ~self.is_broken[pixels] & (counts < _BROKEN_FACTOR * flat)
        attenuation = torch.where(usable, ((flat + 0.5) / (counts + 0.5)).log(), 0)
        return attenuation, torch.where(usable, 1 / counts + 1 / flat, torch.inf)


def slants(geometry: Any, shape: tuple[int, ...]) -> Tensor:
    """(*shape) path of each pixel's ray through a slab of 1 mm that is normal to the central ray."""
    if geometry is None:
        return torch.ones(shape, dtype=torch.float64)
    own = getattr(geometry, "detector_shape", None)
    if own is None or own[-1] != shape[-1] or math.prod(shape[:-1]) not in (1, math.prod(own[:-1])):
        raise InputError(
            f"geometry must be the scan's own, whose detector has the slabs' {shape} pixels, not {own}."
        )
    if not hasattr(geometry, "source_origin"):
        return torch.ones(shape, dtype=torch.float64)
    squares = geometry.detector_positions() ** 2
    if math.prod(shape[:-1]) > 1:
        squares = squares + geometry.detector_positions(0)[:, None] ** 2
    distance = geometry.source_origin + geometry.origin_detector
    return torch.from_numpy(np.sqrt(1 + squares / distance**2)).reshape(shape)


def _broken(counts: Tensor, flat: Tensor, columns: int) -> Tensor:
    """Pixels that are dead, hot, or stuck at one value."""
    from scipy.ndimage import median_filter

    total = flat.nan_to_num(0, 0, 0).double().sum(0)
    usual = torch.from_numpy(
        median_filter(total.view(-1, columns).numpy(), (1, _NEIGHBOURS), mode="mirror")
    ).flatten()
    is_stuck = counts.sum(0).nan_to_num(0, 0, 0).amin(0) >= 0.999 * total
    return is_stuck | (total <= usual / _BROKEN_FACTOR) | (total > usual * _BROKEN_FACTOR)
