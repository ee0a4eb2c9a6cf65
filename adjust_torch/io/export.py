"""A result's maps and derived images as files for other programs, in one folder for each format."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from torch import Tensor

from adjust_torch.derived.presentation import Presentation, Request, present
from adjust_torch.errors import InputError, did_you_mean
from adjust_torch.geometry import Geometry
from adjust_torch.io.results_export import IMAGE_FORMATS, file_name_part
from adjust_torch.io.volumes import Volume, save_imagej, save_nifti, save_ome_tiff
from adjust_torch.solvers import Result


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
        formats: any of "tiff", "nifti" and "ome-tiff".
        request: the unit of the maps and the derived images; by default the maps alone, as they are stored.
    """
    formats = checked_formats(formats)
    if not isinstance(request, Presentation):
        request = present(result, request)
        if request.warnings:
            raise InputError(request.warnings[0])
    maps, images = _maps(result, request), _derived_images(result, request)
    written = []
    for name in formats:
        place, suffix = Path(folder) / name, IMAGE_FORMATS[name]
        try:
            place.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot write to {place}: {error.strerror}. Choose another folder.") from None
        if name == "ome-tiff":
            stacks = {"maps": list(maps.values())} | {stem: [image] for stem, image in images.items()}
            for stem, channels in stacks.items():
                written.append(place / f"{stem}{suffix}")
                save_ome_tiff(written[-1], channels, geometry, overwrite)
            continue
        for stem, volume in (maps | images).items():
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
    return list(dict.fromkeys(names))


def _maps(result: Result, shown: Presentation) -> dict[str, Volume]:
    volumes = {}
    for index, (name, unit) in enumerate(zip(result.materials, shown.exported, strict=True)):
        stem = f"map_{index + 1:02}_{file_name_part(name)}".rstrip("_")
        volumes[stem] = Volume(name, unit.name, result.maps, _one_map(index, unit.factor))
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
        volumes[stem] = Volume(image.name, image.unit, result.maps, image.of)
    return volumes
