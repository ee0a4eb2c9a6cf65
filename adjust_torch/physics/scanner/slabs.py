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
from adjust_torch.physics.scanner.defects import BROKEN_FACTOR, dead_or_hot
from adjust_torch.tensors import as_float_tensor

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

    @property
    def depths(self) -> Tensor:
        """(E, 1 + S) attenuation of the open beam, and of each slab."""
        return torch.nn.functional.pad((self.thicknesses @ self.spectra).T, (1, 0))

    @property
    def distinct(self) -> int:
        """How many different slabs there are."""
        return len(self.thicknesses[self.thicknesses.any(1)].unique(dim=0))

    def describe(self, index: int) -> str:
        parts = zip(self.names, self.thicknesses[index].tolist(), strict=True)
        return " + ".join(f"{thickness:g} mm {name}" for name, thickness in parts if thickness) or "air"


@dataclass(frozen=True)
class SlabScan:
    """All pixels in one row of P, on the device of the counts.

    Attributes:
        counts, flat: (C, S, P) and (C, P) means of `frames` frames.
        bad: (C or 1, S or 1, P) True where the user has masked a count.
        is_silent: (C, P) bins that tell nothing: dead, stuck at one value, or those of a broken pixel.
        is_broken: (P,) on the CPU: pixels that are dead, hot, stuck or masked.
        slants: (P,) a ray's path through a slab over its thickness; None if it is 1 for all.
    """

    shape: tuple[int, ...]
    counts: Tensor
    flat: Tensor
    bad: Tensor
    is_silent: Tensor
    is_broken: Tensor
    slants: Tensor | None
    frames: float

    @classmethod
    def of(
        cls, counts: Any, flat: Any, mask: Any, geometry: Any, frames: Any, channels: int, table: Slabs
    ) -> Self:
        slabs = len(table.thicknesses)
        counts = as_float_tensor(counts, "counts").detach()
        flat = as_float_tensor(flat, "flat").detach().to(counts.device)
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
        bad = _flat_mask(mask, counts)
        counts, flat = counts.flatten(2), flat.reshape(channels, -1).expand(-1, math.prod(shape)).float()
        total, darkest = flat.nan_to_num(0, 0, 0).sum(0), counts.sum(0).nan_to_num_(torch.inf, 0, 0).amin(0)
        tells_nothing = (darkest >= 0.999 * total) | bad.all(0).all(0)
        total, tells_nothing = torch.stack([total, tells_nothing]).cpu()
        is_broken = dead_or_hot(total.view(shape)).flatten() | tells_nothing.bool()
        if is_broken.all():
            raise InputError(
                "No pixel is brighter in the flat field than behind the slabs. Give counts, not their "
                "logarithm, and a flat field of the same exposure."
            )
        is_stuck = (counts.amin(1) == counts.amax(1)) & (table.distinct > 2)
        is_silent = is_stuck | ~(flat > 0) | is_broken.to(counts.device)
        paths = slants(geometry, shape).flatten()
        slanted = paths.to(flat) if (paths != 1).any() else None
        return cls(shape, counts, flat, bad, is_silent, is_broken, slanted, float(frames))

    def exposures(self, pixels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The `attenuation`, `variance` and `log_flat` of a `PixelData` for the pixels with these indices."""
        flat = self.flat.index_select(1, pixels)[:, None]
        counts = torch.cat([flat, self.counts.index_select(2, pixels).float()], 1).nan_to_num_(0, 0, 0)
        counts = counts.mul_(self.frames)
        flat = counts[:, :1]
        usable = (counts > _FEWEST_PHOTONS) & (counts < BROKEN_FACTOR * flat)
        usable &= (flat > _FEWEST_PHOTONS) & ~self.is_silent.index_select(1, pixels)[:, None]
        usable[:, 1:] &= ~self.bad.index_select(2, pixels)
        usable[:, 0] &= usable[:, 1:].any(1)
        counts = counts.clamp_min(1)
        attenuation = ((counts[:, :1] + 0.5) / (counts + 0.5)).log_()
        return attenuation, counts.reciprocal() / usable, counts[:, 0].log()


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


def _flat_mask(mask: Any, counts: Tensor) -> Tensor:
    """(C or 1, S or 1, P) from what broadcasts to the counts."""
    bad = as_float_tensor(0 if mask is None else mask, "mask").ne(0).to(counts.device)
    try:
        bad.expand_as(counts)
    except RuntimeError:
        raise InputError(f"mask must broadcast to the counts' {tuple(counts.shape)}.") from None
    bad = bad[(None,) * (counts.ndim - bad.ndim)]
    return bad.expand(*bad.shape[:2], *counts.shape[2:]).flatten(2)
