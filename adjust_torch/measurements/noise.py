"""The variance of each measurement, from the open-beam counts or from the sinograms themselves."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.devices import empty
from adjust_torch.physics.noise import ZERO_COUNT

# Estimates use about this many values, but no fewer rays: those give each variance to about 4%.
_SAMPLE_VALUES, _FEWEST_RAYS = 800_000, 8000
# Noise is never taken to be below this share of a channel's signal: float32 and the tables end there.
_LEAST_NOISE = 1e-5
_LEVELS = 6
MEDIAN_OF_CHI_SQUARED = 0.4549
# Variance that grows faster than this is counting noise, unless rays are darker than any count allows.
_COUNTING_GROWTH, _DARKEST_COUNT = 0.7, 25.0
# Nor is it if they have less noise than that by this much, in log variance.
_QUIETER_THAN_COUNTING = 2.0
# The logarithm of fewer photons than this is too biased to use.
_FEWEST_PHOTONS, _FEW_PHOTONS = 5.0, 15.0
_MOST_COUNTS = 10.0
# Beyond this many e-folds from the open beam, no count tells anything more.
DARKEST = 40.0
# The variance of a channel that is left out.
NO_SIGNAL = 1e8


@dataclass(frozen=True)
class NoiseModel:
    """Independent noise of variance `open_beam * exp(growth * attenuation)`.

    Counting noise has a growth of 1 and an open-beam variance of 1 / photons; added white noise has a growth
    of 0. Both tensors have the axes of the sinograms and broadcast to them.
    """

    open_beam: Tensor
    growth: Tensor

    @property
    def _is_white(self) -> bool:
        """Known only on the CPU, since asking would wait for any other device."""
        return self.growth.is_cpu and not self.growth.any()

    def variance(self, attenuation: Tensor) -> Tensor:
        if self._is_white:
            return torch.broadcast_tensors(self.open_beam.to(attenuation), attenuation)[0]
        return (self.growth * attenuation).clamp_max_(40).exp_() * self.open_beam

    def debiased(self, sinograms: Tensor) -> Tensor:
        """Remove the bias of the logarithm. For counts, this is adding half a photon."""
        if self._is_white:
            return empty(self.variance(sinograms)).copy_(sinograms)
        growth = self.growth.clamp_min(1e-12)
        return sinograms - (self.variance(sinograms) * (growth.square() / 2)).log1p() / growth

    def has_few_photons(self, attenuation: Tensor) -> Tensor:
        """True where `debiased` is not good enough for sums over many rays."""
        return self.is_of_few_photons(self.variance(attenuation))

    def is_of_few_photons(self, variance: Tensor) -> Tensor:
        """The same, from the (C, ...) `variance` of single rays."""
        return (variance > 1 / _FEW_PHOTONS) & (self.growth == 1).view(-1, *[1] * (variance.ndim - 1))

    def transmission(self, sinograms: Tensor) -> Tensor:
        """Counts over the open beam's. Half a photon or less stands for none."""
        transmission = (-sinograms).exp()
        return transmission * (transmission > 1.01 * ZERO_COUNT * self.open_beam)

    def shortfall(self, sinograms: Tensor, fitted: Tensor) -> Tensor:
        """(expected - counted) / expected photons: Poisson's residual on the scale of the attenuation."""
        # A count this far above the model's proves it wrong; by how much no longer matters.
        most = _MOST_COUNTS * (self.open_beam * fitted.clamp_max(40).exp()).clamp_min(1)
        return 1 - (self.transmission(sinograms) * fitted.clamp_max(40).exp()).minimum(most)

    def scoring(self, sinograms: Tensor, fitted: Tensor) -> tuple[Tensor, Tensor]:
        """The weight of each value, and its residual from the `fitted` attenuation.

        Their product is the slope of Poisson's likelihood, or for a growth of 0 that of least squares. The
        weight is the mean of the expected and the counted photons, so that a step is at most two e-folds.
        """
        growth = self.growth.clamp_min(1e-6)
        expected, counted = (
            (-growth * values).clamp(-DARKEST, DARKEST).exp() for values in (fitted, sinograms)
        )
        is_zero = (self.growth == 1) & ((counted / self.open_beam - ZERO_COUNT).abs() < 1e-3)
        residual = ((sinograms - fitted) * (growth / 2)).tanh().masked_fill(is_zero, 1) * (2 / growth)
        return (expected + counted.masked_fill(is_zero, 0)) / (2 * self.open_beam), residual

    def aperture_variance(self, sinograms: Tensor) -> Tensor:
        """What a steep edge adds. A pixel averages counts across it, which no line integral stands for."""
        if self._is_white:
            return empty(sinograms).zero_()
        variance = self.variance(sinograms)
        squares = (sinograms.diff().square() - variance[..., 1:] - variance[..., :-1]).relu()
        squares = torch.nn.functional.pad(squares, (1, 1))
        squares = (squares[..., 1:] + squares[..., :-1]) * self.growth
        # The mean of an exponential over a pixel: a 24th of the slope's square, and later half the slope.
        return (squares / (24 + 24 * (1 + squares * self.growth / 72).sqrt())).square()

    def is_starved(self, attenuation: Tensor) -> Tensor:
        if self._is_white:
            return torch.zeros_like(self.variance(attenuation), dtype=torch.bool)
        return self.variance(attenuation) * self.growth.square() > 1 / _FEWEST_PHOTONS

    def without(self, channels: list[int]) -> "NoiseModel":
        """In which those say nothing. Unlike a mask, that needs no weight for each ray."""
        if not channels:
            return self
        rows = torch.tensor(channels, device=self.growth.device)
        open_beam = self.open_beam.expand(len(self.growth), *self.open_beam.shape[1:])
        return NoiseModel(open_beam.index_fill(0, rows, NO_SIGNAL), self.growth.index_fill(0, rows, 0))

    def at(self, index: tuple[slice | Tensor, ...]) -> "NoiseModel":
        """The model of `sinograms[index]`, for one slice or index vector per leading axis."""
        return NoiseModel(*(broadcast_part(values, index) for values in (self.open_beam, self.growth)))


def broadcast_part(values: Tensor, index: tuple[slice | Tensor, ...]) -> Tensor:
    """`values[index]`, except along axes of length 1, which stay as they are."""
    return values[
        tuple(slice(None) if size == 1 else part for size, part in zip(values.shape, index, strict=False))
    ]


def noise_model(sinograms: Tensor, photons: Tensor | None, mask: Tensor | None) -> NoiseModel:
    """Poisson noise if the open-beam `photons` are known, else a fit to the (C, ...) sinograms."""
    shape = (-1, *[1] * (sinograms.ndim - 1))
    if photons is not None:
        return NoiseModel(1 / photons, sinograms.new_ones(len(sinograms)).view(shape))
    lines = sinograms.flatten(1, -2)
    # An odd stride, so that the lines of a volume do not all come from a few views.
    stride = lines[0].numel() // max(_SAMPLE_VALUES // len(lines), _FEWEST_RAYS) | 1
    bad = None if mask is None else mask.flatten(1, -2)[:, ::stride]
    open_beam, growth = _fit(lines[:, ::stride].double(), bad)
    return NoiseModel(open_beam.to(sinograms).view(shape), growth.to(sinograms).view(shape))


def _fit(lines: Tensor, bad: Tensor | None) -> tuple[Tensor, Tensor]:
    """(C,) open-beam variance and growth from (C, lines, detectors)."""
    power = lines.square().mean((1, 2))
    floor = _LEAST_NOISE**2 * power.clamp_min(1e-6 * float(power.max()))
    if lines.shape[-1] < 3 or lines[0].numel() < 8 * _LEVELS:
        return floor, torch.zeros_like(floor)
    left, middle, right = (lines[..., k : lines.shape[-1] - 2 + k].flatten(1) for k in range(3))
    # The two are uncorrelated, so sorting by level does not select for noise.
    rough, level = (left - 2 * middle + right) / 6**0.5, (left + middle + right) / 3
    usable = torch.ones_like(rough, dtype=torch.bool)
    if bad is not None:
        usable = ~(bad[..., :-2] | bad[..., 1:-1] | bad[..., 2:]).flatten(1)
    # Padding, and air that was set to zero, say nothing of the noise elsewhere.
    is_constant = (rough == 0).all(0)
    if (~is_constant).sum() >= 8 * _LEVELS:
        usable &= ~is_constant
    unshared = _unshared(rough * usable, floor)
    # Channels that share their usable rays are taken together.
    together = [slice(None)] if (usable == usable[0]).all() else [slice(c, c + 1) for c in range(len(usable))]
    profiles = []
    for some in together:
        rays = usable[some][0]
        profiles.append(
            _profile(level[some][:, rays], rough[some][:, rays], unshared[some][:, rays], floor[some, None])
        )
    levels, heights = (torch.cat(part) for part in zip(*profiles, strict=True))
    centred = levels - levels.mean(1, keepdim=True)
    spread = centred.square().sum(1).clamp_min(1e-300)
    slopes = (centred * heights).sum(1) / spread
    # A slope within the scatter of the medians is none, and none is steeper than that of counting.
    is_sloped = slopes > 3 * (5.4 * _LEVELS / usable.sum(1) / spread).sqrt()
    growth = slopes.clamp(0, 1) * is_sloped
    if 4 * (growth > _COUNTING_GROWTH).sum() >= len(growth) and levels.max() < _DARKEST_COUNT:
        # Counting noise, then, in all channels. Go by the brighter rays: the darkest may have no photons.
        open_beam = (heights - levels)[:, : _LEVELS // 2].median(1).values
        if not _is_too_quiet(heights, open_beam[:, None] + levels):
            return open_beam.exp().maximum(floor), torch.ones_like(growth)
    # Noise that levels off must not be extrapolated until the darkest rays look starved.
    steepest = (heights[:, -1] - heights.mean(1) + _QUIETER_THAN_COUNTING / 2) / centred[:, -1].clamp_min(
        1e-300
    )
    growth = growth.minimum(steepest.relu())
    return (heights - growth[:, None] * levels).mean(1).exp().maximum(floor), growth


def _is_too_quiet(heights: Tensor, expected: Tensor) -> bool:
    """Whether dark rays lack the noise that counting would give them; both are (C, levels) log variances."""
    # Rays with next to no photons prove nothing: they all hold the same value.
    has_photons = expected < -math.log(_FEWEST_PHOTONS / 2)
    is_quiet = (heights < expected - _QUIETER_THAN_COUNTING) & has_photons
    return bool(4 * is_quiet[:, _LEVELS // 2 :].any(1).sum() > len(heights))


def _unshared(rough: Tensor, floor: Tensor) -> Tensor:
    """What the other channels cannot predict of each. Edges of the object show in all, noise in one."""
    channels, samples = rough.shape
    if samples < 4 * channels and channels > 1:
        # Too few rays to weigh so many channels: take every other one at a time.
        halves = torch.empty_like(rough)
        for half in (slice(0, None, 2), slice(1, None, 2)):
            halves[half] = _unshared(rough[half], floor[half])
        return halves
    precision = torch.linalg.inv(rough @ rough.T + torch.diag(floor * samples))
    return precision @ rough / precision.diagonal()[:, None] * (samples / (samples - channels + 1)) ** 0.5


def _profile(level: Tensor, rough: Tensor, unshared: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """(c, levels) a few rising levels of each channel's attenuation, and the log variance at each."""
    channels, samples = level.shape
    if samples < 4 * _LEVELS:
        return level.new_zeros(channels, _LEVELS), floor.log().expand(-1, _LEVELS)
    # NumPy sorts several times quicker, and a sample is small enough to take to it.
    order = torch.from_numpy(level.numpy(force=True).argsort(1)).to(level.device)[:, samples % _LEVELS :]
    groups = (one.gather(1, order).unflatten(1, (_LEVELS, -1)) for one in (rough, unshared))
    # Either estimate can only be too high: one by the object's texture, the other by other channels' noise.
    medians = torch.minimum(*(one.square_().median(-1).values for one in groups))
    middles = level.gather(1, order.unflatten(1, (_LEVELS, -1))[..., (samples // _LEVELS - 1) // 2])
    return middles, (medians / MEDIAN_OF_CHI_SQUARED).maximum(floor).log()
