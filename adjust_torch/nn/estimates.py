"""What the iteration must know of each scan in a batch: its noise, line integrals and amplitudes.

The solver finds these with medians, maxima and tests of significance. Here they are smooth functions of the
data, so that the layer's gradient is the derivative of everything that it computes.
"""

import torch
from torch import Tensor

from adjust_torch.priors.filters import blur
from adjust_torch.projectors import Projector
from adjust_torch.projectors.fbp import apply_filter
from adjust_torch.solvers.joint.maps.iteration import mix

_SAMPLE_RAYS = 8000
# Noise is never taken to be below this share of a channel's signal.
_LEAST_NOISE = 1e-4
# The mean of x^2 / (1 + x^2 / 4) for a standard normal x.
_SOFT_MEAN_SQUARE, _SOFTENING_ROUNDS = 0.6290, 4
_LEAST_AMPLITUDE = 1e-6


def noise_variance(sinograms: Tensor, mask: Tensor | None = None) -> Tensor:
    """(B, C) float64 variance of each channel of (B, C, *sinogram_shape) scans, where `mask` is False."""
    # An odd stride, so that the lines of a volume do not all come from a few views.
    stride = sinograms[0, 0].numel() // _SAMPLE_RAYS | 1
    lines = sinograms.flatten(2, -2)[:, :, ::stride].double()
    power = lines.square().mean((2, 3))
    floor = _LEAST_NOISE**2 * (power + 1e-6 * power.mean(1, keepdim=True)) + 1e-20
    if lines.shape[-1] < 3:
        return floor
    rough = lines.diff(n=2).flatten(2) / 6**0.5
    usable = torch.ones_like(rough)
    if mask is not None:
        usable = (~mask.flatten(2, -2)[:, :, ::stride].unfold(-1, 3, 1).any(-1)).flatten(2).to(rough)
    channels, samples = rough.shape[1:]
    variance = _variance_without_edges(rough, usable, floor)
    if samples < 4 * channels:
        return variance
    # Edges of the object show in all channels and noise in one: keep what the others cannot predict.
    precision = torch.linalg.inv_ex(rough @ rough.mT + torch.diag_embed(floor * samples)).inverse
    weights = precision / precision.diagonal(dim1=1, dim2=2)[..., None]
    unshared = weights @ rough * (samples / (samples - channels + 1)) ** 0.5
    # Either estimate can only be too high: one by the object's texture, the other by other channels' noise.
    return variance.minimum(_variance_without_edges(unshared, usable, floor))


def _variance_without_edges(rough: Tensor, usable: Tensor, floor: Tensor) -> Tensor:
    squares, count = rough.square() * usable, usable.sum(2).clamp_min(1)
    variance = squares.sum(2) / count + floor
    for _ in range(_SOFTENING_ROUNDS):  # Large values count for less each round.
        softened = squares / (1 + squares / (4 * variance[..., None]))
        variance = softened.sum(2) / (count * _SOFT_MEAN_SQUARE) + floor
    return variance


def unmix(sinograms: Tensor, spectra: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Weighted least squares on each ray, for (B, M, C) spectra. A zero spectrum gets zeros.

    Returns:
        The (B, M, *sinogram_shape) line integrals and their (B, M, M) float64 covariance.
    """
    weighted = spectra.double() / variance[:, None]
    curvature = weighted @ spectra.double().mT
    # A weak prior on the size of the line integrals, for spectra that the channels cannot tell apart.
    signal = (sinograms.flatten(2).square().mean(2) / variance).sum(1, keepdim=True)
    diagonal = curvature.diagonal(dim1=1, dim2=2)
    is_absent = diagonal == 0
    ridge = diagonal * (1e-3 / (signal + 1) + 1e-13) + is_absent
    covariance = torch.linalg.inv_ex(curvature + torch.diag_embed(ridge)).inverse * ~is_absent[..., None]
    return mix((covariance @ weighted).to(sinograms), sinograms, sinograms.ndim - 2), covariance


def amplitudes(projector: Projector, ramp: Tensor, line_integrals: Tensor, bound: float | None) -> Tensor:
    """(B, M) roughly the largest value of each map, from a back projection filtered with `ramp`."""
    image = blur(projector.T(apply_filter(line_integrals, ramp)), projector.geometry.ndim, 3)
    squares = image.flatten(2).square() + _LEAST_AMPLITUDE**2
    # A mean that weighs each voxel by its eighth power. The divisor cancels; it only keeps the range.
    weights = (squares / squares.detach().amax(2, keepdim=True)) ** 4
    return ((weights * squares).sum(2) / weights.sum(2)).sqrt().clamp(_LEAST_AMPLITUDE / 2, bound)
