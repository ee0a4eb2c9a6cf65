"""TESCAN folders: scan_*.tif, io*.tif (flat), di*.tif (dark) and, if present, an XRE settings file."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.files import visible_files
from adjust_torch.io.readers import tiff
from adjust_torch.io.readers._settings import IniFile, check_complete, numbered_images
from adjust_torch.io.recording import Recording

IS_LAYOUT = True
_GEOMETRY = "CT-parameters IN"
# In order of preference. The files that TESCAN's import and reconstruction write refer to cropped images.
_SETTINGS = ("acquisition settings xre.txt", "data settings xre.txt")


class Settings(IniFile):
    """An XRE settings file."""

    def number(self, key: str) -> float:
        return self.required(_GEOMETRY, key)

    def geometry(self) -> dict[str, Any]:
        """Fields of `GeometryOptions`. TESCAN counts from the image's edge, half a pixel before we do."""
        geometry = {
            "source_origin": self.number("SOD"),
            "source_detector": self.number("SDD"),
            "detector_spacing": self.number("Pixel size"),
            "centre": self.number("COR") - 0.5,
        }
        if voxel := self.optional(_GEOMETRY, "Voxel size"):
            geometry["pixel_size"] = voxel
        if row := self.optional(_GEOMETRY, "VC"):
            geometry["centre_row"] = row - 0.5
        return geometry

    def angles(self, views: int) -> NDArray[np.float64]:
        """Degrees, counted as `Geometry` counts: the stage turns the other way, so they come in reverse."""
        start, last = self.number("Start angle"), self.number("Last angle")
        per_turn = self.optional("acquisition settings", "projs_per_360") or 0
        reaches_last = round(per_turn * abs(last - start) / 360) == views - 1
        angles = np.linspace(start, last, views, endpoint=reaches_last)
        return angles if self.optional(_GEOMETRY, "Direction") else angles[::-1]


def recognises(path: Path) -> bool:
    if not path.is_dir():
        return path.name.lower() in _SETTINGS
    return _settings_file(path) is not None or bool(
        numbered_images(path, "scan_") and numbered_images(path, "io")
    )


def read(path: Path, dataset: str | None) -> Recording:
    """`path` is the folder or its settings file."""
    folder = path if path.is_dir() else path.parent
    settings_file = _settings_file(folder) if path.is_dir() else path
    settings = Settings(settings_file) if settings_file else None
    geometry = settings.geometry() if settings else {}
    views, flats, darks = (numbered_images(folder, prefix) for prefix in ("scan_", "io", "di"))
    if not views:
        stated = ", ".join(f"{key}={value:.7g}" for key, value in geometry.items())
        raise InputError(
            f"{folder} has TESCAN settings ({stated}) but no projections named scan_000000.tif and so on."
        )
    check_complete(views)
    recording = Recording(
        f"TESCAN, {len(views)} projections",
        tiff.stack(views),
        signal="counts",
        geometry=geometry,
        file_axes=1,
    )
    recording.flat, recording.dark = (tiff.stack(files) if files else None for files in (flats, darks))
    if settings:
        recording.description += f", settings from {settings.path.name!r}"
        # A spectral line detector writes energies where a flat panel writes rows; known energies tell.
        recording.usual_axes = ("views", "rows", "detectors")
        total = settings.optional("acquisition settings", "total projections")
        if total and total != len(views):
            recording.warnings.append(
                f"{settings.path} lists {total:g} projections, but {len(views)} are there."
            )
        else:
            recording.angles, recording.angle_unit = settings.angles(len(views)), "degrees"
    return recording


def _settings_file(folder: Path) -> Path | None:
    files = {file.name.lower(): file for file in visible_files(folder)}
    return next((files[name] for name in _SETTINGS if name in files), None)
