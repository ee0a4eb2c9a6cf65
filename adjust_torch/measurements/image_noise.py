"""The noise of reconstructed images, which neighbouring voxels, slices and often channels share.

The solver takes noise to be independent. So it is given independent noise that is as strong as the images'
is at its strongest, over all spatial frequencies and all combinations of channels. Whatever it then
concludes about names and errors errs on the safe side.
"""

import math

import torch
from torch import Tensor

# Sides of the blocks whose noise is measured, in pixels.
_BLOCK_SIDES = (1, 2, 4, 8, 16)
_FEWEST_SAMPLES, _MOST_SAMPLES, _MOST_VOXELS = 100, 1 << 15, 1 << 19
_MEDIAN_OF_CHI_SQUARED = 0.4549
# No reconstruction is more exact than this share of a channel's signal.
_LEAST_NOISE = 1e-4
# The object is where the channels' mean exceeds this share of its typical value there.
_OCCUPIED = 0.25
# Noise is measured in this share of the object, where it is flattest.
_FLATTEST = 0.4
# From one scale to the next, an object's own structure grows at least this much in variance.
_STILL_RISING = 2.0
_SLICES_THAT_SHARE_NOISE = 3


def image_variance(images: Tensor, mask: Tensor | None = None) -> Tensor:
    """(C,) float64 variance of independent noise that bounds the noise in (C, [slices,] rows, cols) images.

    `mask`, shaped like them, is True where a value is bad.
    """
    slices = _middle_slices(images)
    if mask is not None:
        slices = slices.masked_fill(_middle_slices(mask), torch.nan)
    some = slices.flatten(1)[:, :: slices[0].numel() // _MOST_SAMPLES | 1].double()
    floor = _LEAST_NOISE**2 * some.square().nanmean(1).nan_to_num(0)
    floor = floor.clamp_min(1e-6 * float(floor.max()) + 1e-300)
    # A channel that is masked throughout must not take the others' voxels with it.
    if not (usable := slices.flatten(1).isfinite().any(1)).all():
        slices = slices[usable]
    # Air is often clipped or set to a constant, and is quieter than the object where it is not.
    for candidates in (slices.where(_object(slices), torch.nan), slices):
        scales = [_flat_details(candidates, side) for side in _BLOCK_SIDES]
        if scales := [details for details in scales if _samples(details).shape[1] >= _FEWEST_SAMPLES]:
            floor[usable] = floor[usable].maximum(_bound(scales))
            break
    return floor


def _bound(scales: list[Tensor]) -> Tensor:
    """Noise rises with the scale up to the width of the reconstruction's kernel; structure goes on rising."""
    variances = torch.stack([_variance(_samples(details)) for details in scales])
    growth = (variances[1:] / variances[:-1].clamp_min(1e-300)).median(1).values
    levelled = (growth < _STILL_RISING).nonzero()[:, 0].tolist()
    # Fine texture may keep it from ever levelling off, but not from slowing down.
    slowest = int(growth.argmin()) + 1 if len(growth) and growth.min() < growth[0] / 2 else 0
    peak = levelled[0] + int(growth[levelled[0]] > 1) if levelled else slowest
    at_peak = variances[peak] * _shared_by_channels(scales[peak])
    # Where texture hides the peak, what the channels do not share is still noise.
    unshared = torch.stack([_unshared_variance(_samples(details)) for details in scales]).minimum(variances)
    return at_peak.maximum(unshared.amax(0)) * _shared_by_slices(scales[peak])


def _middle_slices(images: Tensor) -> Tensor:
    slices = images.reshape(len(images), -1, *images.shape[-2:])
    wanted = max(_MOST_VOXELS // math.prod(images.shape[-2:]), 1 + _SLICES_THAT_SHARE_NOISE)
    first = max((slices.shape[1] - wanted) // 2, 0)
    return slices[:, first : first + wanted].cpu()


def _object(slices: Tensor) -> Tensor:
    level = slices.nanmean(0).nan_to_num(0)
    some = level.flatten()[:: level.numel() // _MOST_SAMPLES | 1].double()
    return level > _OCCUPIED * some[some >= some.mean()].median()


def _flat_details(slices: Tensor, side: int) -> Tensor:
    """Chequerboard differences of square blocks, scaled so that white noise keeps its variance.

    They are NaN where the blocks differ most along the rows and columns. Edges show more in those
    differences, whose noise is independent of the chequerboard's.
    """
    if min(slices.shape[-2:]) < 2 * side:
        return slices[..., :0, :0]
    stride = max(side // 2, 1)
    means, apart = (
        slices if side == 1 else torch.nn.functional.avg_pool2d(slices, side, stride),
        side // stride,
    )
    step = means[0].numel() // _MOST_SAMPLES | 1
    upper, lower = means[..., :-apart:step, :].double(), means[..., apart::step, :].double()
    down, across = lower - upper, lower + upper
    details = (down[..., apart:] - down[..., :-apart]) * (side / 2)
    slopes = (down[..., apart:] + down[..., :-apart]).square()
    slopes = (slopes + (across[..., apart:] - across[..., :-apart]).square()).sum(0)
    known = slopes[slopes > 0]
    if len(known) < _FEWEST_SAMPLES:
        return details
    steepest = known.kthvalue(max(int(_FLATTEST * len(known)) + 1, _FEWEST_SAMPLES)).values
    return details.masked_fill(slopes > steepest, torch.nan)


def _samples(details: Tensor) -> Tensor:
    """(C, n) of the places where all channels are known, and the image is not constant."""
    flat = details.flatten(1)
    return flat[:, flat.isfinite().all(0) & flat.ne(0).any(0)]


def _variance(samples: Tensor) -> Tensor:
    return samples.square().median(1).values / _MEDIAN_OF_CHI_SQUARED


def _unshared_variance(samples: Tensor) -> Tensor:
    """Of what the other channels cannot predict of each; 0 where there are too few to tell."""
    channels, count = samples.shape
    if channels < 3 or count < 4 * channels:
        return samples.new_zeros(channels)
    gram = samples @ samples.T
    precision = torch.linalg.inv(gram + torch.diag(1e-10 * gram.diagonal() + 1e-100))
    return _variance(precision @ samples / precision.diagonal()[:, None])


def _correlation(first: Tensor, second: Tensor) -> Tensor:
    """Of the rows of (A, n) with those of (B, n), from their signs, which edges cannot dominate."""
    return (math.pi / 2 * (first.sign() @ second.sign().T) / max(first.shape[1], 1)).sin()


def _shared_by_channels(details: Tensor) -> float:
    """Monoenergetic images, for one, are all made from the same two basis images."""
    samples = _samples(details)
    by_chance = (1 + math.pi / 2 * math.sqrt(len(samples) / samples.shape[1])) ** 2
    largest = float(torch.linalg.eigvalsh(_correlation(samples, samples))[-1])
    return largest if largest > by_chance else 1.0


def _shared_by_slices(details: Tensor) -> float:
    total = 1.0
    for lag in range(1, min(details.shape[1], _SLICES_THAT_SHARE_NOISE + 1)):
        near, far = _samples(torch.cat([details[:, lag:], details[:, :-lag]])).chunk(2)
        total += 2 * max(float(_correlation(near, far).diagonal().mean()), 0)
    return total
