"""MetaImage stacks of projections (.mha, .mhd), with RTK's geometry file if one lies beside them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.geometry import VectorGeometry
from adjust_torch.io.files import reading
from adjust_torch.io.orbits import circular_settings
from adjust_torch.io.readers import _rtk
from adjust_torch.io.recording import Recording

_KIND = "a MetaImage"


@dataclass(frozen=True)
class _Image:
    """Axes as in NumPy, the reverse of ITK's `size`. A pixel's components, if several, come last."""

    path: Path
    size: tuple[int, ...]
    components: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size[::-1] + (self.components,) * (self.components > 1)

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        wanted = [range(size)[part] for size, part in zip(self.size[::-1], index, strict=False)]
        # ITK reads boxes, so a step along the first axis takes one box for each place.
        firsts = [wanted[0]] if wanted[0].step == 1 else [range(place, place + 1) for place in wanted[0]]
        within = (slice(None), *(slice(None, None, part.step) for part in wanted[1:]), *index[len(wanted) :])
        with reading(self.path, _KIND):
            reader, parts = _reader(self.path), []
            for first in firsts:
                box = [first, *wanted[1:]][::-1]
                reader.SetExtractIndex([part[0] for part in box])
                reader.SetExtractSize([part[-1] - part[0] + 1 for part in box])
                parts.append(_library(self.path).GetArrayFromImage(reader.Execute())[within].copy())
        return np.concatenate(parts)


def recognises(path: Path) -> bool:
    return path.suffix.lower() in (".mha", ".mhd")


def read(path: Path, dataset: str | None) -> Recording:
    with reading(path, _KIND):
        reader = _reader(path)
        reader.ReadImageInformation()
    data = _Image(path, reader.GetSize(), reader.GetNumberOfComponents())
    spacing, ndim = np.array(reader.GetSpacing()), len(data.size)
    recording = Recording("MetaImage", data, is_flat_nominal=True)
    if ndim < 3:
        return recording
    axes = ("channels", "views", "rows", "detectors")[-ndim:] + ("channels",) * (data.components > 1)
    recording.usual_axes = axes
    recording.geometry = {"detector_spacing": spacing[1::-1].tolist()}
    if (file := _rtk.geometry_beside(path, views=data.size[2])) is None:
        return recording

    steps = np.reshape(reader.GetDirection(), (ndim, ndim))[:2, :2] * spacing[:2]
    centre = reader.GetOrigin()[:2] + steps @ (np.array(data.size[:2]) - 1) / 2
    vectors, beam = _rtk.vectors(file, centre, steps)
    if len(vectors) != data.size[2]:
        raise InputError(f"{file} lists {len(vectors)} projections, but {path.name} has {data.size[2]}.")
    recording.description += f", RTK's geometry from {file.name!r}"
    recording.axes = axes if len(set(axes)) == len(axes) else None
    if circle := circular_settings(
        VectorGeometry((1, 1, 1), vectors, data.size[1::-1], beam=beam, pixel_size=1e-9)
    ):
        (recording.geometry, angles), recording.angle_unit = circle, "radians"
        recording.angles = angles if np.ptp(angles) <= 2.02 * np.pi else angles % (2 * np.pi)
    else:
        recording.geometry = {"vectors": vectors.tolist(), "beam": beam}
    return recording


def _library(path: Path) -> Any:
    try:
        import SimpleITK
    except ImportError:
        raise InputError(
            f"Reading {path} needs the package SimpleITK: pip install 'adjust-torch[formats]'."
        ) from None
    return SimpleITK


def _reader(path: Path) -> Any:
    reader = _library(path).ImageFileReader()
    reader.SetImageIO("MetaImageIO")
    reader.SetFileName(str(path))
    return reader
