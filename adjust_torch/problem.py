"""What every solver is given, checked once."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.physics import Dictionary
from adjust_torch.physics.noise import ZERO_COUNT
from adjust_torch.projectors import Projector
from adjust_torch.tensors import as_float_tensor, split_mask


@dataclass(frozen=True)
class Problem:
    """A scan to decompose. All tensors share the device and precision of `sinograms`.

    Attributes:
        sinograms: (C, *sinogram_shape) log attenuation; finite, and zero where masked.
        n_materials: the number of maps, or None to estimate it.
        photons: open-beam counts, with as many axes as `sinograms` and broadcastable to them.
        mask: shaped like `sinograms`, True where a measurement is bad; None if none is.
        regions: named boolean masks of the grid's shape, whose means are wanted; None to look for them.
        warnings: about the arguments themselves.
        known: such masks by the one material that fills each.
    """

    sinograms: Tensor
    projector: Projector
    dictionary: Dictionary
    n_materials: int | None
    photons: Tensor | None = None
    mask: Tensor | None = None
    regions: Mapping[str, Tensor] | None = None
    warnings: tuple[str, ...] = ()
    known: Mapping[str, Tensor] | None = None

    @property
    def atoms(self) -> Tensor:
        """(D, C) spectra of the dictionary, on the device and in the precision of the sinograms."""
        return self.dictionary.spectra.detach().to(self.sinograms)


def checked_problem(
    sinograms: Any,
    projector: Projector,
    dictionary: Dictionary,
    n_materials: Any,
    photons: Any,
    mask: Any,
    regions: Any = None,
    known: Any = None,
) -> Problem:
    """A `Problem` from a user's arguments, or an `InputError` that says what is wrong with them."""
    if not isinstance(projector, Projector):
        raise InputError(f"projector must be a Projector(geometry), not a {type(projector).__name__}.")
    if not isinstance(dictionary, Dictionary):
        raise InputError(f"dictionary must be a Dictionary(spectra, names), not {type(dictionary).__name__}.")
    (sinograms, hidden), photons, mask = split_mask(sinograms), split_mask(photons)[0], split_mask(mask, 1)[0]
    sinograms = as_float_tensor(sinograms, "sinograms").detach().contiguous()
    _check_shape(sinograms, projector, dictionary)
    n_materials = _checked_count(n_materials, len(dictionary.names))
    warnings: tuple[str, ...] = ()
    if mask is not None:
        warnings = _mask_warnings(as_float_tensor(mask, "mask"), sinograms)
        mask = _aligned(mask, sinograms, "mask").ne(0).expand_as(sinograms)
    if hidden is not None:
        mask = hidden if mask is None else hidden | mask
    if mask is not None:
        if mask.all():
            raise InputError("mask marks every measurement as bad; it must be True only where one is bad.")
        sinograms, mask = (sinograms.masked_fill(mask, 0), mask) if mask.any() else (sinograms, None)
    if photons is not None:
        photons = _aligned(photons, sinograms, "photons", prefers_flat=dictionary.scanner is not None)
        if mask is not None and photons.shape[-1] > 1:
            # A dead pixel has no open beam, and needs none.
            is_unused = (~mask).sum_to_size(photons.shape) == 0
            photons = photons.where((photons > 0) | ~is_unused, photons.nan_to_num(0, 0, 0).mean())
        if not (photons.isfinite() & (photons > 0)).all():
            raise InputError("photons must be positive and finite: the open-beam counts of each channel.")
    lowest, highest = sinograms.aminmax()
    if photons is not None and highest.isposinf():
        sinograms = torch.where(sinograms.isposinf(), (photons / ZERO_COUNT).log(), sinograms)
        lowest, highest = sinograms.aminmax()
    if not (lowest.isfinite() and highest.isfinite()):
        raise InputError(
            f"sinograms hold {int((~sinograms.isfinite()).sum())} NaN or infinite values. "
            "Leave them out with mask=~torch.isfinite(sinograms). If they are counts of zero, pass photons."
        )
    if highest <= 0:
        raise InputError("sinograms hold no positive value; they must be -log(counts / open beam).")
    if regions is not None:
        regions = checked_regions(regions, projector.geometry.shape, sinograms.device)
    if known is not None:
        known = checked_regions(known, projector.geometry.shape, sinograms.device)
    return Problem(sinograms, projector, dictionary, n_materials, photons, mask, regions, warnings, known)


def checked_regions(regions: Any, shape: tuple[int, ...], device: torch.device) -> dict[str, Tensor]:
    """A user's regions as boolean tensors of the grid's `shape`."""
    if not isinstance(regions, Mapping):
        raise InputError(
            f"regions must map names to boolean masks, as {{'vial': mask}}, not a {type(regions).__name__}."
        )
    checked = {}
    for name, values in regions.items():
        if not isinstance(name, str):
            raise InputError(f"The names of regions must be text, not {name!r}.")
        if not (isinstance(values, Tensor) and values.dtype == torch.bool):
            values = as_float_tensor(values, f"The region {name!r}")
            if not ((values == 0) | (values == 1)).all():
                raise InputError(
                    f"The region {name!r} must be True or False in each voxel. For a label image, pass "
                    "labels == number."
                )
        if values.shape != shape:
            raise InputError(f"The region {name!r} has shape {tuple(values.shape)}, but the grid is {shape}.")
        if not values.any():
            raise InputError(f"The region {name!r} holds no voxel.")
        checked[name] = values.to(device, torch.bool)
    return checked


def _mask_warnings(mask: Tensor, sinograms: Tensor) -> tuple[str, ...]:
    count = len(sinograms)
    if mask.shape != (count,) or sinograms.shape[-1] != count or not mask.any():
        return ()
    return (
        f"The mask's {count} values were taken to be channels, but the detector has as many pixels. Give "
        f"it the shape ({count}{', 1' * (sinograms.ndim - 1)}) for channels, or (1, {count}) for pixels.",
    )


def _check_shape(sinograms: Tensor, projector: Projector, dictionary: Dictionary) -> None:
    expected = projector.geometry.sinogram_shape
    if sinograms.shape[1:] != expected:
        axes = "views, detectors" if len(expected) == 2 else "detector_rows, views, detectors"
        raise InputError(
            f"sinograms have shape {tuple(sinograms.shape)}, but the geometry needs (channels, {axes}) = "
            f"{(dictionary.spectra.shape[1], *expected)}. Reorder the axes or correct the geometry."
        )
    if dictionary.scanner is not None:
        dictionary.scanner.check_detector(projector.geometry.detector_shape)
    if len(sinograms) != dictionary.spectra.shape[1]:
        raise InputError(
            f"sinograms have {len(sinograms)} channels but the dictionary has "
            f"{dictionary.spectra.shape[1]}. Build the dictionary on the scan's energies."
        )


def _checked_count(n_materials: Any, entries: int) -> int | None:
    if n_materials is None:
        return None
    if isinstance(n_materials, bool) or not hasattr(n_materials, "__index__") or n_materials < 1:
        raise InputError(f"n_materials must be a positive whole number or None, not {n_materials!r}.")
    if n_materials > entries:
        raise InputError(
            f"n_materials={n_materials} is more than the {entries} entries of the dictionary. "
            "Ask for fewer materials or extend the dictionary."
        )
    return operator.index(n_materials)


def _aligned(values: Any, sinograms: Tensor, name: str, prefers_flat: bool = False) -> Tensor:
    """`values` with the axes of `sinograms`. A vector with one value per channel means the channels.

    The shape of a flat field, which lacks the views, means that unless it also broadcasts as it is.
    """
    tensor = as_float_tensor(values, name).detach().to(sinograms)
    if tensor.shape == sinograms.shape[:1]:
        return tensor.reshape(-1, *[1] * (sinograms.ndim - 1))
    if tensor.shape == (*sinograms.shape[:-2], sinograms.shape[-1]):
        broadcasts = all(
            own in (1, full) for own, full in zip(tensor.shape, sinograms.shape[1:], strict=True)
        )
        if prefers_flat or not broadcasts:
            return tensor.unsqueeze(-2)
    try:
        torch.broadcast_to(tensor, sinograms.shape)
    except RuntimeError:
        raise InputError(
            f"{name} has shape {tuple(tensor.shape)}; give one value per channel or pixel, or a shape that "
            f"broadcasts to the sinograms' {tuple(sinograms.shape)}."
        ) from None
    return tensor[(None,) * (sinograms.ndim - tensor.ndim)]
