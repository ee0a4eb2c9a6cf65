"""`open_scan` and `read_scan`: from a user's files to sinograms with their geometry."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.geometry.detector import central_row, with_rows
from adjust_torch.geometry.merging import merge_views
from adjust_torch.io.arrays import ALL
from adjust_torch.io.limits import require_memory
from adjust_torch.io.scan.channels import Channels
from adjust_torch.io.scan.gather import Paths, gather, name_of
from adjust_torch.io.scan.options import DataOptions, make_options
from adjust_torch.io.scan.runs import describe_runs
from adjust_torch.preprocessing.channels import ExaminedScan, examine_channels
from adjust_torch.preprocessing.faults import Fault, count_zeros, describe_faults, filled
from adjust_torch.preprocessing.observations import Observations

_WORRYING_MASKED_SHARE = 0.2
# At the peak of a read: the file's value, its attenuation, its fault, and their comparisons.
_BYTES_PER_VALUE = 12


@dataclass(frozen=True)
class Scan:
    """A scan, ready for `reconstruct(scan.sinograms, ..., photons=scan.photons, mask=scan.mask)`.

    Attributes:
        sinograms: (C, *geometry.sinogram_shape) float32 log attenuation; zero where masked.
        photons: open-beam counts that broadcast to the sinograms, if the detector counts photons.
        mask: like the sinograms, True where a measurement is bad or the view is another channel's; or None.
        channels: how the C channels derive from the file's.
        shares: (C, channels.rebin) share of each merged channel in its channel's open beam.
        tubes: each channel's anode, kvp and filters, if the file has them.
        notes: what was read, assumed and corrected, a sentence each.
        warnings: reasons to doubt that it was read rightly.
        suspects: slight flaws that remain, which may be the cause if maps do not fit the scan.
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
    suspects: list[str] = field(default_factory=list, kw_only=True)

    @property
    def energies(self) -> NDArray[np.float64] | None:
        """(C,) keV, if known."""
        return self.channels.energies

    def filled(self) -> Tensor:
        """The sinograms with masked values interpolated, for methods that take no mask."""
        if self.mask is None:
            return self.sinograms
        # Channels with views of their own hold those apart from the views at neighbouring angles.
        order = np.argsort(self.geometry.angles % (2 * np.pi), kind="stable")
        order = order if self.geometry.views_per_voxel == self.geometry.views else np.sort(order)
        values, is_bad = self.sinograms.numpy()[..., order, :], self.mask.numpy()[..., order, :]
        # Along the detector; a line that is bad throughout comes from other views, or else from other rows.
        for axis in range(values.ndim - 1, 0, -1):
            if is_bad.any():
                is_bad = np.broadcast_to(is_bad, values.shape)
                values = filled(values.swapaxes(axis, -1), is_bad.swapaxes(axis, -1)).swapaxes(axis, -1)
                is_bad = np.asarray(is_bad.all(axis, keepdims=True))
        return torch.from_numpy(np.ascontiguousarray(values[..., np.argsort(order), :]))


class ScanSource:
    """A scan on disk, made by `open_scan`. It holds no open file and no bulk data, unless its format must.

    Attributes:
        energies: (C,) keV, or None.
        rows, rows_in_file: the detector rows that are read, and how many the file has.
        stated_geometry: `geometry` before the data has told the rotation axis and the object's width.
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
        self._statements, whole = describe_runs(recording, name, options, geometry)
        self._whole, first, channels = whole, self._statements[0], whole.channels
        self.stated_geometry = merge_views([one.geometry for one in self._statements]).geometry
        self.rows, self.rows_in_file = first.rows, first.exposures.data.shape[1]
        self.energies = channels.energies
        has_all_tubes = len(recording.tubes) == channels.in_file
        self._tubes = recording.tubes[channels.kept.start : channels.kept.stop] if has_all_tubes else []

    @property
    def shape(self) -> tuple[int, ...]:
        """(C, *sinogram_shape) of the whole scan. Once examined, it has more views if the object moved."""
        geometry = self.geometry if self._is_examined else self.stated_geometry
        return (len(self._whole.channels), *geometry.sinogram_shape)

    @property
    def geometry(self) -> Geometry:
        """The whole scan's geometry. The first use reads a few detector rows, to examine the scan."""
        return self._examination.layout.geometry

    @property
    def central_row(self) -> int:
        """The detector row nearest to the plane in which the source moves."""
        return central_row(self.stated_geometry)

    @property
    def clearest_row(self) -> int:
        """`central_row`, unless that lies in a gap or misses the object."""
        return self._examination.runs[0].clearest_row

    def keeping_scatter(self) -> "ScanSource":
        """The scan for a model that fits scatter: air that is steadily a little too bright is left so."""
        twin = copy(self)
        vars(twin).pop("_examination", None)
        twin._statements = [replace(one, is_scatter_modelled=True) for one in self._statements]
        return twin

    def read(self, rows: slice = ALL, views: slice = ALL) -> Scan:
        """A run of detector rows and any rising slice of views: the values that the whole scan has there.

        Besides its own views a share reads about 64 others, or all if the pixels drift, to judge the pixels.
        """
        self._require_memory(*self._chosen(rows, views))
        geometry, found = (
            self.geometry,
            Observations.joined([self._whole.observations, self._examination.observations]),
        )
        chosen_rows, chosen_views = self._chosen(rows, views)  # The examination may have added views.
        self._require_memory(chosen_rows, chosen_views)
        attenuation, faults, open_beam = self._examination.read(
            slice(self.rows[chosen_rows[0]], self.rows[chosen_rows[-1]] + 1),
            slice(chosen_views.start, chosen_views.stop, chosen_views.step),
        )
        if open_beam is not None and self._whole.counts_photons:
            count_zeros(attenuation, faults, open_beam)
        mask = faults != 0
        if mask.all() and mask.size == np.prod(self.shape):
            raise InputError(
                f"{describe_faults(faults)} Nothing is left; check data.signal, data.flat and data.dark."
            )
        absent = np.count_nonzero(faults == Fault.ABSENT)
        if bad := np.count_nonzero(mask) - absent:
            empty = [self.rows[chosen_rows[row]] for row in np.flatnonzero(mask.all((0, 2, 3)))]
            gap = (
                f" No measurement is left in {len(empty)} of the rows, from row {empty[0]} on."
                if empty
                else ""
            )
            is_worrying = bad > _WORRYING_MASKED_SHARE * (mask.size - absent)
            (found.warnings if is_worrying else found.notes).append(describe_faults(faults) + gap)

        def tensor(values: NDArray) -> Tensor:
            return torch.from_numpy(values[:, 0] if geometry.ndim == 2 else values)

        return Scan(
            sinograms=tensor(attenuation),
            geometry=with_rows(geometry, chosen_rows).subset(views),
            photons=tensor(np.array(open_beam))
            if open_beam is not None and self._whole.counts_photons
            else None,
            mask=tensor(mask) if mask.any() else None,
            channels=self._whole.channels,
            shares=self._shares,
            tubes=self._tubes,
            notes=found.notes + ["Suppressed rings."] * self._statements[0].rings,
            warnings=found.warnings,
            suspects=found.suspects,
        )

    def _chosen(self, rows: slice, views: slice) -> tuple[range, range]:
        chosen_rows, chosen_views = range(len(self.rows))[rows], range(self.shape[-2])[views]
        if (
            not chosen_rows
            or chosen_rows.step != 1
            or chosen_views.step < 1
            or (self._is_examined and not chosen_views)
        ):
            raise InputError(
                f"rows={rows} and views={views} must be rising and not empty, and rows have no step."
            )
        return chosen_rows, chosen_views

    def _require_memory(self, rows: range, views: range) -> None:
        require_memory(
            _BYTES_PER_VALUE * self.shape[0] * len(rows) * len(views) * self.shape[-1],
            f"Reading {len(rows)} rows and {len(views)} views of {self._statements[0].name} at once",
            "Keep fewer rows or channels (data.rows, data.channels, data.rebin).",
        )

    @property
    def _is_examined(self) -> bool:
        return "_examination" in vars(self)

    @cached_property
    def _examination(self) -> ExaminedScan:
        require_memory(
            2 * _BYTES_PER_VALUE * self.shape[0] * self.shape[-2] * self.shape[-1],
            f"Examining one detector row of {self._statements[0].name}",
            "Keep fewer channels (data.channels, data.energy_range).",
        )
        return examine_channels(self._statements)

    @cached_property
    def _shares(self) -> NDArray[np.float64]:
        channels, row = self._whole.channels, self.rows[self.clearest_row]
        levels = np.ones(len(channels.kept))
        if self._statements[0].exposures.signal == "counts" and channels.rebin > 1:
            beams = [np.nan_to_num(one.exposures.open_beam(slice(row, row + 1))) for one in self._statements]
            levels = np.hstack([np.median(beam, (1, 2, 3)) for beam in beams]).clip(1e-12)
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
