"""A result's maps and derived images as files for other programs, in one folder for each format."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from adjust_torch.derived.presentation import Presentation, Request, present
from adjust_torch.errors import InputError, did_you_mean
from adjust_torch.geometry import Geometry
from adjust_torch.io.dicom_export import save_series, study_of
from adjust_torch.io.results_export import IMAGE_FORMATS, file_name_part
from adjust_torch.io.volumes import Volume, save_imagej, save_nifti, save_ome_tiff
from adjust_torch.physics.units import FRACTION, MapUnit
from adjust_torch.progress import tracked
from adjust_torch.solvers import Result
from adjust_torch.storage import writing

# Clinical images look most like this energy's.
_USUAL_KEV = 70
# Above the numbers that scanners give their own series.
_FIRST_SERIES = 9001
_DICOM_KINDS = {
    "hounsfield_.*_without_": "MAT_REMOVED",
    "effective_z": "EFF_ATOMIC_NUM",
    "electron_density": "ELECTRON_DENSITY",
}


def export_images(
    folder: str | Path,
    result: Result,
    geometry: Geometry,
    formats: str | Sequence[str],
    request: Request | Presentation | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write the maps and the derived images to `folder/FORMAT/`, and return their paths.

    Args:
        formats: any of "tiff", "nifti", "ome-tiff" and "dicom".
        request: the unit of the maps and the derived images; by default the maps alone, as they are stored.
    """
    formats = checked_formats(formats)
    if not isinstance(request, Presentation):
        request = present(result, request)
        if request.warnings:
            raise InputError(request.warnings[0])
    maps, images = _maps(result, request.exported), _derived_images(result, request)
    written = []
    for name in formats:
        place, suffix = Path(folder) / name, IMAGE_FORMATS[name]
        if name == "dicom":
            written += _export_dicom(place, result, geometry, request, overwrite)
            continue
        with writing(place):
            place.mkdir(parents=True, exist_ok=True)
        if name == "ome-tiff":
            stacks = {"maps": list(maps.values())} | {stem: [image] for stem, image in images.items()}
            for stem, channels in tracked(f"writing {name}", list(stacks.items())):
                written.append(place / f"{stem}{suffix}")
                save_ome_tiff(written[-1], channels, geometry, overwrite)
            continue
        for stem, volume in tracked(f"writing {name}", list((maps | images).items())):
            written.append(place / f"{stem}{suffix}")
            (save_nifti if name == "nifti" else save_imagej)(written[-1], volume, geometry, overwrite)
    return written


def checked_formats(formats: str | Sequence[str]) -> list[str]:
    """Each format once, under the name of its folder."""
    given = [formats] if isinstance(formats, str) else formats
    names = [str(name).lower().replace("_", "-") for name in given]
    for name in names:
        if name not in IMAGE_FORMATS:
            raise InputError(
                f"export takes {', '.join(IMAGE_FORMATS)}, not {name!r}.{did_you_mean(name, IMAGE_FORMATS)}"
            )
    if "dicom" in names:
        from adjust_torch.io.images.dicom_frames import require_pydicom

        require_pydicom("export=[dicom]")
    return list(dict.fromkeys(names))


def export_warnings(result: Result, shown: Presentation, formats: Sequence[str]) -> list[str]:
    """What these formats usually hold, but cannot for this result."""
    return _with_ct_image(result, shown).warnings[len(shown.warnings) :] if "dicom" in formats else []


def _with_ct_image(result: Result, shown: Presentation) -> Presentation:
    """With an image in HU even if none was asked for, at an energy that the scan has measured."""
    if any(image.unit == "HU" for image in shown.images):
        return shown
    kev: float = _USUAL_KEV
    energies = result.dictionary.energies
    if energies is not None:
        lowest, highest = math.ceil(energies.min()), math.floor(energies.max())
        kev = min(max(kev, lowest), highest) if lowest <= highest else float(energies.mean())
    usual = present(result, Request(hounsfield=[kev]))
    return replace(shown, images=usual.images + shown.images, warnings=shown.warnings + usual.warnings)


def _export_dicom(
    place: Path, result: Result, geometry: Geometry, shown: Presentation, overwrite: bool
) -> list[Path]:
    """Its values are read on a screen, so the maps have the units that people are shown."""
    volumes = _derived_images(result, _with_ct_image(result, shown)) | _maps(result, shown.shown)
    study, written = study_of(geometry), []
    for number, (stem, volume) in enumerate(tracked("writing dicom", list(volumes.items())), _FIRST_SERIES):
        volume.planes(geometry)  # Refuses another grid before there is a folder.
        with writing(place / stem):
            (place / stem).mkdir(parents=True, exist_ok=True)
        written += save_series(place / stem, volume, geometry, study, number, overwrite)
    return written


def _maps(result: Result, units: Sequence[MapUnit]) -> dict[str, Volume]:
    volumes = {}
    for index, (name, unit) in enumerate(zip(result.materials, units, strict=True)):
        stem = f"map_{index + 1:02}_{file_name_part(name)}".rstrip("_")
        kind = "MAT_FRACTIONAL" if unit.name == FRACTION else "MAT_SPECIFIC"
        volumes[stem] = Volume(name, unit.name, result.maps, _one_map(index, unit.factor), kind)
    return volumes


def _one_map(index: int, factor: float) -> Callable[[Tensor], Tensor]:
    return lambda maps: maps[index] * factor


def _derived_images(result: Result, shown: Presentation) -> dict[str, Volume]:
    volumes: dict[str, Volume] = {}
    for image in shown.images:
        stem = re.sub(r"[^\w.]+", "_", image.stem)[:60]
        # Two agents' names can differ only in their signs or case, which file names lose.
        while stem.casefold() in map(str.casefold, volumes):
            stem += "_"
        kind = next((kind for start, kind in _DICOM_KINDS.items() if re.match(start, stem)), "VMI")
        volumes[stem] = Volume(image.name, image.unit, result.maps, image.of, kind, result.tissue)
    return volumes
