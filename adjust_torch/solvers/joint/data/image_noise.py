"""The noise of reconstructed images, which neighbouring voxels, slices and often channels share.

The solver takes noise to be independent. So it is given independent noise that is as strong as the images'
is at its strongest, over all spatial frequencies and all combinations of channels. Whatever it then
concludes about names and errors errs on the safe side.
"""

import math

import torch
from torch import Tensor

# Sides of the blocks whose noise is measured, in pixels. Smooth kernels correlate over about half the last.
_BLOCK_SIDES = (1, 2, 4, 8)
_FEWEST_SAMPLES, _MOST_VOXELS = 100, 1 << 20
_MEDIAN_OF_CHI_SQUARED = 0.4549
# No reconstruction is more exact than this share of a channel's signal.
_LEAST_NOISE = 1e-4
# The object is where the channels' mean exceeds this share of its typical value there.
_OCCUPIED = 0.25
_SLICES_THAT_SHARE_NOISE = 3


def image_variance(images: Tensor, mask: Tensor | None = None) -> Tensor:
    """(C,) float64 variance of independent noise that bounds the noise in (C, [slices,] rows, cols) images.

    `mask`, shaped like them, is True where a value is bad.
    """
    kept = _middle_slices(images)
    slices = images.reshape(len(images), -1, *images.shape[-2:])[:, kept].cpu().double()
    if mask is not None:
        slices = slices.masked_fill(
            mask.reshape(len(images), -1, *images.shape[-2:])[:, kept].cpu(), torch.nan
        )
    floor = _LEAST_NOISE**2 * slices.square().nanmean((1, 2, 3)).nan_to_num(0)
    floor = floor.clamp_min(1e-6 * float(floor.max()) + 1e-300)
    # Air is often clipped or set to a constant, and is quieter than the object where it is not.
    for candidates in (slices.masked_fill(~_object(slices), torch.nan), slices):
        finest = _details(candidates, 1)
        if _samples(finest).shape[1] >= _FEWEST_SAMPLES:
            break
    else:
        return floor
    variance = _variance(_samples(finest)).maximum(floor)
    return (
        variance
        * _peak_over_scales(candidates, floor)
        * _shared_by_channels(finest)
        * _shared_by_slices(finest)
    )


def _middle_slices(images: Tensor) -> slice:
    count = math.prod(images.shape[1:-2])
    wanted = max(_MOST_VOXELS // math.prod(images.shape[-2:]), _SLICES_THAT_SHARE_NOISE + 1)
    first = max((count - wanted) // 2, 0)
    return slice(first, first + wanted)


def _object(slices: Tensor) -> Tensor:
    level = slices.nanmean(0).nan_to_num(0)
    return level > _OCCUPIED * level[level >= level.mean()].median()


def _details(slices: Tensor, side: int) -> Tensor:
    """Chequerboard differences of square blocks, scaled so that white noise keeps its variance.

    They are blind to ramps and to edges along an axis. NaN where a block holds one.
    """
    if min(slices.shape[-2:]) < 2 * side:
        return slices[..., :0, :0]
    means = torch.nn.functional.avg_pool2d(slices, side, stride=1)
    rows = means[..., side:, :] - means[..., :-side, :]
    stride = max(side // 2, 1)
    return (rows[..., side:] - rows[..., :-side])[..., ::stride, ::stride] * (side / 2)


def _samples(details: Tensor) -> Tensor:
    """(C, n) of the places where all channels are known, and the image is not constant."""
    flat = details.flatten(1)
    return flat[:, flat.isfinite().all(0) & flat.ne(0).any(0)]


def _variance(samples: Tensor) -> Tensor:
    return samples.square().median(1).values / _MEDIAN_OF_CHI_SQUARED


def _peak_over_scales(slices: Tensor, floor: Tensor) -> float:
    """How many times stronger the noise is at its worst scale than from pixel to pixel.

    The object's own structure grows with the scale too, but lies along few combinations of the channels.
    The kernel is the same in all of them, so the combination that rises least shows the noise alone.
    """
    finest = _samples(_details(slices, 1))
    deviations = _variance(finest).maximum(floor).sqrt()[:, None]
    peak = 1.0
    for side in _BLOCK_SIDES[1:]:
        coarse = _samples(_details(slices, side))
        if coarse.shape[1] < max(_FEWEST_SAMPLES, 4 * len(slices)):
            break
        combinations = torch.linalg.eigh((coarse / deviations) @ (coarse / deviations).T).eigenvectors.T
        strong, weak = (_variance(combinations @ (part / deviations)) for part in (coarse, finest))
        peak = max(peak, float((strong / weak.clamp_min(1e-12)).quantile(0.25)))
    return peak


def _correlation(first: Tensor, second: Tensor) -> Tensor:
    """Of the rows of (A, n) with those of (B, n), from their signs, which edges cannot dominate."""
    return (math.pi / 2 * (first.sign() @ second.sign().T) / max(first.shape[1], 1)).sin()


def _shared_by_channels(details: Tensor) -> float:
    """Monoenergetic images, for one, are all made from the same two basis images."""
    samples = _samples(details)
    return max(float(torch.linalg.eigvalsh(_correlation(samples, samples))[-1]), 1.0)


def _shared_by_slices(details: Tensor) -> float:
    total = 1.0
    for lag in range(1, min(details.shape[1], _SLICES_THAT_SHARE_NOISE + 1)):
        near, far = _samples(torch.cat([details[:, lag:], details[:, :-lag]])).chunk(2)
        total += 2 * max(float(_correlation(near, far).diagonal().mean()), 0)
    return total
