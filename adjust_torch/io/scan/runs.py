"""Runs of channels whose files or settings give each a geometry of its own."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from adjust_torch.errors import InputError
from adjust_torch.io.recording import Recording
from adjust_torch.io.scan.options import DataOptions
from adjust_torch.io.scan.statement import Description, describe
from adjust_torch.preprocessing.observations import Observations
from adjust_torch.preprocessing.statement import Statement

# How deeply one channel's value of each key of the geometry is nested.
_DEPTHS = {"detector_spacing": 1, "vectors": 2} | dict.fromkeys(
    (
        "source_origin",
        "source_detector",
        "origin_detector",
        "centre",
        "detector_offset",
        "centre_row",
        "tilt",
    ),
    0,
)


def describe_runs(
    recording: Recording, name: str, options: DataOptions, geometry: Mapping[str, Any]
) -> tuple[list[Statement], Description]:
    """The statements of the runs, all with the same voxels, and what holds for the whole scan."""
    lists = {"data.angles": recording.channel_angles}
    lists["data.angle_range"] = _listed(options.angle_range, 1)
    for key, depth in _DEPTHS.items():
        lists[f"geometry.{key}"] = _listed(geometry.get(key), depth)
        lists[f"the file's {key}"] = _listed(recording.geometry.get(key), depth)
    lists = {key: values for key, values in lists.items() if values}

    def described(channel: int) -> Description:
        own = {key: values[channel] for key, values in lists.items()}

        def chosen(prefix: str, values: Mapping[str, Any]) -> dict[str, Any]:
            return {key: own.get(prefix + key, value) for key, value in values.items()}

        files = recording.others.get(max((k for k in recording.others if k <= channel), default=0), recording)
        angles, unit = own.get("data.angles", (files.angles, files.angle_unit))
        stated = chosen("the file's ", files.geometry)
        files = replace(files, angles=angles, angle_unit=unit, geometry=stated)
        its_options = replace(options, angle_range=own.get("data.angle_range", options.angle_range))
        return describe(files, name, its_options, chosen("geometry.", geometry))

    first = described(0)
    channels, starts = first.channels, set(recording.others)
    for key, values in lists.items():
        if len(values) != channels.in_file:
            raise InputError(f"{key} has {len(values)} entries, but {name} has {channels.in_file} channels.")
        starts |= {k for k in range(1, len(values)) if not _is_same(values[k - 1], values[k])}
    starts = {0, *(start - channels.kept.start for start in starts if start in channels.kept)}
    if any(start % channels.rebin for start in starts) or (options.cumulative and len(starts) > 1):
        raise InputError(
            "data.rebin and data.cumulative combine channels, which must then share their geometry."
        )
    runs = [range(*ends) for ends in pairwise([*sorted(k // channels.rebin for k in starts), len(channels)])]
    each = [described(k) if (k := channels.kept[run.start * channels.rebin]) else first for run in runs]
    statements = [one.statement.of_channels(run) for one, run in zip(each, runs, strict=True)]
    if len({one.exposures.data.shape[1] for one in statements}) > 1:
        raise InputError(f"The channels of {name} differ in their number of detector rows. Crop them alike.")
    observations = Observations.joined([one.observations for one in each], runs)
    return _on_one_grid(statements), first._replace(observations=observations)


def _listed(value: Any, depth: int) -> list[Any]:
    """The entry of each channel; none if `value` holds for all."""
    if (
        not isinstance(value, list | tuple | np.ndarray)
        or not np.ndim(np.asarray(value, object))
        or len(value) < 2
    ):
        return []
    is_files = depth > 1 and isinstance(value[0], str | Path)
    return list(value) if is_files or np.asarray(value[0], object).ndim >= depth else []


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_is_same, one, other))
    return np.array_equal(one, other)


def _on_one_grid(statements: list[Statement]) -> list[Statement]:
    """The finest voxels of any, over the widest field of view unless the grid's sides were given."""
    if len(statements) == 1:
        return statements
    sizes = np.array([one.geometry.pixel_sizes for one in statements])
    finest = statements[0 if (sizes[0] < 1.001 * sizes).all() else int(sizes.prod(1).argmin())].geometry
    shapes = np.array([one.geometry.shape for one in statements])
    shape = np.rint(shapes * sizes / finest.pixel_sizes).max(0).astype(int)
    if sides := statements[0].stated_sides:
        shape[-sides:] = shapes[0, -sides:]
    grid: dict[str, Any] = {"shape": tuple(shape.tolist()), "pixel_size": finest.pixel_size}
    return [replace(one, geometry=replace(one.geometry, **grid)) for one in statements]
