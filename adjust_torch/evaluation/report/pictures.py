"""The report's still pictures: the overlay, each map and each derived image, in the middle planes."""

import base64
import io
import math
from dataclasses import dataclass

import numpy as np
import PIL.Image
import torch
from matplotlib.colors import to_hex

from adjust_torch.derived.presentation import Presentation
from adjust_torch.evaluation import planes
from adjust_torch.evaluation.planes import Image, Section
from adjust_torch.geometry import Geometry
from adjust_torch.solvers import Result

_LARGEST_SIDE = 1024
# Bytes of all still pictures together, were they pure noise.
_MOST_BYTES = 4e6
# The usual window for soft tissue and contrast agents.
_HOUNSFIELD_WINDOW = (-200.0, 600.0)


@dataclass(frozen=True)
class Picture:
    """`ratio` is its width over its height, and `bar_share` the scale bar's share of its width."""

    address: str
    ratio: float
    plane: str
    bar_length: str
    bar_share: float


@dataclass(frozen=True)
class Layer:
    """A map or a derived image, drawn from `black` to `white` in its `unit`. Only maps have a `colour`."""

    name: str
    unit: str
    black: float
    white: float
    colour: str | None
    pictures: list[Picture]


def still_pictures(
    result: Result, geometry: Geometry, shown: Presentation
) -> tuple[list[Picture], list[Layer]]:
    """The overlay in each plane, and a layer for each map and then for each derived image."""
    sections, brightest = planes.sections(result.maps, geometry), np.array(shown.brightest)
    greys = len(sections) * (3 + len(brightest) + len(shown.images))
    side = min(_LARGEST_SIDE, int(math.sqrt(_MOST_BYTES / greys)))
    layers = []
    for index, colour in enumerate(planes.colours(len(brightest))):
        unit, white = shown.shown[index], brightest[index]
        pictures = [_picture(plane.images[index] / white, plane, side) for plane in sections]
        name = result.materials[index]
        layers.append(
            Layer(name, unit.name, 0.0, float(white * unit.factor), to_hex(tuple(colour)), pictures)
        )
    for image in shown.images:
        values = [image.of(torch.from_numpy(plane.images.copy())).numpy() for plane in sections]
        black, white = _window(values[0], image.unit)
        pairs = zip(values, sections, strict=True)
        pictures = [_picture((one - black) / (white - black), plane, side) for one, plane in pairs]
        layers.append(Layer(image.name, image.unit, black, white, None, pictures))
    return [_picture(planes.overlay(plane.images, brightest), plane, side) for plane in sections], layers


def address(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def _window(values: Image, unit: str) -> tuple[float, float]:
    """Up to what all but a few voxels stay below; in HU the usual window, if most of the object is in it."""
    if unit == "HU":
        filled = values[values > -900]
        if not filled.size or _HOUNSFIELD_WINDOW[0] < np.median(filled) < _HOUNSFIELD_WINDOW[1]:
            return _HOUNSFIELD_WINDOW
    black, white = -1000.0 if unit == "HU" else 0.0, float(np.quantile(values, 0.999))
    return black, white if white > black else black + 1


def _picture(values: Image, plane: Section, side: int) -> Picture:
    """From grey or RGB values in [0, 1]."""
    image = PIL.Image.fromarray((255 * values.clip(0, 1)).round().astype(np.uint8))
    ratio = image.width / (image.height * plane.aspect)
    image.thumbnail((side, side), PIL.Image.Resampling.BOX)
    buffer = io.BytesIO()
    image.save(buffer, "png", compress_level=3)
    return Picture(address(buffer.getvalue()), ratio, plane.name, *plane.scale_bar())
