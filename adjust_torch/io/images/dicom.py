"""DICOM series, one for each energy bin. Files are ordered by their headers, not by their names."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from adjust_torch.errors import InputError
from adjust_torch.io.images.dicom_frames import STUDY, Frame, FrameStack
from adjust_torch.io.images.grid import PlacedSeries
from adjust_torch.io.images.stored import Stored, on_common_grid
from adjust_torch.io.recording import Recording


def of_bins(groups: Sequence[Sequence[Frame]]) -> tuple[list[list[Frame]], list[str]]:
    """Only the frames that are energy bins, in each path that the user gave, and a note on the others."""
    every = [frame for group in groups for frame in group]
    # A word that every series has in its description is the protocol's.
    goes_by_name = not all(frame.is_named_derived for frame in every)
    is_any_ct = any(frame.fields.get("Modality") == "CT" for frame in every)
    is_any_placed = any(frame.origin for frame in every)
    is_monoenergetic = (
        len(groups) == 1 and len({frame.kev for frame in every if not frame.derivation} - {0}) > 1
    )

    def objection(frame: Frame) -> str | None:
        return (
            frame.derivation
            or ("a derived image, by its description" if goes_by_name and frame.is_named_derived else None)
            or ("no CT image" if is_any_ct and frame.fields.get("Modality", "CT") != "CT" else None)
            or ("a screen capture" if is_any_placed and frame.is_capture else None)
            or ("not monoenergetic, as the others are" if is_monoenergetic and not frame.kev else None)
        )

    kept = []
    left: dict[Any, tuple[Frame, str]] = {}
    for group in groups:
        reasons = list(map(objection, group))
        kept.append([frame for frame, reason in zip(group, reasons, strict=True) if not reason])
        for frame, reason in zip(group, reasons, strict=True):
            if reason:
                left.setdefault((frame.description, reason), (frame, reason))
        if not kept[-1]:
            raise InputError(f"{group[0].path} is {reasons[0]}. Give the bins or monoenergetic images alone.")
    return kept, [f"Left out {frame.name}, which is {reason}." for frame, reason in left.values()]


def as_bins(groups: Sequence[Sequence[Frame]]) -> Stored | None:
    """The frames as (channels, slices, rows, columns); None if their headers do not say where they lie.

    The bins keep their order if the user has listed several groups.
    """
    frames = [frame for group in groups for frame in group]
    if any(frame.origin is None for frame in frames):
        return None
    stacks = _stacks(groups)
    firsts = [stack[0] for stack in stacks]
    unit, is_sized = _common(frames, "unit"), all(frame.spacing for frame in firsts)
    if not is_sized:
        _common(frames, "shape")
    stored = on_common_grid(list(map(_series, stacks)), Recording("DICOM", FrameStack(frames)))
    recording = stored.recording
    recording.description += f", in the order of {', '.join(frame.name for frame in firsts[:12])}"
    ranges = [frame.energy[2:] for frame in firsts]
    if all(frame.kev for frame in firsts):
        recording.energies = np.array([frame.kev for frame in firsts])
    elif all(low < high for low, high in ranges) and all(a[1] == b[0] for a, b in pairwise(ranges)):
        recording.bin_edges = np.array([ranges[0][0], *(high for _, high in ranges)])
    for keyword, subject, lines in (
        ("ConvolutionKernel", "kernels", recording.notes),
        ("FrameOfReferenceUID", "frames of reference, whose positions were taken to agree", recording.notes),
        ("PatientID", "patient IDs. Check that they are bins of one scan", recording.warnings),
    ):
        if len({frame.fields.get(keyword) for frame in firsts} - {None}) > 1:
            lines.append(f"The series have different {subject}.")
    fields = firsts[0].fields
    is_placed = is_sized and "ImagePositionPatient" in fields
    return replace(
        stored,
        unit=unit,
        pixel_sizes=stored.pixel_sizes if is_sized else None,
        affine=stored.affine if is_placed else None,
        study={keyword: str(fields[keyword]) for keyword in STUDY.split() if keyword in fields},
    )


def as_file(frames: Sequence[Frame]) -> Stored:
    """The frames of one file, for when only its name can tell where it belongs."""
    first = frames[0]
    recording = Recording("DICOM", FrameStack(frames, is_single=len(frames) == 1))
    recording.energies = np.array([first.kev]) if first.kev else None
    return Stored(recording, None, first.spacing, first.unit)


def _stacks(groups: Sequence[Sequence[Frame]]) -> list[list[Frame]]:
    """The frames of each bin, from the lowest slice up."""
    is_listed, frames = len(groups) > 1, [frame for group in groups for frame in group]
    # An anonymiser may give every file a series of its own.
    has_series = len({frame.fields.get("SeriesInstanceUID") for frame in frames}) < len(frames)
    visits: dict[Any, list[list[Frame]]] = defaultdict(list)
    seen: Counter[Any] = Counter()
    for place, group in enumerate(groups):
        for frame in group if is_listed else sorted(group, key=lambda frame: frame.number("InstanceNumber")):
            series = frame.fields.get("SeriesInstanceUID") if has_series else frame.description
            key = (place if len(group) > 1 else None, series, frame.energy)
            # Some scanners put all bins into one series, which then visits each position several times.
            if (visit := seen[key, _depth(frame)]) == len(visits[key]):
                visits[key].append([])
            visits[key][visit].append(frame)
            seen[key, _depth(frame)] += 1
    for bins in visits.values():
        if len(bins[-1]) < len(bins[0]):
            raise InputError(
                f"The series of {bins[0][0].path} has {len(bins)} images at some positions, and fewer at "
                "others. Its bins must have the same positions: is a file missing, or there twice?"
            )
    stacks = [sorted(stack, key=_depth) for bins in visits.values() for stack in bins]
    if not is_listed:
        stacks.sort(key=lambda stack: (stack[0].energy, stack[0].number("SeriesNumber")))
        for one, other in pairwise(stack[0] for stack in stacks):
            if one.kev == other.kev != 0:
                raise InputError(
                    f"{one.name} and {other.name} are both at {one.kev:g} keV. List a folder or pattern "
                    "for each bin, as in data.path=[50keV/,100keV/]."
                )
    return stacks


def _depth(frame: Frame) -> float:
    (a, b, c, d, e, f), (x, y, z) = frame.directions, frame.origin or (0, 0, 0)
    return round((b * f - c * e) * x + (c * d - a * f) * y + (a * e - b * d) * z, 4)


def _series(frames: Sequence[Frame]) -> PlacedSeries:
    first = frames[0]
    _common(frames, "shape")
    spacing, directions = _common(frames, "spacing", 1e-5) or (1, 1), _common(frames, "directions", 1e-3)
    down_and_across = np.reshape(directions, (2, 3))[::-1]
    steps = down_and_across * (spacing / np.linalg.norm(down_and_across, axis=1))[:, None]
    thickness = float(np.median([frame.number("SliceThickness") for frame in frames]))
    origins = np.array([frame.origin for frame in frames])
    return PlacedSeries(first.name, FrameStack(frames), origins, steps, thickness if thickness > 0 else None)


def _common(frames: Sequence[Frame], field: str, tolerance: float = 0.0) -> Any:
    first = getattr(frames[0], field)
    for frame in frames:
        value = getattr(frame, field)
        if value != first and not (
            tolerance and value and first and np.allclose(value, first, atol=tolerance)
        ):
            raise InputError(
                f"{frame.path} has the {field} {value}, but {frames[0].path.name} has {first}. Give only the "
                "bins of one reconstruction."
            )
    return first
