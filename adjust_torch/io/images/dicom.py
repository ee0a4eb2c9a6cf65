"""DICOM series, one for each energy bin. Files are ordered by their headers, not by their names."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import Stacked
from adjust_torch.io.files import reading
from adjust_torch.io.images.names import energy_in
from adjust_torch.io.images.stored import Stored
from adjust_torch.io.recording import Recording

_KIND = "a DICOM file"
# Slices whose distances differ by more than this share have a gap between them.
_EVEN = 0.1


@dataclass(frozen=True)
class Frame:
    """One image, and where it belongs. Fields are None where the header does not say.

    Attributes:
        index: within a file of several frames.
        position: mm along the normal of the slice.
    """

    path: Path
    index: int | None
    shape: tuple[int, ...]
    slope: float
    intercept: float
    padding: float | None
    unit: str | None
    spacing: tuple[float, ...] | None
    position: float | None
    series: str | None
    series_number: float
    instance: float
    kev: float | None
    kvp: float | None

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        with reading(self.path, _KIND), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                stored = _pydicom(self.path).pixels.pixel_array(self.path, index=self.index)[index]
            except RuntimeError as error:
                raise InputError(
                    f"{self.path} is compressed in a way that needs another package, such as python-gdcm or "
                    f"pylibjpeg. ({' '.join(str(error).split())[:120]})"
                ) from None
        values = stored * np.float32(self.slope) + np.float32(self.intercept)
        return np.where(stored == self.padding, np.float32(-1000 if self.unit == "HU" else 0), values)


def is_dicom(path: Path) -> bool:
    if path.suffix.lower() in (".dcm", ".ima", ".dicom"):
        return True
    with reading(path, _KIND), path.open("rb") as file:
        return path.name.upper() != "DICOMDIR" and file.read(132)[128:] == b"DICM"


def frames_of(path: Path) -> list[Frame]:
    """None for a file that is no slice, such as a localiser or a report."""
    with reading(path, _KIND), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About values that break the standard, as most scanners' do.
        header = _pydicom(path).dcmread(path, stop_before_pixels=True, force=True)
        if "Rows" not in header and "SOPClassUID" not in header:
            raise ValueError("it has no header")
        if "Rows" not in header or "LOCALIZER" in header.get("ImageType", ()):
            return []
        if header.get("SamplesPerPixel", 1) != 1:
            raise InputError(f"{path} is a colour image. Export the bins' own values instead.")
        count, own = (
            int(header.get("NumberOfFrames") or 1),
            header.pop("PerFrameFunctionalGroupsSequence", None),
        )
        shared = _fields(header)
        return [
            _frame(path, index if count > 1 else None, shared | (_fields(own.value[index]) if own else {}))
            for index in range(count)
        ]


def as_bins(frames: Sequence[Frame], is_listed: bool) -> Stored | None:
    """The frames as (channels, slices, rows, columns); None if their headers do not say where they lie.

    The bins keep the order of the files if the user has listed these.
    """
    if any(frame.position is None for frame in frames):
        return None
    bins: dict[Any, list[Frame]] = defaultdict(list)
    seen: Counter[Any] = Counter()
    has_series = len({frame.series for frame in frames}) < len(frames)
    for frame in frames if is_listed else sorted(frames, key=lambda frame: frame.instance):
        # Some scanners put all bins into one series, which then visits each position several times.
        key = (frame.series if has_series else None, frame.kev, frame.kvp)
        seen[key, frame.position] += 1
        bins[key, seen[key, frame.position]].append(frame)
    stacks = [sorted(stack, key=lambda frame: frame.position or 0) for stack in bins.values()]
    if not is_listed:
        stacks.sort(key=lambda stack: (stack[0].kev or 0, stack[0].kvp or 0, stack[0].series_number))
    positions = np.array([frame.position for frame in stacks[0]], float)
    for stack in stacks:
        own = np.array([frame.position for frame in stack], float)
        if own.shape != positions.shape or not np.allclose(own, positions, atol=0.05):
            raise InputError(
                f"The series of {stack[0].path} has {len(own)} slices from {own[0]:g} mm, but that of "
                f"{stacks[0][0].path.name} has {len(positions)} from {positions[0]:g} mm. Give one series "
                "for each bin, all at the same positions."
            )
    steps = np.diff(positions)
    if len(steps) and np.ptp(steps) > _EVEN * np.median(steps):
        raise InputError(
            f"The slices beside {stacks[0][steps.argmax()].path} are {steps.max():g} mm apart, and others "
            f"{steps.min():g} mm. Is a file missing?"
        )
    names = ", ".join(stack[0].path.name for stack in stacks[:12])
    recording = Recording(f"DICOM, in the order of {names}", Stacked(list(map(Stacked, stacks))))
    if all(stack[0].kev for stack in stacks):
        recording.energies = np.array([stack[0].kev for stack in stacks])
    spacing = _common(frames, "spacing")
    sizes = (float(steps.mean()), *spacing) if spacing and len(steps) else spacing
    _common(frames, "shape")
    return Stored(recording, ("channels", "slices", "rows", "columns"), sizes, _common(frames, "unit"))


def as_file(frames: Sequence[Frame]) -> Stored:
    """The frames of one file, for when only its name can tell where it belongs."""
    first = frames[0]
    recording = Recording("DICOM", Stacked(frames) if len(frames) > 1 else first)
    recording.energies = np.array([first.kev]) if first.kev else None
    return Stored(recording, None, first.spacing, first.unit)


def _common(frames: Sequence[Frame], field: str) -> Any:
    first = getattr(frames[0], field)
    for frame in frames:
        if getattr(frame, field) != first:
            raise InputError(
                f"{frame.path} has the {field} {getattr(frame, field)}, but {frames[0].path.name} has "
                f"{first}. Give only the bins of one reconstruction."
            )
    return first


def _fields(dataset: Any) -> dict[str, Any]:
    """Values by keyword, also from the sequences in which enhanced and multi-energy images keep them."""
    nested = re.compile(
        "SharedFunctional|PixelMeasures|PixelValueTransformation|Plane|MultienergyCTCharacteristics"
    )
    found: dict[str, Any] = {}
    for element in dataset:
        if element.VR == "SQ" and nested.match(element.keyword) and len(element.value):
            found |= _fields(element.value[0])
        elif element.VR != "SQ" and not element.is_empty:
            found[element.keyword] = element.value
    return found


def _frame(path: Path, index: int | None, fields: dict[str, Any]) -> Frame:
    def number(keyword: str) -> float | None:
        return float(fields[keyword]) if keyword in fields else None

    position = number("SliceLocation")
    if "ImagePositionPatient" in fields:
        across, down = np.reshape(fields.get("ImageOrientationPatient", [1, 0, 0, 0, 1, 0]), (2, 3)).astype(
            float
        )
        position = float(np.cross(across, down) @ np.array(fields["ImagePositionPatient"], float))
    kind = str(fields.get("RescaleType", "HU" if fields.get("Modality") == "CT" else "US")).upper()
    if re.match(r"MGML|Z_EFF|EDW?$|PCT|HU_MOD", kind):
        raise InputError(
            f"{path} holds a derived image ({kind}). Give the bins or monoenergetic images alone."
        )
    return Frame(
        path=path,
        index=index,
        shape=(int(fields["Rows"]), int(fields["Columns"])),
        slope=number("RescaleSlope") or 1.0,
        intercept=number("RescaleIntercept") or 0.0,
        padding=number("PixelPaddingValue"),
        unit="HU" if kind == "HU" else None,
        spacing=tuple(map(float, fields["PixelSpacing"])) if "PixelSpacing" in fields else None,
        position=None if position is None else round(position, 4),
        series=fields.get("SeriesInstanceUID"),
        series_number=number("SeriesNumber") or 0,
        instance=number("InstanceNumber") or 0,
        kev=number("MonoenergeticEnergyEquivalent") or energy_in(str(fields.get("SeriesDescription", ""))),
        kvp=number("KVP"),
    )


def _pydicom(path: Path) -> Any:
    try:
        import pydicom.pixels
    except ImportError:
        raise InputError(
            f"{path} is DICOM, which needs pydicom 3: pip install 'adjust_torch[formats]'."
        ) from None
    return pydicom
