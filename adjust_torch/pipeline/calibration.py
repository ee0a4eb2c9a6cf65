"""From the files of calibration slabs to a calibrated scanner."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from adjust_torch.devices import free_bytes, resolve_device
from adjust_torch.errors import InputError
from adjust_torch.io.arrays import load
from adjust_torch.io.scan import read_counts
from adjust_torch.io.scan.geometry import build_geometry, merged_options
from adjust_torch.io.slabs import read_slab_table, stored_slabs
from adjust_torch.physics.scanner.calibration import SlabCalibration, calibrate
from adjust_torch.pipeline.scanners import described_scanner, on_channels
from adjust_torch.pipeline.settings import SpectralSettings
from adjust_torch.tensors import as_float_tensor


def calibrate_from_files(
    path: Any,
    settings: SpectralSettings,
    slabs: Any = None,
    frames: float | None = None,
    geometry: Mapping[str, Any] | None = None,
    *,
    device: Any = "cpu",
    progress: Callable[[int, int], object] | None = None,
    **options: Any,
) -> tuple[SlabCalibration, list[str]]:
    """The fit, and notes on what was read and assumed.

    Args:
        path, geometry, options: as for `open_scan`; the slabs take the place of the views.
        slabs: the path of a table of thicknesses, or a list as for `Scanner.calibrated`. None takes the
            arrays `materials`, `densities` and `thicknesses` beside the counts.
        frames: how many each exposure is the mean of. None takes the array `frames`, or else 1.
        device: fits the pixels, if the counts fit into its memory.
        progress: as for `Scanner.calibrated`.
    """
    read = read_counts(path, **options)
    notes = list(read.notes)
    if not isinstance(slabs, list | tuple):
        slabs = stored_slabs(path) if slabs is None else read_slab_table(str(slabs))
    if slabs is None:
        raise InputError(
            "The file does not say what the slabs are made of. Add slabs=table.csv, with a row for each slab "
            "and a column of mm for each material."
        )
    if len(slabs) != read.counts.shape[1]:
        raise InputError(
            f"{len(slabs)} slabs are listed, but there are counts of {read.counts.shape[1]}. List each "
            "exposure once, in order, or check data.axes."
        )
    if frames is None:
        frames = float(load(read.arrays["frames"]).min()) if "frames" in read.arrays else 1.0
        notes.append(f"Took each count for the mean of {frames:g} frames, for its noise (frames).")

    stated = merged_options(read.geometry, geometry or {})
    beam = build_geometry(stated, np.zeros(1), read.rows, read.rows_in_file, read.counts.shape[-1])[0]
    if beam.beam == "parallel":
        notes.append("Assumed that all rays cross the slabs squarely; for a fan or cone, give its distances.")
    scanner = on_channels(described_scanner(settings, read.channels), read.channels)
    counts, device = as_float_tensor(read.counts, "counts"), resolve_device(device)
    if (free_bytes(device) or math.inf) > 2 * counts.nbytes:
        counts = counts.to(device)
    fit = calibrate(
        scanner,
        counts,
        slabs,
        flat=read.flat,
        geometry=beam,
        frames=frames,
        mask=read.mask,
        progress=progress,
    )
    return replace(fit, warnings=[*read.warnings, *fit.warnings]), [*notes, *fit.notes]
