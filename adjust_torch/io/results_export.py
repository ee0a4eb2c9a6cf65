"""Maps as TIFF and tables as CSV, for other programs."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from adjust_torch.storage import write_text

if TYPE_CHECKING:  # Gathering a sweep writes CSV, and should not wait for torch.
    from torch import Tensor

    from adjust_torch.geometry import Geometry
    from adjust_torch.solvers import Result

DICOM_SLICES = f"slice_{'[0-9]' * 5}.dcm"
# The folder of each format, and what follows an image's stem in the paths of its files.
IMAGE_FORMATS = {"tiff": ".tif", "nifti": ".nii.gz", "ome-tiff": ".ome.tif", "dicom": f"/{DICOM_SLICES}"}
_IMAGE_STEMS = (
    "map_[0-9][0-9]*",
    "monoenergetic_*keV",
    "hounsfield_*keV",
    "hounsfield_*keV_without_*",
    "effective_z",
    "electron_density",
)
_LONGEST_NAME = 48


def save_tiff(
    path: str | Path, image: "Tensor", geometry: "Geometry", description: str, overwrite: bool = False
) -> None:
    """One map on the geometry's grid, as a float32 ImageJ TIFF that carries its pixel size in mm."""
    from adjust_torch.io.volumes import Volume, save_imagej

    save_imagej(path, Volume(description, "", image[None], lambda maps: maps[0]), geometry, overwrite)


def earlier_images(folder: Path) -> list[Path]:
    """The maps and derived images that a run has exported to `folder`, and no file of the user's."""
    return [
        path
        for name, suffix in IMAGE_FORMATS.items()
        for stem in _IMAGE_STEMS + (("maps",) if name == "ome-tiff" else ())
        for path in sorted(folder.glob(f"{name}/{stem}{suffix}"))
    ]


def save_spectra(path: str | Path, result: "Result", overwrite: bool = False) -> None:
    """The fitted spectra: energy or channel first, then one column per map."""
    energies = result.dictionary.energies
    first = range(result.spectra.shape[1]) if energies is None else energies.tolist()
    unit = f" ({result.dictionary.unit})" if result.dictionary.unit else ""
    header = ["channel" if energies is None else "energy (keV)", *(name + unit for name in result.materials)]
    rows = ([at, *values] for at, values in zip(first, result.spectra.T.tolist(), strict=True))
    save_csv(path, [header, *rows], overwrite)


def save_csv(path: str | Path, rows: Iterable[Sequence[Any]], overwrite: bool = False) -> None:
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in rows)
    # Without a byte-order mark, Excel misreads accents.
    write_text(path, ("" if text.getvalue().isascii() else "\ufeff") + text.getvalue(), overwrite)


def file_name_part(text: str) -> str:
    """The letters and digits of a user's text, safe within a file name on any system."""
    return re.sub(r"[\W_]+", "_", text).strip("_")[:_LONGEST_NAME]


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.9g}"
    # A spreadsheet would run such text as a formula.
    is_formula = isinstance(value, str) and re.match(r"\s*[=+@-]", value)
    return f"'{value}" if is_formula and not re.fullmatch(r"-[\d.]+", value) else value
