"""The report's still pictures: the overlay and each layer in the middle planes, and the residual."""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import PIL.Image
from matplotlib import colormaps

from adjust_torch.evaluation.layers import Layer, overlay
from adjust_torch.evaluation.planes import Image, Section

_LARGEST_SIDE = 1024
# Bytes of all still pictures together, were they pure noise.
_MOST_BYTES = 4e6


@dataclass(frozen=True)
class Picture:
    """`ratio` is its width over its height, and `bar_share` the scale bar's share of its width."""

    address: str
    ratio: float
    plane: str
    bar_length: str
    bar_share: float


def still_pictures(layers: Sequence[Layer], planes: Sequence[Section]) -> list[list[Picture]]:
    """In each plane: the overlay, and then each layer."""
    side = min(_LARGEST_SIDE, int(math.sqrt(_MOST_BYTES / len(planes) / (3 + len(layers)))))

    def picture(values: Image, plane: Section) -> Picture:
        ratio = values.shape[1] / (values.shape[0] * plane.aspect)
        return Picture(_encoded(values, side), ratio, plane.name, *plane.scale_bar())

    greys = [
        [picture(layer.shares(layer.values(plane.images)), plane) for plane in planes] for layer in layers
    ]
    return [[picture(overlay(layers, plane.images), plane) for plane in planes], *greys]


def heat_map(values: Image) -> str:
    """The address of (height, width) values, from black for 0 to pale yellow for the largest."""
    return _encoded(colormaps["magma"](values / (values.max() or 1))[..., :3], _LARGEST_SIDE // 2)


def address(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def _encoded(values: Image, side: int) -> str:
    """From grey or RGB values in [0, 1]."""
    image, buffer = PIL.Image.fromarray((255 * values).round().astype(np.uint8)), io.BytesIO()
    image.thumbnail((side, side), PIL.Image.Resampling.BOX)
    image.save(buffer, "png", compress_level=3)
    return address(buffer.getvalue())
