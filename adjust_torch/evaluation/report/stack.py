"""The values behind the report's viewer: as many slices of the maps as fit into a number of bytes."""

import base64
import math
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adjust_torch.evaluation.layers import Layer
from adjust_torch.evaluation.planes import label_places, outlines
from adjust_torch.geometry import Geometry
from adjust_torch.solvers import Result

_LEVELS = 2**16 - 1
_LARGEST_SIDE = 1024
# Pixels are binned until this many slices are sure to fit.
_FEWEST_SLICES = 16
# Of the regions in a slice. Only labels that are noise have more.
_MOST_BORDERS = 10_000
_BASE64_GROWTH = 4 / 3


def viewer_stack(
    result: Result, geometry: Geometry, layers: Sequence[Layer], most_bytes: int
) -> dict[str, Any]:
    """What report.js reads, as values that JSON can hold."""
    depth, rows, columns = (1, *geometry.shape)[-3:]
    room = 0.9 * most_bytes / min(depth, _FEWEST_SLICES) / (2 * (len(layers) + 1) * _BASE64_GROWTH)
    binning = math.ceil(max(rows, columns) / _LARGEST_SIDE)
    while math.ceil(rows / binning) * math.ceil(columns / binning) > max(room, 1):
        binning += 1

    packed: dict[int, dict[str, Any]] = {}
    wanted, step = [depth // 2], 1
    # How well a slice compresses is only known once it is packed, so the step can only grow.
    while True:
        for index in wanted:
            if index not in packed:
                packed[index] = _packed(result, layers, index, binning)
        size = sum(len(str(packed[index])) for index in wanted) / len(wanted)
        step = max(step, math.ceil(depth / max(most_bytes // size, 1)))
        evenly = list(range(depth // 2 % step, depth, step))
        if evenly == wanted:
            if size * len(wanted) <= most_bytes or len(wanted) == 1:
                break
            step += 1
        wanted = evenly
        packed = {index: packed[index] for index in wanted if index in packed}
    return {
        "shape": geometry.shape,
        "pixelSizes": geometry.pixel_sizes,
        "binning": binning,
        "regions": list(result.regions),
        "layers": [
            {
                "name": one.name,
                "unit": one.unit,
                "colour": one.colour,
                "inGrey": one.in_grey,
                "window": [one.black, one.white],
            }
            for one in layers
        ],
        "slices": [packed[index] for index in wanted],
    }


def _packed(result: Result, layers: Sequence[Layer], index: int, binning: int) -> dict[str, Any]:
    """One slice of every layer and of the regions' labels, as 16-bit steps between each layer's ends."""
    is_volume = result.maps.ndim == 4
    maps = result.maps_and_tissue(index if is_volume else slice(None)).detach().cpu()
    values = torch.stack([layer.of(maps) for layer in layers]).float().nan_to_num()
    values = torch.nn.functional.avg_pool2d(values, binning, ceil_mode=True)
    low, high = values.amin((1, 2), keepdim=True), values.amax((1, 2), keepdim=True)
    steps = ((values - low) / (high - low).clamp_min(1e-30) * _LEVELS).round().numpy()
    labels = _labels(result.region_labels, index if is_volume else None, binning, steps.shape[1:])
    words = np.concatenate([steps, labels[None]]).astype(">u2")
    # All high bytes and then all low ones: the high ones change slowly, and so compress well.
    content = zlib.compress(words.view(np.uint8).reshape(-1, 2).T.tobytes(), 1)
    return {
        "index": index,
        "low": low.flatten().tolist(),
        "high": high.flatten().tolist(),
        "places": [[label, *place] for label, place in label_places(labels).items()],
        "outline": "".join(
            "M{:g} {:g}L{:g} {:g}".format(*ends.flat) for ends in outlines(labels)[:_MOST_BORDERS]
        ),
        "data": base64.b64encode(content).decode(),
    }


def _labels(labels: Tensor | None, index: int | None, binning: int, shape: tuple[int, ...]) -> np.ndarray:
    if labels is None:
        return np.zeros(shape, np.int16)
    return (labels if index is None else labels[index])[::binning, ::binning].numpy(force=True)
