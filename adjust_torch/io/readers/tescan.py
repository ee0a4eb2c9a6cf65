"""TESCAN folders: scan_*.tif, io*.tif (flat), di*.tif (dark) and, if present, an XRE settings file."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.files import visible_files
from adjust_torch.io.readers import tiff
from adjust_torch.io.recording import Recording
from adjust_torch.io.text import parse_number, read_text

IS_LAYOUT = True
_GEOMETRY = "ct-parameters in"
# In order of preference. The files that TESCAN's import and reconstruction write refer to cropped images.
_SETTINGS = ("acquisition settings xre.txt", "data settings xre.txt")


class Settings:
    """An XRE settings file: INI, with values quoted or bare and keys repeated across sections."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._values: dict[tuple[str, str], set[str]] = {}
        section = ""
        for line in read_text(path)[0].split("\n"):
            if heading := re.match(r"\s*\[(.*?)\]", line):
                section = _plain(heading[1])
            elif entry := re.match(r"([^=:]+)[=:]([^;#]*)", line):
                value = entry[2].strip().strip("\"'“”‘’").strip()
                self._values.setdefault((section, _plain(entry[1])), set()).add(value)

    def optional(self, section: str, key: str) -> float | None:
        texts = self._values.get((section, key.lower()), set()) - {""}
        # These files never group thousands, so a comma is a decimal mark.
        numbers = {parse_number(text, "," if "," in text else ".") for text in texts}
        if None in numbers or len(numbers) > 1:
            raise InputError(
                f"{self.path}: {key} must be one number, not {' and '.join(map(repr, sorted(texts)))}."
            )
        return numbers.pop() if numbers else None

    def number(self, key: str) -> float:
        if (number := self.optional(_GEOMETRY, key)) is None:
            raise InputError(f"{self.path} has no {key} under [CT-parameters IN]. Is it cut short?")
        return number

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
    return _settings_file(path) is not None or bool(_numbered(path, "scan_") and _numbered(path, "io"))


def read(path: Path, dataset: str | None) -> Recording:
    """`path` is the folder or its settings file."""
    folder = path if path.is_dir() else path.parent
    settings_file = _settings_file(folder) if path.is_dir() else path
    settings = Settings(settings_file) if settings_file else None
    geometry = settings.geometry() if settings else {}
    views, flats, darks = (_numbered(folder, prefix) for prefix in ("scan_", "io", "di"))
    if not views:
        stated = ", ".join(f"{key}={value:.7g}" for key, value in geometry.items())
        raise InputError(
            f"{folder} has TESCAN settings ({stated}) but no projections named scan_000000.tif and so on."
        )
    if missing := tiff.missing_number(views):
        raise InputError(f"{folder} lacks projection number {missing}. Copy the scan again.")
    recording = Recording(
        f"TESCAN, {len(views)} projections", tiff.stack(views), signal="counts", geometry=geometry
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


def _plain(name: str) -> str:
    return " ".join(name.lower().split())


def _settings_file(folder: Path) -> Path | None:
    files = {file.name.lower(): file for file in visible_files(folder)}
    return next((files[name] for name in _SETTINGS if name in files), None)


def _numbered(folder: Path, prefix: str) -> list[Path]:
    return [file for file in visible_files(folder) if re.fullmatch(rf"{prefix}\d+\.tiff?", file.name.lower())]
