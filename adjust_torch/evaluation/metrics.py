"""MSE, PSNR and SSIM of material maps, scored as in the ADJUST paper."""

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
# SSIM takes slabs of about this many voxels, which bounds its memory.
_SLAB_VOXELS = 1 << 20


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

    pair = torch.nn.functional.pad(torch.stack([found, true])[:, None], [_REACH] * 2 * true.ndim, "replicate")
    inside = (0, 0, *[slice(_REACH, -_REACH)] * true.ndim)
    thickness = max(_SLAB_VOXELS // true[0].numel(), 2 * _REACH)
    total = 0.0
    for start in range(0, len(true), thickness):
        slab = pair[:, :, start : start + thickness + 2 * _REACH]
        _, local = structural_similarity_index_measure(
            slab[:1], slab[1:], data_range=1.0, return_full_image=True
        )
        # Rounding can push a flat region of huge values outside SSIM's range, or to 0/0.
        total += float(local[inside].nan_to_num(0.0).clamp(-1, 1).sum(dtype=torch.float64))
    return total / true.numel()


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
