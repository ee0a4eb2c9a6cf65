"""Counts as they were recorded, for exposures that are no scan, such as those of calibration slabs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import ALL, Array
from adjust_torch.io.scan.attenuation import interpret
from adjust_torch.io.scan.axes import labelled_data
from adjust_torch.io.scan.channels import Channels
from adjust_torch.io.scan.gather import Paths, gather, name_of
from adjust_torch.io.scan.options import DataOptions, index_range, make_options


@dataclass(frozen=True)
class Counts:
    """Dark-corrected counts of S exposures. A single detector row has no axis of its own.

    Attributes:
        counts: (C, S, [rows,] detectors); zero where masked.
        flat: (C, [rows,] detectors); zero where it is not finite.
        mask: like `counts`, True where `data.mask` says so or a value is not finite; None if nowhere.
        channels: how the C channels derive from the file's, with their energies and edges.
        rows, rows_in_file: the detector rows that were read, and how many the file has.
        geometry: the fields of `GeometryOptions` that the file states.
        arrays: the file's numeric arrays by name, for `io.arrays.load`.
        notes, warnings: as in `Scan`.
    """

    counts: NDArray[np.float32]
    flat: NDArray[np.float32]
    mask: NDArray[np.bool_] | None
    channels: Channels
    rows: range
    rows_in_file: int
    geometry: Mapping[str, Any]
    arrays: Mapping[str, Array]
    notes: list[str]
    warnings: list[str]


def read_counts(path: Paths, **options: Any) -> Counts:
    """Read exposures in any format of a scan, with `views` naming their axis. Nothing is corrected.

    Args:
        options: fields of `DataOptions`. Those on angles, flux, rings and faint rays have no effect.
    """
    chosen, name = make_options(DataOptions, options), name_of(path)
    recording = gather(path, chosen)
    recording.angles = None
    if recording.others:
        raise InputError(
            f"The files of {name} differ in their shape or geometry, which exposures must share."
        )
    if recording.flat is None or recording.is_flat_nominal:
        raise InputError(
            f"{name} has no flat field, but counts and a flat field are needed here. Give data.flat."
        )
    data, axis_notes = labelled_data(recording, chosen.axes, name, is_scan=False)
    exposures, channels, notes = interpret(recording, data, chosen, name)
    rows = index_range(chosen.rows, "data.rows", data.shape[1])
    with np.errstate(invalid="ignore"):
        counts, faults, flat = exposures.readings(slice(rows.start, rows.stop), ALL)
    if flat is None:
        raise InputError(f"{name} holds {exposures.signal}, but counts and a flat field are needed here.")
    mask = (faults != 0) | ~np.isfinite(counts) | ~np.isfinite(flat)
    counts[mask] = 0
    flat = np.broadcast_to(np.where(np.isfinite(flat), flat, 0), counts[:, :, :1].shape)

    def by_exposure(values: NDArray) -> NDArray:
        return np.ascontiguousarray(values[:, 0] if len(rows) == 1 else values.swapaxes(1, 2))

    return Counts(
        counts=by_exposure(counts),
        flat=by_exposure(flat)[:, 0].copy(),
        mask=by_exposure(mask) if mask.any() else None,
        channels=channels,
        rows=rows,
        rows_in_file=data.shape[1],
        geometry=recording.geometry,
        arrays=recording.arrays,
        notes=[f"Read {name} ({recording.description}).", *recording.notes, *axis_notes, *notes],
        warnings=recording.warnings,
    )
