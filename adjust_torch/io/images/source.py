"""`open_images`: from a user's files to bins on a grid."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.geometry import ImageGrid
from adjust_torch.io.arrays import ALL, load
from adjust_torch.io.files import existing_path
from adjust_torch.io.images.gather import AXES, gather_images, named_axes
from adjust_torch.io.images.stored import Stored, is_nifti, stored_images
from adjust_torch.io.limits import check_lengths, require_memory
from adjust_torch.io.recording import Recording, vector
from adjust_torch.io.scan import Scan
from adjust_torch.io.scan.channels import select_channels
from adjust_torch.io.scan.options import DataOptions, GeometryOptions, index_range, make_options, numbers
from adjust_torch.io.spectra import read_energies
from adjust_torch.io.volumes import nifti_on_grid
from adjust_torch.physics.image_units import ImageUnit, image_unit
from adjust_torch.preprocessing.images.matching import Matching, sample_of
from adjust_torch.preprocessing.images.missing import Gap, Values
from adjust_torch.preprocessing.plausibility import Look, look_of

_USED = """domain dataset axes unit slices mask energies energy_grid bin_edges channels energy_range align
pixel_size"""
# They say how the scan was taken, which no longer matters. Any other option would change the values.
_IDLE = "angles angle_range angle_unit beam detector_spacing source_origin origin_detector source_detector"
# The last bin may attenuate this many times as much as the first before their order is doubted.
_RISING = 1.05


@dataclass(frozen=True, kw_only=True)
class Images(Scan):
    """A `Scan` whose `sinograms` are (C, *geometry.shape) images in the files' unit, with their bins matched.

    Attributes:
        unit: of those values.
        pixel_sizes: mm; None if the geometry's are only assumed.
        gaps: the parts of the object that some bins lack.
    """

    unit: ImageUnit
    pixel_sizes: tuple[float, ...] | None
    gaps: tuple[Gap, ...] = ()


class ImageSource:
    """Images on disk, made by `open_images`. It holds no bulk data.

    Attributes:
        shape: (C, [slices,] rows, cols).
        energies: (C,) keV, or None.
    """

    def __init__(self, path: Any, axes: Any, options: DataOptions, geometry: GeometryOptions) -> None:
        name = ", ".join(map(str, path)) if isinstance(path, list | tuple) else str(path)
        ignored = _idle_options(options, "data") + _idle_options(geometry, "geometry")
        stored = gather_images(path, options.dataset)
        self._recording = recording = stored.recording
        self._mask, self._unit = options.mask, stored.unit if options.unit is None else options.unit
        self._align = options.align
        count = _set_energies(recording, options)
        self._axes, notes = named_axes(stored, axes, count, name)
        sides = {"slices": 1} | dict(zip(self._axes, recording.data.shape, strict=True))
        check_lengths({"channels": sides["channels"]}, name)
        self._channels, channel_notes = select_channels(sides["channels"], recording, options)
        self._slices = index_range(options.slices, "data.slices", sides["slices"])
        self._whole = tuple(sides[axis] for axis in AXES)
        sizes = stored.pixel_sizes if geometry.pixel_size is None else geometry.pixel_size
        if sizes is not None:
            listed = numbers(sizes, "geometry.pixel_size").tolist()
            sizes = tuple([listed[0]] * (3 - len(listed)) + listed)[-3:]
        affine = stored.affine
        if affine is not None and not _is_as_stored(stored, self._axes, sizes):
            affine = None
            notes.append("Dropped the files' place in the patient, for data.axes or geometry.pixel_size.")
        self._grid = ImageGrid(self._whole[1:], sizes or 1.0, affine=affine, study=stored.study)
        self.geometry = self.stated_geometry = self._grid.with_slices(self._slices)
        self._pixel_sizes = sizes and self.geometry.pixel_sizes
        self.shape, self.energies = (len(self._channels), *self.geometry.shape), self._channels.energies
        self._notes = [
            f"Read {name} as images ({recording.description}).",
            *recording.notes,
            *notes,
            *channel_notes,
        ]
        self._notes += ["Assumed pixels of 1 mm (geometry.pixel_size)."] * (sizes is None)
        self._notes += [f"Ignored {', '.join(ignored)}, which only projections need."] * bool(ignored)
        if self.energies is not None and options.energies is options.energy_grid is options.bin_edges is None:
            self._notes.append(
                f"Took the energies {np.array2string(self.energies, threshold=12)} keV from the files."
            )

    def read(self, slices: slice = ALL) -> Images:
        """All of the images, or a run of their slices, which then are as they would be among all."""
        chosen, channels = self._slices[slices], len(self._channels)
        require_memory(
            14 * channels * len(chosen) * math.prod(self.shape[-2:]),
            "Reading the images",
            "Choose some slices with data.slices=[start,stop].",
        )
        unit, matching = self._examined
        values, bad, gaps = matching.corrected(self._stored, chosen, self._whole[1])
        geometry = self._grid.with_slices(chosen)
        return Images(
            sinograms=torch.from_numpy(values.reshape(-1, *geometry.shape)),
            geometry=geometry,
            photons=None,
            mask=torch.from_numpy(bad.reshape(-1, *geometry.shape)) if bad.any() else None,
            channels=self._channels,
            shares=np.ones((channels, 1)),
            tubes=[],
            notes=self._notes
            + unit.notes
            + matching.notes
            + [f"Masked {bad.sum():,} values ({bad.mean():.2%})."] * bool(bad.any()),
            warnings=self._recording.warnings
            + matching.warnings
            + _sinogram_warnings(values[:, len(chosen) // 2].mean(0))
            + ([] if unit.is_hounsfield else self._order_warnings(values)),
            unit=unit,
            pixel_sizes=self._pixel_sizes and geometry.pixel_sizes,
            gaps=tuple(gaps),
        )

    @cached_property
    def _examined(self) -> tuple[ImageUnit, Matching]:
        """From a sample of the chosen slices."""
        first = self._slices.start
        sample = sample_of(
            lambda run: self._stored(slice(first + run.start, first + run.stop)),
            (len(self._channels), len(self._slices), *self.shape[-2:]),
        )
        unit = image_unit(self._unit, sample, self._pixel_sizes)
        return unit, Matching.of(sample, unit.zero, self._align)

    def _stored(self, slices: slice) -> Values:
        """(C, slices, rows, columns) of the file, with NaN where they are masked."""
        index = {"channels": slice(self._channels.kept.start, self._channels.kept.stop), "slices": slices}
        stored = np.asarray(self._recording.data[tuple(index.get(axis, ALL) for axis in self._axes)])
        order = [self._axes.index(axis) for axis in AXES if axis in self._axes]
        values = np.array(stored.transpose(order), np.float32, order="C")
        values = values.reshape(len(self._channels), -1, *self.shape[-2:])
        np.copyto(values, np.nan, where=self._masked[index["channels"], slices])
        return values

    @cached_property
    def _masked(self) -> NDArray[np.bool_]:
        """Shaped like the whole file's (channels, slices, rows, columns)."""
        mask, arrays = self._recording.mask, self._recording.arrays
        if isinstance(self._mask, str) and self._mask.strip("/") in arrays:
            mask = arrays[self._mask.strip("/")]
        elif isinstance(self._mask, str | Path):
            file = existing_path(self._mask)
            mask = nifti_on_grid(file, self._grid) if is_nifti(file) else None
            if mask is None:
                mask = stored_images(file, file.stem if file.suffix == ".npy" else None).recording.data
        elif self._mask is not None:
            mask = np.asarray(self._mask)
        values = np.zeros((), bool) if mask is None else load(mask) != 0
        if values.shape == self._recording.data.shape:
            order = [self._axes.index(axis) for axis in AXES if axis in self._axes]
            return values.transpose(order).reshape(self._whole)
        if values.shape not in ((), self._whole[2:], self._whole[1:]):
            raise InputError(
                f"data.mask has shape {values.shape}, but must have that of a slice {self._whole[2:]}, of "
                "the volume, or of all the images."
            )
        return np.broadcast_to(values, self._whole)

    def _order_warnings(self, values: NDArray[np.float32]) -> list[str]:
        """Attenuation falls with energy, but for the edges of what is seldom most of an object."""
        first, last = (0, -1) if self.energies is None else (self.energies.argmin(), self.energies.argmax())
        low, high = values[first].ravel(), values[last].ravel()
        inside = low + high > (low + high).mean()
        if not inside.any() or np.median(high[inside] - _RISING * low[inside]) <= 0:
            return []
        return [
            "Most of the object attenuates more in the highest bin than in the lowest. Unless it has an edge "
            "between them, the bins are in the wrong order: list the files, or give data.energies in their "
            "order."
        ]


def open_images(path: Any, *, geometry: Mapping[str, Any] | None = None, **options: Any) -> ImageSource:
    """Learn the shape and meaning of reconstructed bins without reading their bulk.

    Args:
        path: a file, a folder or a pattern; or a list with one of these for each bin.
        geometry: may hold `pixel_size` in mm, which overrides the files'.
        options: `unit`, `axes`, `slices`, `mask`, `dataset`, `energies`, `energy_grid`, `bin_edges`,
            `channels`, `energy_range` and `align`, as the keys of the group `data`.
    """
    axes = options.pop("axes", None)
    return ImageSource(
        path, axes, make_options(DataOptions, options), make_options(GeometryOptions, geometry or {})
    )


def _is_as_stored(stored: Stored, axes: tuple[str, ...], sizes: Any) -> bool:
    """Whether the user has left the axes in space, and their sizes, as the files have them."""
    count = len(axes) - 1
    own: Any = stored.pixel_sizes
    count -= count == 3 and stored.recording.data.shape[axes.index("slices")] == 1
    return axes[-count:] == AXES[-count:] and np.allclose(sizes[-count:], own[-count:], rtol=1e-3)


def _sinogram_warnings(plane: NDArray[np.float32]) -> list[str]:
    """Each line of a sinogram has the same sum. So has that of an upright bar, but it does not swing."""
    shadow = plane - np.quantile(plane, 0.03)
    for lines in (shadow, shadow.T):
        sums = lines.sum(1)
        if min(plane.shape) < 16 or not sums.min() > 0.9 * sums.max() or look_of(lines) is not Look.SINOGRAM:
            continue
        if np.ptp(lines @ np.arange(lines.shape[1]) / sums) > 0.02 * lines.shape[1]:
            return [
                "These look like sinograms: every line has the same sum. If they are projections, leave out "
                "data.domain=images."
            ]
    return []


def _idle_options(options: DataOptions | GeometryOptions, group: str) -> list[str]:
    others = [field for field in fields(options) if field.name not in _USED.split()]
    own, defaults = vars(options), vars(type(options)())
    given = [field.name for field in others if not np.array_equal(own[field.name], defaults[field.name])]
    for name in set(given) - set(_IDLE.split()):
        hint = " Choose slices with data.slices." if name == "rows" else ""
        raise InputError(f"{group}.{name} applies to projections, not to images; leave it out.{hint}")
    return [f"{group}.{name}" for name in given]


def _set_energies(recording: Recording, options: DataOptions) -> int | None:
    """Put the user's energies in place of the files', and count the channels that either imply."""
    if any(value is not None for value in (options.energies, options.energy_grid, options.bin_edges)):
        recording.energies = recording.bin_edges = None
    for role in ("energies", "bin_edges"):
        value = getattr(options, role)
        if isinstance(value, str) and value.strip("/") in recording.arrays:
            setattr(recording, role, vector(recording.arrays[value.strip("/")]))
        elif isinstance(value, str | Path):
            setattr(recording, role, read_energies(value))
        elif value is not None:
            setattr(recording, role, numbers(value, f"data.{role}"))
    if recording.bin_edges is not None:
        return len(recording.bin_edges) - 1
    return None if recording.energies is None else len(recording.energies)
