"""Bins that are already reconstructed. The default solver names and unmixes them through the identity."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from warnings import warn

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import AdjustWarning, InputError
from adjust_torch.geometry import ImageGrid
from adjust_torch.physics import Dictionary
from adjust_torch.physics.image_units import ImageUnit, image_unit
from adjust_torch.physics.materials import MASS_UNIT, MM_PER_CM
from adjust_torch.preprocessing.images.matching import Matching, sample_of
from adjust_torch.preprocessing.images.missing import CEILING, Gap, Values
from adjust_torch.projectors import Projector
from adjust_torch.solvers import Result, reconstruct, solver_names
from adjust_torch.tensors import as_float_tensor, split_mask

# Hardening is worked out on a few slices of about this many pixels a side.
_COARSE_SIDE, SAMPLED_SLICES = 64, 8
# A thinner layer of water, in mm, hardens no beam that gets through air.
_THINNEST = 0.1
# Images whose spectrum is within this factor of water's are of a light material, which has no such density.
_LIKE_WATER, _DENSITIES = 1.3, (0.02, 4.0)


class Prepared(NamedTuple):
    """(C, *shape) images in 1/mm, and the dictionary as the beam inside the object sees it.

    `water` is the (C, 1, ...) factor that images in HU have got after their unit's own conversion.
    """

    images: Tensor
    dictionary: Dictionary
    notes: list[str]
    warnings: list[str]
    water: Tensor | None = None


def reconstruct_images(
    images: Any,
    dictionary: Dictionary,
    n_materials: int | None = None,
    *,
    unit: str | float | None = None,
    pixel_size: Any = None,
    mask: Any = None,
    align: bool = True,
    **options: Any,
) -> Result:
    """Turn reconstructed energy bins into named material maps.

    Args:
        images: (C, rows, cols) or (C, slices, rows, cols).
        dictionary: candidate materials on the same C channels.
        unit: "1/mm", "1/cm", "1/pixel", "HU", "HU+1024", or the 1/mm that a value of 1 stands for. None is
            HU if air is near -1000, else 1/mm.
        pixel_size: mm; one length, or one per axis. With it, wide bins are hardened by the object's size.
        mask: True where a value is bad; broadcasts to the images.
        align: measure and correct a shift, and unequal sharpness, between the bins.
        n_materials, options: as in `reconstruct`, such as `regions` and `materials`.

    What was assumed and corrected is in `result.details["notes"]`. For images that do not fit in memory, give
    `open_images` to `reconstruct_scan`.
    """
    images, hidden = split_mask(images)
    images = as_float_tensor(images, "images").detach()
    if images.ndim not in (3, 4):
        raise InputError(f"images must be (channels, [slices,] rows, cols), not {tuple(images.shape)}.")
    if not isinstance(dictionary, Dictionary):
        raise InputError(f"dictionary must be a Dictionary(spectra, names), not {type(dictionary).__name__}.")
    if options.get("photons") is not None:
        raise InputError("photons describe projections. The noise of images is measured in them.")
    grid = ImageGrid(images.shape[1:], 1.0 if pixel_size is None else pixel_size)
    sizes = None if pixel_size is None else grid.pixel_sizes
    check_solver(options.get("solver", "adjust"))
    known = image_unit(unit, images.numpy(force=True), sizes)
    images, bad, matching, gaps = _matched(images, _bad_values(images, mask, hidden), known, align)
    ready = prepared(images, dictionary, known, sizes)
    gap_notes, warnings = gap_statements(gaps, dictionary, n_materials, options.get("materials"))
    warnings += matching.warnings + ready.warnings
    for message in warnings:
        warn(message, AdjustWarning, stacklevel=2)
    result = reconstruct(ready.images, Projector(grid), ready.dictionary, n_materials, mask=bad, **options)
    details = result.details | {"notes": known.notes + matching.notes + gap_notes + ready.notes}
    return replace(result, warnings=warnings + result.warnings, details=details)


def gap_statements(
    gaps: Sequence[Gap], dictionary: Dictionary, n_materials: int | None, materials: Any
) -> tuple[list[str], list[str]]:
    """Notes on the gaps that leave a bin for each material that there may be, and warnings of the others."""
    given = len(materials) if isinstance(materials, list | tuple) else n_materials
    needed = given if isinstance(given, int) else len(dictionary)
    notes = [f"{gap}. Left them to the other channels." for gap in gaps if gap.fewest >= needed]
    return notes, [
        f"{gap}. Too few channels are left to tell the materials apart there: disregard the maps in those "
        f"voxels{', or export the images with an extended scale' * (gap.mark == CEILING)}."
        for gap in gaps
        if gap.fewest < needed
    ]


def _bad_values(images: Tensor, mask: Any, hidden: Tensor | None) -> Tensor:
    """Shaped like the images, from `mask=` and from the mask of a masked array."""
    bad = torch.zeros(()) if mask is None else as_float_tensor(split_mask(mask, 1)[0], "mask").cpu()
    bad = bad.view(-1, *[1] * (images.ndim - 1)) if bad.shape == images.shape[:1] else bad
    try:
        bad = bad.ne(0).expand_as(images)
    except RuntimeError:
        raise InputError(
            f"mask has shape {tuple(bad.shape)}; give one value per channel, or a shape that broadcasts to "
            f"the images' {tuple(images.shape)}."
        ) from None
    bad = bad if hidden is None else bad | hidden
    if not images.sum().isfinite() and (count := int((~images.isfinite().cpu() & ~bad).sum())):
        raise InputError(
            f"images hold {count} NaN or infinite values. Leave them out with mask=~torch.isfinite(images)."
        )
    return bad


def _matched(
    images: Tensor, bad: Tensor, unit: ImageUnit, align: bool
) -> tuple[Tensor, Tensor | None, Matching, list[Gap]]:
    """The images and their mask after the corrections that files get, with what these have found."""
    shape = (len(images), math.prod(images.shape[1:-2]), *images.shape[-2:])

    def read(slices: slice) -> Values:
        part = images.reshape(shape)[:, slices].cpu().float().numpy().copy()
        np.copyto(part, np.nan, where=bad.reshape(shape)[:, slices].cpu().numpy())
        return part

    matching = Matching.of(sample_of(read, shape), unit.zero, align)
    values, mask, gaps = matching.corrected(read, range(shape[1]), shape[1])
    corrected = torch.from_numpy(values).view_as(images).to(images.device)
    # Whatever was not corrected keeps its double precision.
    images = (
        corrected if images.dtype == corrected.dtype else images.where(corrected == images.float(), corrected)
    )
    return images, torch.from_numpy(mask).view_as(images) if mask.any() else None, matching, gaps


def check_solver(solver: str) -> None:
    if solver in solver_names() and solver not in ("adjust", "quick"):
        raise InputError(f"solver={solver} needs projections. Images are unmixed by solver=adjust or quick.")


def prepared(
    images: Tensor, dictionary: Dictionary, unit: ImageUnit, pixel_sizes: tuple[float, ...] | None
) -> Prepared:
    """What `reconstruct` needs of (C, *shape) images in `unit`. `pixel_sizes` are mm, if they are known."""
    if len(images) != dictionary.channels:
        raise InputError(
            f"The images have {len(images)} channels but the dictionary has {dictionary.channels}. Put the "
            "channels on the first axis, and build the dictionary on their energies."
        )
    if dictionary.scanner is not None and dictionary.scanner.pixels is not None:
        # Every voxel is seen by many of the detector's pixels.
        dictionary = dictionary.seen_by(dictionary.scanner.averaged())
    values, notes = unit.converted(images), []
    water = _water(dictionary)
    if unit.is_hounsfield and water is None:
        raise InputError("Images in HU need water's attenuation: give the energies, or an entry named water.")
    if dictionary.response is not None and water is not None:
        if pixel_sizes is None:
            notes.append("Left out the object's hardening of the beam, which needs the size of a pixel.")
        else:
            density = values[-1] if unit.is_hounsfield else values[-1] / water[-1].to(values)
            # Attenuation is the mean slope up to a ray's whole length; against water, the slope there.
            path = mean_chord(density, pixel_sizes) / (1 if unit.is_hounsfield else 2)
            if path > _THINNEST and (hardened := _behind_water(dictionary, path)) is not None:
                dictionary, water = hardened, _water(hardened)
                notes.append(f"Hardened the bins by {path:.3g} mm of water, for the object as a whole.")
    if water is None:
        return Prepared(values, dictionary, notes, [])
    water = water.to(values).view(-1, *[1] * (values.ndim - 1))
    if unit.is_hounsfield:
        return Prepared(values * water, dictionary, notes, [], water)
    return Prepared(values, dictionary, notes, _unit_warnings(values, water) if dictionary.unit else [])


def mean_chord(density: Tensor, pixel_sizes: tuple[float, ...]) -> float:
    """The mean line integral of (*shape) `density` through its own mass, over all directions in a slice.

    That is its convolution with 1 / (pi r), so it needs no projector. A disc of radius R gives 1.70 R.
    """
    from scipy.signal import fftconvolve

    slices = density.reshape(-1, *density.shape[-2:])
    factor = math.ceil(min(slices.shape[1:]) / _COARSE_SIDE)
    slices = slices[:: math.ceil(len(slices) / SAMPLED_SLICES)].nan_to_num(0, 0, 0).cpu().double()
    coarse = torch.nn.functional.avg_pool2d(slices, factor).relu().numpy()
    height, width = (size * factor for size in pixel_sizes[-2:])
    rows, cols = (np.arange(1 - side, side) for side in coarse.shape[1:])
    # Over its own pixel, the mean of 1 / r is that at 0.284 of the side.
    distance = np.hypot(rows[:, None] * height, cols * width).clip(0.284 * min(height, width))
    chords = fftconvolve(coarse, (height * width / (np.pi * distance))[None], "same", axes=(1, 2))
    return float((chords * coarse).sum() / max(coarse.sum(), 1e-300))


def _water(dictionary: Dictionary) -> Tensor | None:
    """(C,) 1/mm: the dictionary's own water if it has one, which may have been measured."""
    own = [
        row for row, name in enumerate(dictionary.names) if name.lower() in ("water", "h2o", "water, liquid")
    ]
    if own:
        return dictionary.spectra[own[0]].detach() / (MM_PER_CM if dictionary.unit == MASS_UNIT else 1)
    if dictionary.energies is None:
        return None
    if dictionary.response is None:
        return _tabulated_water(dictionary.energies)
    return dictionary.response.detach().cpu().float() @ _tabulated_water(dictionary.fine_energies)


def _tabulated_water(energies: Any) -> Tensor:
    return Dictionary.from_materials("water", energies, attenuation="linear").spectra[0]


def _behind_water(dictionary: Dictionary, millimetres: float) -> Dictionary | None:
    """None if a gain or a measured entry already ties the dictionary to the images."""
    if dictionary.scanner is not None:
        return dictionary.seen_by(dictionary.scanner.behind({"water": millimetres}))
    parts = dictionary.to_dict()
    fine = Dictionary.from_dict(parts["fine"])
    if fine.energies is None or (parts["gain"] != 1).any() or not set(dictionary.names) <= set(fine.names):
        return None
    passed = np.exp(-millimetres * _tabulated_water(fine.energies).double().numpy())
    return fine.select(dictionary.names).binned(parts["response"] * passed)


def _unit_warnings(images: Tensor, water: Tensor) -> list[str]:
    """Maps in g/ml have no bound that would show a wrong unit."""
    relative = (images.flatten(1)[:, :: images[0].numel() // 100_000 | 1] / water.flatten(1)).nan_to_num(
        0, 0, 0
    )
    level = relative.mean(0)
    typical = relative[:, level >= level.mean()].median(1).values
    density = float(typical.mean())
    if (
        len(images) < 2
        or typical.max() > _LIKE_WATER * typical.min()
        or _DENSITIES[0] < density < _DENSITIES[1]
    ):
        return []
    return [
        f"The object has the spectrum of water, but {density:.3g} times its attenuation. Check the images' "
        "unit (data.unit)."
    ]
