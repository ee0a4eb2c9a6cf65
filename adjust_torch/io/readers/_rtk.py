"""RTK's geometry files: nine numbers for each projection, in the axes of IEC 61217."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.files import reading, visible_files
from adjust_torch.io.text import read_text

_ROOT = "RTKThreeDCircularGeometry"
# RTK turns about its y axis and has the first source on z. Ours are z and -y.
_TO_OURS = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])


def geometry_beside(image: Path, views: int) -> Path | None:
    """The only one in the image's folder, or the one of its name, or the only one with as many views."""
    files = [
        file for file in visible_files(image.parent) if file.suffix.lower() == ".xml" and _is_geometry(file)
    ]
    if len(files) > 1:
        named = [file for file in files if file.stem == image.stem]
        files = (
            named or [file for file in files if len(_parsed(file).findall("Projection")) == views] or files
        )
    if len(files) > 1:
        names = ", ".join(file.name for file in files)
        raise InputError(
            f"{image} has several RTK geometries beside it: {names}. Name its own {image.stem}.xml."
        )
    return files[0] if files else None


def vectors(
    path: Path, centre: NDArray[np.float64], steps: NDArray[np.float64]
) -> tuple[NDArray[np.float64], str]:
    """The table and the beam of a `VectorGeometry`.

    Args:
        centre: (2,) of the projections, in their own coordinates.
        steps: (2, 2) whose columns lead to the next detector column and to the next row.
    """
    from scipy.spatial.transform import Rotation

    root = _parsed(path)
    projections = root.findall("Projection")
    if not projections:
        raise InputError(f"{path} lists no projections. Write it again.")

    def column(tag: str) -> NDArray[np.float64]:
        """A value that all projections share stands once, outside them."""
        shared = root.findtext(tag, "0")
        with reading(path, "RTK's geometry"):
            return np.array([float(projection.findtext(tag, shared)) for projection in projections])

    to_source, to_detector = column("SourceToIsocenterDistance"), column("SourceToDetectorDistance")
    is_parallel, radius = not to_detector.any(), column("RadiusCylindricalDetector")
    source = np.column_stack([column("SourceOffsetX"), column("SourceOffsetY"), to_source])
    middle = np.column_stack(
        [column("ProjectionOffsetX"), column("ProjectionOffsetY"), to_source - to_detector]
    )
    middle[:, :2] += centre
    across, up = (np.tile([*step, 0.0], (len(source), 1)) for step in steps.T)
    if is_parallel:
        source[:], middle[:, 2] = (0, 0, 1), 0
    elif radius.any():
        arc = middle[:, 0] / radius
        middle[:, 0], middle[:, 2] = radius * np.sin(arc), middle[:, 2] + radius * (1 - np.cos(arc))
        across[:, 0], across[:, 2] = steps[0, 0] * np.cos(arc), steps[0, 0] * np.sin(arc)
    degrees = np.column_stack([column(tag) for tag in ("GantryAngle", "OutOfPlaneAngle", "InPlaneAngle")])
    turns = Rotation.from_euler("YXZ", degrees, degrees=True)
    table = [turns.apply(vector) @ _TO_OURS.T for vector in (source, middle, across, up)]
    is_curved = bool(radius.any()) and not is_parallel
    return np.column_stack(table + [radius] * is_curved), "parallel" if is_parallel else "cone"


def _is_geometry(path: Path) -> bool:
    with reading(path, "XML"), path.open("rb") as stream:
        return _ROOT.encode() in stream.read(2048).replace(b"\0", b"")


def _parsed(path: Path) -> ElementTree.Element:
    text = read_text(path)[0].strip()
    with reading(path, "RTK's geometry"):
        return ElementTree.fromstring(text)
