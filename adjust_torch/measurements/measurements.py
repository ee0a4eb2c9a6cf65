"""A scan's measurements with their noise, a few lines at a time so that no temporary is large."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np
import torch
from torch import Tensor

from adjust_torch.devices import batch_values
from adjust_torch.measurements.counts import first_guess, leading_spectra, one_photon
from adjust_torch.measurements.image_noise import image_variance
from adjust_torch.measurements.inclusions import has_dense_inclusions
from adjust_torch.measurements.noise import NO_SIGNAL, NoiseModel, noise_model
from adjust_torch.problem import Problem

_PIECE_VALUES = 1 << 19
# On the CPU no ray holds all its energies at once. It takes about this many of those values.
_VALUES_OF_A_RAY = 16
# The noise is fitted to about this many rays, and averaged over fewer.
_SAMPLE_RAYS, _AVERAGED_RAYS = 24_000, 8000
# With a larger share of values that are too few photons for a logarithm, the counts are used as such.
_MOST_STARVED = 0.05
# Fewer expected photons than this say next to nothing, and make a linear estimate too noisy.
_DARK = 0.1
# The outermost rays of an object that fits on the detector cross less than this share of the mean.
_EMPTY_EDGE = 0.05
# A share of masked values that the other channels of their rays can stand in for.
FEW_MASKED = 1e-5


@dataclass(frozen=True)
class Piece:
    """Part of a scan along the first axis after the channels.

    Attributes:
        place: where it lies on that axis.
        attenuation: (C, ...) as measured; masked values are interpolated from their neighbours.
        mask: True where a value is bad; None if none is.
        spectra: (C, K) that span the scan, if its counts are few; else None.
        across: where it lies on the next axis, if it is one of `Measurements.blocks`.
    """

    place: slice
    attenuation: Tensor
    noise: NoiseModel
    mask: Tensor | None
    spectra: Tensor | None = None
    across: slice = field(default_factory=lambda: slice(None))

    @property
    def rays(self) -> tuple[slice, slice]:
        """Its index in a sinogram."""
        return self.place, self.across

    @property
    def unbiased(self) -> Tensor:
        """The attenuation without the bias that noise gives a logarithm."""
        return self._linearised[0]

    @property
    def level(self) -> Tensor:
        """The attenuation by which to judge the noise of `unbiased`."""
        return self._linearised[1]

    def of_views(self, views: slice) -> "Piece":
        index = (slice(None), *[slice(None)] * (self.attenuation.ndim - 3), views)
        mask = None if self.mask is None else self.mask[index]
        return Piece(self.place, self.attenuation[index], self.noise.at(index), mask, self.spectra)

    @cached_property
    def _linearised(self) -> tuple[Tensor, Tensor]:
        debiased = self.noise.debiased(self.attenuation)
        if self.spectra is None:
            return debiased, debiased
        guess = first_guess(self.attenuation, self.noise, self.mask, self.spectra)
        shortfall = self.noise.shortfall(self.attenuation, guess).masked_fill_(self.unusable(guess), 0)
        is_few = self.noise.has_few_photons(guess)
        return torch.where(is_few, guess + shortfall, debiased), torch.where(is_few, guess, debiased)

    def unusable(self, attenuation: Tensor) -> Tensor:
        """True where a value is masked, or `attenuation` leaves too few photons for `unbiased`."""
        is_counted = self.spectra is not None
        starved = (
            self.noise.variance(attenuation) > 1 / _DARK if is_counted else self.noise.is_starved(attenuation)
        )
        return starved if self.mask is None else starved | self.mask


class Measurements:
    """The sinograms of a problem, and what is known of their noise.

    Attributes:
        variance: (C,) float64, typical of each channel; infinite for a channel with nothing usable.
        unusable_share: (C,) of each channel's values that are masked or starved of photons.
        unevenness: how many times noisier than the quietest rays the noisiest are, in variance.
        peak: (C,) float64, the largest attenuation in each channel.
        sample: a few thousand rays from all over the scan.
        needs_photons: whether many values are too dark to use without knowing the open beam's counts.
    """

    def __init__(self, problem: Problem) -> None:
        shape = problem.sinograms.shape[1:]
        index: tuple[slice | Tensor, ...] = (slice(None), *map(torch.from_numpy, sampled_lines(shape)))
        photons, self.mask = (
            None if values is None else values.expand_as(problem.sinograms)[index]
            for values in (problem.photons, problem.mask)
        )
        self.sinograms = problem.sinograms[index]
        self.is_image = not problem.projector.has_rays
        if self.is_image:
            bound = image_variance(problem.sinograms, problem.mask).to(self.sinograms).view(-1, 1, 1)
            self.noise = NoiseModel(bound, torch.zeros_like(bound))
        else:
            self.noise = noise_model(self.sinograms, photons, self.mask)
        is_counted = photons is not None
        if not (is_counted or self.is_image) and (steps := one_photon(self.sinograms, self.mask)) is not None:
            steps, is_counted = steps.view_as(self.noise.open_beam), True
            known = steps.isfinite()
            self.noise = NoiseModel(
                steps.where(known, self.noise.open_beam), self.noise.growth.masked_fill(known, 1)
            )
        stride = self.sinograms[0].numel() // _AVERAGED_RAYS | 1
        lines, self._spectra = slice(min(stride, self.sinograms.shape[1]) // 2, None, stride), None
        sample = self._piece(lines)
        is_starved = bool(sample.noise.is_starved(sample.attenuation).double().mean() > _MOST_STARVED)
        self.needs_photons = is_starved and not is_counted
        if is_starved and is_counted:
            self._spectra = leading_spectra(self.sinograms, self.noise, self.mask)
            sample = self._piece(lines)
        self.sample, level = sample, sample.attenuation if self._spectra is None else sample.level
        usable = ~sample.unusable(level).flatten(1)
        variance = sample.noise.variance(level).flatten(1).double() * usable
        self.variance = (variance.sum(1) / usable.sum(1)).nan_to_num(torch.inf)
        self.unusable_share = 1 - usable.double().mean(1)
        relative = (variance / self.variance[:, None]).sum(0) / usable.sum(0)
        self.unevenness = float(relative.nanquantile(0.99) / relative.nanquantile(0.01))
        self._left_out: list[int] = []
        self._hold(problem.sinograms, problem.photons, problem.mask)
        self.peak = self.sinograms.flatten(1).amax(1).double()

    @property
    def has_few_counts(self) -> bool:
        """Whether the maps need the Poisson likelihood, even under the linear model."""
        return self._spectra is not None

    @property
    def is_masked(self) -> bool:
        """Whether enough values are masked to be worth a weight for each ray."""
        return self.mask is not None and bool(self.mask.count_nonzero() > FEW_MASKED * self.mask.numel())

    @cached_property
    def is_dense(self) -> bool:
        """Whether it holds inclusions at whose edges the rays within one pixel differ widely."""
        level = self.sample.level if self.has_few_counts else self.sample.attenuation
        return not self.is_image and has_dense_inclusions(level, self.sample.noise, 1 / self.variance)

    @cached_property
    def is_cut_off(self) -> bool:
        """Whether the object reaches beyond the detector."""
        attenuation = self.sample.attenuation
        return not self.is_image and bool(attenuation[..., [0, -1]].mean() > _EMPTY_EDGE * attenuation.mean())

    def of_part(self, sinograms: Tensor, photons: Tensor | None, mask: Tensor | None) -> "Measurements":
        """Other rays of the same scan, with what is known of its noise from these."""
        part = copy.copy(self)
        part._hold(sinograms, photons, mask)
        return part

    def without(self, channels: list[int]) -> "Measurements":
        """With no weight on these channels, here and in any part."""
        rest = copy.copy(self)
        rest._left_out, rest.noise = channels, self.noise.without(channels)
        rest.sample = replace(self.sample, noise=self.sample.noise.without(channels))
        rest.variance = self.variance.clone()
        rest.variance[channels] = NO_SIGNAL
        return rest

    def with_values(self, sinograms: Tensor, mask: Tensor) -> "Measurements":
        """The same rays with the same noise."""
        twin = copy.copy(self)
        twin.sinograms, twin.mask = sinograms, mask
        return twin

    def pieces(self, multiple: int = 1, energies: int = 0) -> Iterator[Piece]:
        """All of the scan, in lengths that are a `multiple`, and shorter if each ray gets many `energies`."""
        length = max(self._rays_at_once(energies) // self.sinograms[0, 0].numel() // multiple, 1) * multiple
        for first in range(0, self.sinograms.shape[1], length):
            yield self._piece(slice(first, first + length))

    def blocks(self, energies: int) -> Iterator[Piece]:
        """As `pieces`, but on the CPU a large detector row comes a few views at a time, to stay in cache."""
        *rows, views, width = self.sinograms.shape[1:]
        length = max(self._rays_at_once(energies) // width, 1)
        if not (rows and self.sinograms.is_cpu) or length >= views:
            yield from self.pieces(energies=energies)
            return
        length = math.ceil(views / math.ceil(views / length))
        for row, first in product(range(*rows), range(0, views, length)):
            yield self._piece(slice(row, row + 1), slice(first, first + length))

    def _rays_at_once(self, energies: int) -> int:
        energies = min(energies, _VALUES_OF_A_RAY) if self.sinograms.is_cpu else energies
        return batch_values(_PIECE_VALUES, self.sinograms.device) // max(len(self.sinograms), energies)

    def _hold(self, sinograms: Tensor, photons: Tensor | None, mask: Tensor | None) -> None:
        self.sinograms, self.mask = sinograms, mask
        if photons is None:
            per_channel = (-1, *[1] * (sinograms.ndim - 1))
            self.noise = NoiseModel(
                self.noise.open_beam.view(per_channel), self.noise.growth.view(per_channel)
            )
        else:
            self.noise = noise_model(sinograms, photons, mask).without(self._left_out)

    def _piece(self, place: slice, across: slice = slice(None)) -> Piece:
        index = (slice(None), place, across)
        values, mask = self.sinograms[index], None if self.mask is None else self.mask[index]
        if mask is not None and mask.is_cpu and not mask.numpy().any():
            mask = None
        values = values if mask is None else bridged(values, mask)
        return Piece(place, values, self.noise.at(index), mask, self._spectra, across)


def sampled_lines(shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The detector lines that tell of the noise: an index vector per axis of a sinogram but the last."""
    # An odd stride, so that the lines of a volume do not all come from a few views.
    lines = np.arange(0, math.prod(shape[:-1]), math.prod(shape) // _SAMPLE_RAYS | 1)
    return tuple(index.copy() for index in np.unravel_index(lines, shape[:-1]))


def bridged(values: Tensor, mask: Tensor) -> Tensor:
    """Masked values interpolated along the detector, so that gaps do not look like edges."""
    left, right, way = bridges(mask)
    return values.gather(-1, left).lerp(values.gather(-1, right), way.to(values.dtype))


def bridges(mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each value, the nearest good columns on its left and right, and its share of the way between."""
    width = mask.shape[-1]
    here = torch.arange(width, device=mask.device)
    left = torch.where(mask, -1, here).cummax(-1).values
    right = torch.where(mask, width, here).flip(-1).cummin(-1).values.flip(-1)
    left, right = torch.where(left < 0, right, left), torch.where(right == width, left, right)
    way = ((here - left) / (right - left).clamp_min(1)).clamp(0, 1)
    return left.clamp(0, width - 1), right.clamp(0, width - 1), way
