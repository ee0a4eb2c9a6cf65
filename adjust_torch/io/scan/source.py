"""`open_scan` and `read_scan`: from a user's files to sinograms with their geometry."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.io.arrays import ALL
from adjust_torch.io.recording import Recording
from adjust_torch.io.scan.angles import repeats_first_view, to_radians
from adjust_torch.io.scan.attenuation import Block, interpret, signal_warnings
from adjust_torch.io.scan.axes import labelled_data
from adjust_torch.io.scan.channels import Channels
from adjust_torch.io.scan.defects import describe_faults, filled, pixel_faults, ring_offsets
from adjust_torch.io.scan.gather import Paths, gather, name_of
from adjust_torch.io.scan.geometry import aligned, build_geometry, merged_options, with_rows
from adjust_torch.io.scan.options import DataOptions, index_range, make_options, numbers

# Faulty pixels are told from about this many views, the same ones whichever views are asked for.
_JUDGED_VIEWS = 64
_WORRYING_MASKED_SHARE = 0.2


@dataclass(frozen=True)
class Scan:
    """A scan, ready for `reconstruct(scan.sinograms, ..., photons=scan.photons, mask=scan.mask)`.

    Attributes:
        sinograms: (C, *geometry.sinogram_shape) float32 log attenuation; zero where masked.
        photons: open-beam counts that broadcast to the sinograms, if the detector counts photons.
        mask: like the sinograms, True where a measurement is bad; None if none is.
        channels: how the C channels derive from the file's.
        shares: (C, channels.rebin) share of each merged channel in its channel's open beam.
        tubes: each channel's anode, kvp and filters, if the file has them.
        notes: what was read, assumed and corrected, a sentence each.
        warnings: reasons to doubt that it was read rightly.
    """

    sinograms: Tensor
    geometry: Geometry
    photons: Tensor | None
    mask: Tensor | None
    channels: Channels
    shares: NDArray[np.float64]
    tubes: list[dict[str, Any]]
    notes: list[str]
    warnings: list[str]

    @property
    def energies(self) -> NDArray[np.float64] | None:
        """(C,) keV, if known."""
        return self.channels.energies

    def filled(self) -> Tensor:
        """The sinograms with masked values interpolated, for methods that take no mask."""
        if self.mask is None:
            return self.sinograms
        return torch.from_numpy(filled(self.sinograms.numpy(), self.mask.numpy()))


class ScanSource:
    """A scan on disk, made by `open_scan`. It holds no open file and no bulk data, unless its format must.

    Attributes:
        shape: (C, *sinogram_shape) of the whole scan.
        energies: (C,) keV, or None.
        stated_geometry: `geometry` before the data has been asked for its centre of rotation.
    """

    def __init__(self, path: Paths, options: DataOptions, geometry: Mapping[str, Any]) -> None:
        name = name_of(path)
        if options.domain != "projections":
            raise InputError(f"A scan holds projections, but {name} is given as data.domain=images.")
        if options.unit is not None or options.slices is not None:
            raise InputError(
                "data.unit and data.slices describe images; set data.domain=images, or for a scan data.rows."
            )
        recording = gather(path, options)
        self._notes = [f"Read {name} ({recording.description}).", *recording.notes]
        self._warnings = list(recording.warnings)
        data, axis_notes = labelled_data(recording, options.axes, name)
        self._measurements, notes = interpret(recording, data, options, name)
        self._notes += axis_notes + notes
        _, all_rows, views, detectors = self._measurements.data.shape
        self._rows = index_range(options.rows, "data.rows", all_rows)
        self._geometry_options = merged_options(recording.geometry, geometry)
        angles = self._angles(recording, options, views, name)
        self.stated_geometry, notes = build_geometry(
            self._geometry_options, angles, self._rows, all_rows, detectors
        )
        self._notes += notes

        channels = self._measurements.channels
        self.shape = (len(channels), *self.stated_geometry.sinogram_shape)
        self.energies = channels.energies
        self._rings = options.rings
        has_all_tubes = len(recording.tubes) == channels.in_file
        self._tubes = recording.tubes[channels.kept.start : channels.kept.stop] if has_all_tubes else []
        self._counts_photons = options.photon_counting
        if options.photon_counting is None:
            is_spectral = channels.in_file > 1 and not recording.file_per_channel
            self._counts_photons = is_spectral or self._measurements.signal != "counts"
            if is_spectral and self._measurements.signal == "counts":
                self._notes.append(
                    "Assumed that the counts are photons, for their noise (data.photon_counting)."
                )

    @property
    def geometry(self) -> Geometry:
        """The whole scan's geometry. The first use reads one detector row, to check the rotation axis."""
        return self._checked[0]

    @property
    def central_row(self) -> int:
        """The detector row nearest to the plane in which the source moves."""
        geometry = self.stated_geometry
        return int(np.abs(geometry.detector_positions(0)).argmin()) if geometry.ndim == 3 else 0

    def read(self, rows: slice = ALL, views: slice = ALL) -> Scan:
        """A run of detector rows and any rising slice of views: the values that the whole scan has there.

        Besides its own views a share reads about 64 others, or with `rings` all, to judge the pixels.
        """
        chosen_rows, chosen_views = range(len(self._rows))[rows], range(self.shape[-2])[views]
        if not chosen_rows or not chosen_views or chosen_rows.step != 1 or chosen_views.step < 1:
            raise InputError(
                f"rows={rows} and views={views} must be rising and not empty, and rows have no step."
            )
        geometry, notes, warnings = self._checked
        notes, warnings = self._notes + notes, self._warnings + warnings
        attenuation, faults, open_beam = self._corrected(chosen_rows, chosen_views)
        mask = faults != 0
        if mask.all() and mask.size == np.prod(self.shape):
            raise InputError(
                f"{describe_faults(faults)} Nothing is left; check data.signal, data.flat and data.dark."
            )
        if mask.any():
            (warnings if mask.mean() > _WORRYING_MASKED_SHARE else notes).append(describe_faults(faults))

        def tensor(values: NDArray) -> Tensor:
            return torch.from_numpy(values[:, 0] if geometry.ndim == 2 else values)

        photons = None
        if open_beam is not None and self._counts_photons:
            photons = tensor(np.where(np.isfinite(open_beam) & (open_beam > 0), open_beam, np.float32(1)))
        return Scan(
            sinograms=tensor(attenuation),
            geometry=with_rows(geometry, chosen_rows).subset(views),
            photons=photons,
            mask=tensor(mask) if mask.any() else None,
            channels=self._measurements.channels,
            shares=self._shares,
            tubes=self._tubes,
            notes=notes + ["Suppressed rings."] * self._rings,
            warnings=warnings,
        )

    def _angles(
        self, recording: Recording, options: DataOptions, views: int, name: str
    ) -> NDArray[np.float64]:
        if options.angle_range is not None:
            first, end = numbers(options.angle_range, "data.angle_range")
            angles = np.deg2rad(np.linspace(first, end, views, endpoint=False))
        elif recording.angles is None:
            raise InputError(
                " ".join([*recording.warnings, f"{name} gives no angles."])
                + " Set data.angles to a file, or data.angle_range=[0,180] or [0,360] in degrees."
            )
        elif len(recording.angles) != views:
            raise InputError(
                f"{name} has {views} views but {len(recording.angles)} angles. Check data.angles and axes."
            )
        else:
            angles, notes, warnings = to_radians(recording.angles, recording.angle_unit, options.angle_unit)
            self._notes += notes
            self._warnings += warnings
        if repeats_first_view(angles):
            angles = angles[:-1]
            self._notes.append("Dropped the last view, which repeats the first a whole turn later.")
        elif len(angles) > 2 and np.isclose(abs(angles[-1] - angles[0]), np.pi):
            self._notes.append("Kept the last view, which faces the first from half a turn later.")
        if options.reverse:
            angles = angles.min() + angles.max() - angles
            self._notes.append("Reversed the sense of rotation.")
        return angles

    def _corrected(self, rows: range, views: range) -> Block:
        file_rows = slice(self._rows[rows[0]], self._rows[rows[-1]] + 1)
        block = self._measurements.read(file_rows, slice(views.start, views.stop, views.step))
        total = self.shape[-2]
        judged = slice(0, total, 1 if self._rings else max(1, total // _JUDGED_VIEWS))
        if len(views) == total:
            sample, sample_faults = block.attenuation[:, :, judged], block.faults[:, :, judged]
        else:
            sample, sample_faults, _ = self._measurements.read(file_rows, judged)
        pixels = pixel_faults(sample, sample_faults, is_physical=self._measurements.signal != "attenuation")
        if self._rings:
            block.attenuation[...] -= ring_offsets(sample, (sample_faults == 0) & (pixels == 0))
        np.copyto(block.faults, pixels, where=pixels != 0)
        block.attenuation[block.faults != 0] = 0
        return block

    @cached_property
    def _checked(self) -> tuple[Geometry, list[str], list[str]]:
        """The geometry, notes and warnings that come of looking at the central row."""
        attenuation, faults, _ = self._corrected(
            range(self.central_row, self.central_row + 1), range(self.shape[-2])
        )
        sinogram = np.mean([filled(*pair)[0] for pair in zip(attenuation, faults != 0, strict=True)], axis=0)
        geometry, notes, warnings = aligned(self.stated_geometry, self._geometry_options, sinogram)
        warnings += signal_warnings(self._measurements)
        # Nothing else makes the last view so much more like the first than its own neighbour is.
        if len(sinogram) > 2:
            to_first, to_previous = (np.abs(sinogram[-1] - sinogram[view]).mean() for view in (0, -2))
            if to_first < 0.5 * to_previous and to_previous > 1e-3 * np.abs(sinogram).mean():
                warnings.append(
                    "The last view looks like the first, but its angle differs. Check the last angle."
                )
        return geometry, notes, warnings

    @cached_property
    def _shares(self) -> NDArray[np.float64]:
        channels = self._measurements.channels
        levels = np.ones(len(channels.kept))
        if self._measurements.signal == "counts" and channels.rebin > 1:
            row = self._rows[self.central_row]
            open_beam = np.nan_to_num(self._measurements.open_beam(slice(row, row + 1)))
            levels = np.median(open_beam.reshape(len(levels), -1), axis=1).clip(1e-12)
        grouped = levels.reshape(-1, channels.rebin)
        return grouped / grouped.sum(1, keepdims=True)


def open_scan(path: Paths, *, geometry: Mapping[str, Any] | None = None, **options: Any) -> ScanSource:
    """Learn a scan's shape and meaning without reading its bulk.

    Args:
        path: a file, a folder, a pattern such as "bin_*.npy", or a list with one file per channel.
        geometry: fields of `GeometryOptions`; they override the file's.
        options: fields of `DataOptions`.
    """
    return ScanSource(path, make_options(DataOptions, options), geometry or {})


def read_scan(path: Paths, *, geometry: Mapping[str, Any] | None = None, **options: Any) -> Scan:
    """The whole scan in memory. See `open_scan` for the arguments."""
    return open_scan(path, geometry=geometry, **options).read()
