"""Volumes as series of DICOM CT images, which are the kind that every viewer and archive takes."""

import warnings
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from adjust_torch import __version__
from adjust_torch.geometry import Geometry, ImageGrid
from adjust_torch.io.results_export import DICOM_SLICES
from adjust_torch.io.volumes import Volume, placement
from adjust_torch.physics.units import FRACTION, G_PER_ML, MG_PER_ML
from adjust_torch.storage import atomic_path

# The factor to a unit of the standard, its Rescale Type, and its code and name in UCUM.
_UNITS = {
    "HU": (1.0, "HU", "[hnsf'U]", "Hounsfield unit"),
    MG_PER_ML: (1.0, "MGML", "mg/ml", "mg/ml"),
    G_PER_ML: (1000.0, "MGML", "mg/ml", "mg/ml"),
    FRACTION: (1.0, "US", "{ratio}", FRACTION),
    "1/mm": (1.0, "US", "/mm", "1/mm"),
    "relative to water": (1.0, "EDW", "{ratio}", "relative to water"),
}
# They must be there, but may be empty.
_UNKNOWN = """PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber
ReferringPhysicianName PositionReferenceIndicator PatientPosition KVP AcquisitionNumber"""
_LARGEST, _LONGEST_TEXT = 2**15 - 1, 64


def study_of(geometry: Geometry) -> dict[str, str]:
    """The source's patient, study and frame of reference, or else new ones, for all series of an export."""
    from pydicom.uid import generate_uid

    source = dict(geometry.study) if isinstance(geometry, ImageGrid) else {}
    if isinstance(geometry, ImageGrid) and geometry.affine is None:
        source.pop("FrameOfReferenceUID", None)
    date, time = datetime.now().strftime("%Y%m%d %H%M%S").split()
    study = {"StudyInstanceUID": generate_uid(None), "StudyDate": date, "StudyTime": time, "StudyID": "1"}
    study["PatientID"] = study["StudyInstanceUID"][-12:]
    return {
        **dict.fromkeys(_UNKNOWN.split(), ""),
        **({} if "BodyPartExamined" in source else {"Laterality": ""}),
        **({} if "StudyInstanceUID" in source else study),
        "FrameOfReferenceUID": generate_uid(None),
        **source,
        **{"SeriesDate": date, "SeriesTime": time, "ContentDate": date, "ContentTime": time},
    }


def save_series(
    folder: Path, volume: Volume, geometry: Geometry, study: Mapping[str, str], number: int, overwrite: bool
) -> list[Path]:
    """One file of 16 bits for each slice. `number` is the series' within the study."""
    from pydicom.uid import generate_uid

    factor, affine = _UNITS.get(volume.unit, (1.0,))[0], placement(geometry)
    ends = factor * np.array([(plane.min(), plane.max()) for plane in volume.planes(geometry)], float)
    low, high = ends.min(), ends.max()
    slope = float(f"{1.001 * max(-low, high) / _LARGEST:.4g}") or 1.0
    slope = float(np.ceil(slope)) if volume.unit == "HU" else slope
    written = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About values of the source that break the standard.
        image = _header(volume, affine, slope)
        image.update({**study, "SeriesInstanceUID": generate_uid(None), "SeriesNumber": number})
        window = (40, 400) if volume.unit == "HU" else (high / 2, high) if high > 0 else (0, 1)
        image.WindowCenter, image.WindowWidth = _decimals(window)
        if window[1] < 1:
            image.VOILUTFunction = "LINEAR_EXACT"
        for index, plane in enumerate(volume.planes(geometry)):
            image.InstanceNumber, image.SOPInstanceUID = index + 1, generate_uid(None)
            image.file_meta.MediaStorageSOPInstanceUID = image.SOPInstanceUID
            image.ImagePositionPatient = _decimals((affine @ [index, 0, 0, 1])[:3])
            stored = np.rint(plane * (factor / slope)).astype(np.int16, order="C")
            image.set_pixel_data(stored, "MONOCHROME2", 16, generate_instance_uid=False)
            written.append(folder / f"slice_{index + 1:05}.dcm")
            with atomic_path(written[-1], overwrite) as temporary:
                image.save_as(temporary, enforce_file_format=True)
    # A viewer would take the rest of an earlier, longer series for part of this one.
    for earlier in set(folder.glob(DICOM_SLICES)) - set(written) if overwrite else ():
        earlier.unlink()
    return written


def _header(volume: Volume, affine: np.ndarray, slope: float) -> Any:
    from pydicom.dataset import Dataset, FileMetaDataset
    from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian

    _, rescale_type, code, unit = _UNITS.get(volume.unit, (1.0, "US", "1", volume.unit or "no units"))
    description = _short(volume.name, f" ({'HU' if volume.unit == 'HU' else unit})" * bool(volume.unit))
    image: Any
    coded, mapping, image = Dataset(), Dataset(), Dataset()
    coded.CodeValue, coded.CodingSchemeDesignator, coded.CodeMeaning = code, "UCUM", _short(unit)
    mapping.add_new("RealWorldValueFirstValueMapped", "SS", -_LARGEST)
    mapping.add_new("RealWorldValueLastValueMapped", "SS", _LARGEST)
    mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept = slope, 0.0
    mapping.LUTExplanation, mapping.LUTLabel = description, code
    mapping.MeasurementUnitsCodeSequence = [coded]
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    image.update(
        {
            "SpecificCharacterSet": "ISO_IR 192",
            "SOPClassUID": CTImageStorage,
            "Modality": "CT",
            "Manufacturer": "adjust_torch",
            "SoftwareVersions": __version__,
            "ImageType": ["DERIVED", "SECONDARY", "AXIAL", volume.kind],
            "SeriesDescription": description,
            "DerivationDescription": "Spectral decomposition by adjust_torch. Not for diagnosis.",
            "ImageOrientationPatient": _decimals((affine[:3, :3] / sizes).T[[2, 1]].ravel()),
            "PixelSpacing": _decimals(sizes[1:]),
            "SliceThickness": _decimals(sizes)[0],
            "RescaleSlope": _decimals([slope])[0],
            "RescaleIntercept": "0",
            "RescaleType": rescale_type,
            "RealWorldValueMappingSequence": [mapping],
        }
    )
    return image


def _decimals(values: Any) -> list[str]:
    """DICOM gives a decimal 16 characters."""
    return [f"{value + 0.0:.9g}" for value in values]


def _short(text: str, suffix: str = "") -> str:
    """Text without the backslash that separates values, and within the bytes that DICOM allows."""
    plain = "".join(sign if sign.isprintable() and sign != "\\" else " " for sign in text)
    return plain.encode()[: _LONGEST_TEXT - len(suffix.encode())].decode(errors="ignore") + suffix
