"""The images that show a result, each with its window, and the overlay of colours on the grey one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from matplotlib.colors import to_hex, to_rgb
from torch import Tensor

from adjust_torch.derived.contents import channel_spectra
from adjust_torch.derived.presentation import GREY, Presentation
from adjust_torch.derived.quantities import Quantity
from adjust_torch.evaluation.digits import raised
from adjust_torch.evaluation.planes import Image, colours
from adjust_torch.evaluation.statements import found_maps
from adjust_torch.solvers import Result

# The bulk of an object is drawn this bright, so a colour bar starts from here.
BULK_GREY = 0.4
# An agent stays below these mg/ml, where the other maps have at least this share of their peaks.
_MOST_OF_AN_AGENT, _LEAST_BULK = 150.0, 0.1
# A matrix fills this share of the object, and this many times more than the other maps usually do.
_MATRIX_SHARE, _MATRIX_RATIO = 0.3, 3.0
# The usual window for soft tissue and contrast agents.
_HOUNSFIELD_WINDOW = (-200.0, 600.0)
# Windows are chosen from about this many slices, and rows and columns in each.
_SAMPLED_SLICES, _SAMPLED_SIDE = 16, 256
_PALETTE = ["#ff3355", "#ffd21f", "#2ee6a6", "#38a8ff", "#e066ff", "#ff8a1f", "#b4f03c", "#ffb3c7", "#7a70ff"]
# Common agents keep their place in the palette from one scan to the next.
_USUAL = {"I": 0, "iodine": 0, "Au": 1, "gold": 1, "Gd": 2, "gadolinium": 2, "Ba": 3, "barium": 3}


@dataclass(frozen=True)
class Layer:
    """An image that is drawn from `black` to `white` in its `unit`.

    Attributes:
        of: takes (M, ...) values of `Result.maps_and_tissue` to its (...) values.
        colour: of a map that is laid over the grey image, as "#rrggbb".
        in_grey: what 1 of a map's unit adds to the grey image.
    """

    name: str
    unit: str
    of: Callable[[Tensor], Tensor]
    black: float
    white: float
    colour: str | None = None
    in_grey: float = 0.0

    def values(self, images: Image) -> Image:
        """(height, width) for a (M, height, width) plane of the maps."""
        return self.of(torch.from_numpy(images.copy())).nan_to_num().numpy()

    def shares(self, values: Image) -> Image:
        """How far they are through the window, from 0 to 1."""
        return ((values - self.black) / (self.white - self.black)).clip(0, 1)


def layers_of(result: Result, shown: Presentation) -> list[Layer]:
    """The grey image, then each map, then the other derived images."""
    sample, windows = _sample(result.maps), shown.windows
    if result.tissue is not None:
        sample = torch.cat([sample, _sample(result.tissue[None])])
    images = sorted(shown.images, key=lambda image: image.unit != "HU")
    grey = images.pop(0) if images and images[0].unit == "HU" else _mean_attenuation(result)
    window = windows.get(GREY) or windows.get(grey.stem) or _image_window(grey, sample, is_grey=True)
    layers = [Layer(grey.name, grey.unit, grey.of, *window)]

    peaks = [max(_peak(one), most / 4) for one, most in zip(sample.numpy(), shown.largest, strict=False)]
    painted = _colours(result, shown, sample, peaks)
    count = len(sample)
    added = (grey.of(torch.eye(count)) - grey.of(torch.zeros(count, 1))).tolist()
    for index, (name, unit) in enumerate(zip(result.materials, shown.shown, strict=True)):
        window = windows.get(name) or (0.0, _round(peaks[index] * unit.factor))
        of, in_grey = partial(_map, index, unit.factor), added[index] / (unit.factor or 1)
        layers.append(Layer(name, raised(unit.name), of, *window, painted.get(index), in_grey))
    for image in images:
        layers.append(
            Layer(image.name, image.unit, image.of, *windows.get(image.stem) or _image_window(image, sample))
        )
    return layers


def overlay(layers: Sequence[Layer], images: Image) -> Image:
    """(height, width, 3) RGB. Each colour covers the grey image as far as its map has come in its window.

    The coloured maps are taken out of the grey, which would otherwise turn white and wash their colour out.
    """
    grey = layers[0].values(images)
    picture, cover = np.zeros((*grey.shape, 3), np.float32), np.zeros_like(grey)
    for layer in layers:
        if layer.colour:
            shares = layer.shares(values := layer.values(images))
            grey, cover = grey - layer.in_grey * values, cover + shares
            picture += shares[..., None] * np.array(to_rgb(layer.colour), np.float32)
    picture += (layers[0].shares(grey) * (1 - cover).clip(0))[..., None]
    return picture / cover.clip(1)[..., None]


def _colours(result: Result, shown: Presentation, sample: Tensor, peaks: list[float]) -> dict[int, str]:
    """By map: those that the user chose; else the agents; and if there are none, all but a matrix."""
    found, names = [index for index in found_maps(result) if peaks[index] > 0], result.materials
    if shown.colours:
        return {
            index: to_hex(shown.colours[name]) for index, name in enumerate(names) if name in shown.colours
        }
    per_value = shown.mg_per_ml or [math.inf] * len(names)
    dilute = [index for index in found if peaks[index] * per_value[index] < _MOST_OF_AN_AGENT]
    shares = {index: sample[index].clamp_min(0).numpy() / peaks[index] for index in found}
    bulk = sum(shares[index] for index in found if index not in dilute)
    # A gas is dilute too, but it is not inside anything.
    chosen = [index for index in dilute if (shares[index] ** 2 * (bulk - _LEAST_BULK)).sum() > 0]
    if not chosen and len(found) > 1:
        filled = np.array([one.sum() for one in shares.values()])
        usual = np.array([np.median(np.delete(filled, at)) for at in range(len(found))])
        is_matrix = (filled > _MATRIX_SHARE * filled.sum()) & (filled > _MATRIX_RATIO * usual)
        chosen = np.array(found)[~is_matrix].tolist()
    if len(chosen) > len(_PALETTE):
        return dict(zip(chosen, map(to_hex, colours(len(chosen)).tolist()), strict=True))
    places = {_USUAL[names[index]]: index for index in chosen if names[index] in _USUAL}
    others = [index for index in chosen if index not in places.values()]
    places |= zip([place for place in range(len(_PALETTE)) if place not in places], others, strict=False)
    return {index: _PALETTE[place] for place, index in places.items()}


def _map(index: int, factor: float, maps: Tensor) -> Tensor:
    return maps[index] * factor


def _mean_attenuation(result: Result) -> Quantity:
    weights, unit = channel_spectra(result).mean(1), "1/mm" if result.dictionary.unit else ""
    return Quantity("Mean attenuation", GREY, unit, lambda maps: torch.tensordot(weights.to(maps), maps, 1))


def _sample(maps: Tensor) -> Tensor:
    """(M, N) voxels from all over the maps, which may be mapped from a file of any size."""
    volume = maps.detach() if maps.ndim == 4 else maps.detach()[:, None]
    most = (_SAMPLED_SLICES, _SAMPLED_SIDE, _SAMPLED_SIDE)
    steps = [max(side // limit, 1) for side, limit in zip(volume.shape[1:], most, strict=True)]
    return volume[:, :: steps[0], :: steps[1], :: steps[2]].cpu().float().flatten(1).nan_to_num()


def _peak(values: Image) -> float:
    """What all but the hottest few of a material's voxels stay below."""
    held = values[values > values.max() / 5]
    return float(np.quantile(held, 0.95, method="higher")) if held.size else 0.0


def _image_window(image: Quantity, sample: Tensor, is_grey: bool = False) -> tuple[float, float]:
    """From air up. In HU the usual window, if the bulk of the object is in it."""
    air = -1000.0 if image.unit == "HU" else 0.0
    values = image.of(sample).numpy() - air
    filled = values[values >= values.mean() / 2]
    bulk = float(np.median(filled)) if filled.size else 0.0
    if image.unit == "HU" and _HOUNSFIELD_WINDOW[0] < air + bulk < _HOUNSFIELD_WINDOW[1]:
        return _HOUNSFIELD_WINDOW
    return air, air + _round(bulk / BULK_GREY if is_grey else float(np.quantile(values, 0.999)))


def _round(white: float) -> float:
    """To two digits; 1 for an empty image."""
    return float(f"{white:.2g}") if 0 < white < math.inf else 1.0
