"""The images in one DICOM file, and what its header says of each."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from adjust_torch.errors import InputError
from adjust_torch.io.files import reading
from adjust_torch.io.images.names import energy_in
from adjust_torch.preprocessing.images.missing import PADDING, Values, patches

_KIND = "a DICOM file"
# What an export needs to join the source's study and frame of reference.
STUDY = """PatientName PatientID PatientBirthDate PatientSex StudyInstanceUID StudyDate StudyTime StudyID
StudyDescription AccessionNumber ReferringPhysicianName FrameOfReferenceUID PositionReferenceIndicator
PatientPosition BodyPartExamined Laterality"""
_READ = """ImageType FrameType Modality Rows Columns SamplesPerPixel RescaleSlope RescaleIntercept RescaleType
PixelPaddingValue PixelPaddingRangeLimit PixelSpacing SliceThickness SliceLocation ImagePositionPatient
ImageOrientationPatient SeriesInstanceUID SeriesNumber SeriesDescription InstanceNumber ConvolutionKernel KVP
MonoenergeticEnergyEquivalent NominalMinEnergy NominalMaxEnergy ReferencedPathIndex SOPClassUID"""
# Enhanced and multi-energy images keep those values in these sequences.
_NESTED = """SharedFunctionalGroups PixelMeasures PixelValueTransformation PlanePosition PlaneOrientation
CTImageFrameType CTReconstruction CTXRayDetails CTAcquisitionDetails MultienergyCTAcquisition
MultienergyCTCharacteristics MultienergyCTXRayDetector"""
_DERIVED_TYPE = re.compile(
    r"MAT_\w+|EFF_ATOMIC_NUM|ELECTRON_DENSITY|VNC|VUE|MIP|SBI|MGML|Z_EFF|EDW?|PCT|HU_MOD"
)
# Before the standard had those terms, and beside them, vendors say it only in the series' description.
_DERIVED_NAME = re.compile(
    r"(?<![a-z])(vnca?|vue|virtual.?(non|un)|z.?eff|eff(ective)?.?z|electron.?density|mixed|mip)(?![a-z])"
    r"|virtual.?(non|un)|(iodine|water|calcium).?(map|density|overlay|only|no.water|\((water|iodine|calcium))",
    re.IGNORECASE,
)
_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"


@dataclass(frozen=True)
class Frame:
    """One image. `fields` has its header's values by keyword; `index` is its place in a file of several."""

    path: Path
    index: int | None
    fields: dict[str, Any]

    def number(self, keyword: str, default: float = 0.0) -> float:
        return float(self.fields.get(keyword, default))

    @property
    def shape(self) -> tuple[int, ...]:
        return int(self.fields["Rows"]), int(self.fields["Columns"])

    @property
    def description(self) -> str:
        return str(self.fields.get("SeriesDescription", ""))

    @property
    def name(self) -> str:
        return f"{self.description!r} ({self.path.name})" if self.description else self.path.name

    @property
    def unit(self) -> str | None:
        kind = self.fields.get("RescaleType", "HU" if self.fields.get("Modality") == "CT" else "US")
        return "HU" if str(kind).upper() == "HU" else None

    @property
    def spacing(self) -> tuple[float, ...] | None:
        return self.fields.get("PixelSpacing")

    @property
    def directions(self) -> tuple[float, ...]:
        """Of a row, and then of a column."""
        return self.fields.get("ImageOrientationPatient", (1.0, 0.0, 0.0, 0.0, 1.0, 0.0))

    @property
    def origin(self) -> tuple[float, ...] | None:
        located = (0.0, 0.0, self.number("SliceLocation")) if "SliceLocation" in self.fields else None
        return self.fields.get("ImagePositionPatient", located)

    @property
    def kev(self) -> float:
        """Of a monoenergetic image, else 0."""
        return self.number("MonoenergeticEnergyEquivalent") or energy_in(self.description) or 0.0

    @property
    def energy(self) -> tuple[float, ...]:
        """All that tells bins apart, in the order in which it sorts them."""
        return self.kev, *map(self.number, ("KVP", "NominalMinEnergy", "NominalMaxEnergy"))

    @property
    def is_capture(self) -> bool:
        """As the picture of a dose report is."""
        return self.origin is None and str(self.fields.get("SOPClassUID")).startswith(_SECONDARY_CAPTURE)

    @property
    def derivation(self) -> str | None:
        """Why the header says that these are not the values of an energy bin."""
        if self.number("SamplesPerPixel", 1) != 1:
            return "a colour image"
        kinds = [
            *self.fields.get("FrameType", self.fields.get("ImageType", ())),
            self.fields.get("RescaleType"),
        ]
        found = [kind for kind in kinds if _DERIVED_TYPE.fullmatch(str(kind).upper())]
        return f"a derived image ({found[0]})" if found else None

    @property
    def is_named_derived(self) -> bool:
        return bool(_DERIVED_NAME.search(self.description))

    def rescaled(self, stored: np.ndarray) -> Values:
        slope, intercept = (
            np.float32(self.number("RescaleSlope") or 1),
            np.float32(self.number("RescaleIntercept")),
        )
        values = (stored * slope + intercept).astype(np.float32, copy=False)
        if (first := self.fields.get("PixelPaddingValue")) is not None:
            # Writers mistake whether these are signed.
            ends = np.array([first, self.fields.get("PixelPaddingRangeLimit", first)], int).astype(
                stored.dtype
            )
            padded = (stored >= ends.min()) & (stored <= ends.max())
            values[padded] = -1000 if self.unit == "HU" else 0
            # The noise of air reaches a padding value such as -1024 too.
            values[patches(padded, 3) if ends.max() * slope + intercept > -1100 else padded] = PADDING
        return values


@dataclass(frozen=True)
class FrameStack:
    """Frames as (frames, rows, columns), or as (rows, columns) if `is_single`."""

    frames: Sequence[Frame]
    is_single: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.frames), *self.frames[0].shape)[self.is_single :]

    def __getitem__(self, index: tuple[slice, ...]) -> Values:
        planes = []
        for path, run in groupby(
            self.frames if self.is_single else self.frames[index[0]], lambda one: one.path
        ):
            frames = list(run)
            stored = _pixels(path, [frame.index for frame in frames])
            planes += [frame.rescaled(one)[index[-2:]] for frame, one in zip(frames, stored, strict=True)]
        return planes[0] if self.is_single else np.stack(planes)


def is_dicom(path: Path) -> bool:
    if path.suffix.lower() in (".dcm", ".ima", ".dicom"):
        return True
    with reading(path, _KIND), path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def frames_of(path: Path) -> list[Frame]:
    """None for a file that is no slice, such as an index, a localiser or a report."""
    with _reading(path) as pydicom:
        header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
        if "Rows" not in header:
            kind = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID")
            if not kind or "CT Image" in kind.name:
                raise ValueError("its header does not reach the image")
            return []
        if "LOCALIZER" in header.get("ImageType", ()):
            return []
        count, own = int(header.get("NumberOfFrames") or 1), header.get("PerFrameFunctionalGroupsSequence")
        shared = _fields(header, _READ + " " + STUDY)
        frames = []
        for index in range(count):
            fields = shared | (_fields(own[index], _READ) if own else {})
            frames.append(Frame(path, index if count > 1 else None, fields | _own_detector(header, fields)))
            _check(frames[-1])
        return frames


def require_pydicom(subject: str) -> Any:
    try:
        import pydicom.pixels
    except ImportError:
        raise InputError(f"{subject} needs pydicom 3: pip install 'adjust_torch[formats]'.") from None
    return pydicom


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    with reading(path, _KIND), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About values that break the standard, as most scanners' do.
        yield require_pydicom(f"{path} is DICOM, which")


def _pixels(path: Path, indices: list[int | None]) -> list[np.ndarray]:
    with _reading(path) as pydicom:
        try:
            if indices[0] is None:
                return [pydicom.dcmread(path, force=True).pixel_array]
            return list(pydicom.pixels.iter_pixels(path, indices=indices))
        except RuntimeError as error:
            raise InputError(
                f"Cannot decompress {path}. It is damaged, or needs pip install 'adjust_torch[formats]' or "
                f"pylibjpeg. ({' '.join(str(error).split())[:120]})"
            ) from None


def _fields(dataset: Any, keywords: str) -> dict[str, Any]:
    """Of a sequence with several items, such as two tubes, only what they agree on."""
    found: dict[str, Any] = {}
    for keyword in keywords.split():
        if (value := dataset.get(keyword)) is None or value == "":
            continue
        if keyword in ("ImageType", "FrameType"):
            found[keyword] = (value,) if isinstance(value, str) else tuple(value)
        elif keyword in ("PixelSpacing", "ImagePositionPatient", "ImageOrientationPatient"):
            found[keyword] = tuple(map(float, value))
        else:
            found[keyword] = value if isinstance(value, int | float) else str(value)
    for name in _NESTED.split():
        items = [_fields(item, _READ) for item in dataset.get(f"{name}Sequence") or ()]
        found |= {
            key: value
            for key, value in (items or [{}])[0].items()
            if all(one.get(key) == value for one in items)
        }
    return found


def _own_detector(header: Any, fields: dict[str, Any]) -> dict[str, Any]:
    """The thresholds of the one energy bin, among those that the file lists, that a frame refers to."""
    listing = (header.get("MultienergyCTAcquisitionSequence") or [header])[0]
    for path in listing.get("MultienergyCTPathSequence") or ():
        if path.get("MultienergyCTPathIndex") == fields.get("ReferencedPathIndex"):
            for detector in listing.get("MultienergyCTXRayDetectorSequence") or ():
                if detector.get("XRayDetectorIndex") == path.get("ReferencedXRayDetectorIndex"):
                    return _fields(detector, "NominalMinEnergy NominalMaxEnergy")
    return {}


def _check(frame: Frame) -> None:
    """Raises for numbers that are none, while the file can still be named."""
    across, down = np.reshape(frame.directions, (2, 3))
    spacing, origin = np.reshape(frame.spacing or (1, 1), 2), np.reshape(frame.origin or (0, 0, 0), 3)
    others = map(
        frame.number, ("RescaleSlope", "RescaleIntercept", "SliceThickness", "SeriesNumber", "InstanceNumber")
    )
    is_finite = np.isfinite([*origin, *spacing, *frame.energy, *others]).all()
    if not (is_finite and (spacing > 0).all() and abs(np.linalg.norm(np.cross(across, down)) - 1) < 0.01):
        raise InputError(
            f"{frame.path} has an impossible position, orientation, spacing or scale in its header."
        )
