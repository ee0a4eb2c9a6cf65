"""MSE, PSNR and SSIM of material maps, scored as in the ADJUST paper."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.tensors import as_float_tensor

# The PSNR of a perfect map, in place of infinity.
HIGHEST_PSNR = 120.0
# Values beyond this are cut off, so that SSIM's fourth powers stay finite in single precision.
_LARGEST_VALUE = 1e8
# SSIM's Gaussian window (sigma 1.5) reaches this far from its centre.
_REACH = 5
# SSIM is computed on tiles of at most this side, by number of axes. Passed as channels, 16 tiles fill the
# vector lanes of torch's convolution, and memory does not grow with the maps.
_TILE_SIDES = {2: 128, 3: 32}
_TILES_AT_ONCE = 16


@dataclass(frozen=True)
class Scores:
    """Means over the true maps, and the values behind them in the order of the true maps.

    Attributes:
        matching: for each true map, the index of the map scored against it. None if the maps ran out; that
            true map is scored against an empty one. Maps left over are not scored.
    """

    mse: float
    psnr: float
    ssim: float
    mse_per_map: list[float]
    psnr_per_map: list[float]
    ssim_per_map: list[float]
    matching: list[int | None]


def score(maps: Any, truth: Any, normalise: bool = False) -> Scores:
    """Match (M, *shape) maps to (M', *shape) true ones, and score each pair with a peak of 1.

    Args:
        normalise: first divide all maps by their overall maximum, for methods that leave the scale free.
    """
    from torchmetrics.functional import mean_squared_error
    from torchmetrics.functional.image import peak_signal_noise_ratio

    maps, truth = _checked(maps, "maps"), _checked(truth, "truth")
    if maps.shape[1:] != truth.shape[1:]:
        raise InputError(f"maps {tuple(maps.shape)} and truth {tuple(truth.shape)} must be on the same grid.")
    if normalise and maps.max() > 0:
        maps = maps / maps.max()
    maps, truth = (values.clamp(-_LARGEST_VALUE, _LARGEST_VALUE).float() for values in (maps, truth))
    matching = match_maps(maps, truth)
    mse, psnr, ssim = [], [], []
    for index, true in zip(matching, truth, strict=True):
        found = torch.zeros_like(true) if index is None else maps[index]
        mse.append(float(mean_squared_error(found.flatten(), true.flatten())))
        psnr.append(min(float(peak_signal_noise_ratio(found, true, data_range=1.0)), HIGHEST_PSNR))
        ssim.append(_structural_similarity(found, true))
    return Scores(fmean(mse), fmean(psnr), fmean(ssim), mse, psnr, ssim, matching)


def match_maps(maps: Tensor, truth: Tensor) -> list[int | None]:
    """For each true map the index of its map, or None. Greedy: the closest pair is taken first."""
    pairs = [(float(torch.dist(a, b)), i, j) for i, a in enumerate(maps) for j, b in enumerate(truth)]
    matching: list[int | None] = [None] * len(truth)
    for _, index, true_index in sorted(pairs):
        if matching[true_index] is None and index not in matching:
            matching[true_index] = index
    return matching


def _structural_similarity(found: Tensor, true: Tensor) -> float:
    """Mean SSIM with MATLAB's borders: replicated, where torchmetrics alone would reflect them."""
    from torchmetrics.functional.image import structural_similarity_index_measure

    sides = [math.ceil(side / math.ceil(side / _TILE_SIDES[true.ndim])) for side in true.shape]
    tiles = _tiles(found, true, sides)
    total = float(true.numel())
    while batch := list(itertools.islice(tiles, _TILES_AT_ONCE)):
        pairs = torch.stack([pair for pair, _ in batch], dim=1)
        _, local = structural_similarity_index_measure(
            pairs[:1], pairs[1:], data_range=1.0, return_full_image=True
        )
        for values, (_, inside) in zip(local[0], batch, strict=True):
            # Rounding can push a flat region of huge values outside SSIM's range, or to 0/0.
            total -= float((1 - values[inside].nan_to_num(0.0).clamp(-1, 1)).sum())
    return total / true.numel()


def _tiles(found: Tensor, true: Tensor, sides: list[int]) -> Iterator[tuple[Tensor, tuple[slice, ...]]]:
    """Tiles of both maps with a margin for the window, and the part of each tile that counts.

    Tiles on which the maps agree have an SSIM of exactly 1 and are left out.
    """
    lengths = true.shape
    for corner in itertools.product(*(range(0, n, side) for n, side in zip(lengths, sides, strict=True))):
        spans = list(zip(corner, sides, lengths, strict=True))
        axes = [torch.arange(at - _REACH, at + side + _REACH).clamp(0, n - 1) for at, side, n in spans]
        index = torch.meshgrid(axes, indexing="ij")
        pair = torch.stack([found[index], true[index]])
        if not torch.equal(pair[0], pair[1]):
            yield pair, tuple(slice(_REACH, _REACH + min(side, n - at)) for at, side, n in spans)


def _checked(values: Any, name: str) -> Tensor:
    tensor = as_float_tensor(values, name).detach().cpu()
    if tensor.ndim not in (3, 4) or not tensor.numel():
        raise InputError(
            f"{name} must be (materials, rows, cols) or (materials, slices, rows, cols), not "
            f"{tuple(tensor.shape)}."
        )
    if not all(extreme.isfinite() for extreme in tensor.aminmax()):
        raise InputError(f"{name} must be finite to be scored, but NaN or infinity is among the values.")
    return tensor
