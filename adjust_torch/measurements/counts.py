"""Attenuation without bias where photons are few, for the stages that treat it as linear.

No function of one count estimates its logarithm without bias. Near a first guess of the attenuation, though,
`guess + 1 - counted / expected` does, for any count and zero too, and its variance is 1 / expected.
"""

import math

import torch
from torch import Tensor

from adjust_torch.measurements.noise import NoiseModel

# Detector pixels whose counts are pooled for the first guess.
_POOLED = 5
_MOST_DIRECTIONS = 10
# Half a photon takes most of the bias out of a logarithm, and keeps it finite.
_ADDED = 0.5
# The darkest values of a channel that must be whole counts, and how nearly.
_DARKEST_VALUES, _WHOLE = 12, 0.02


def one_photon(sinograms: Tensor, mask: Tensor | None) -> Tensor | None:
    """(C,) the transmission that one photon stands for, if the (C, ...) values are few whole counts.

    It is NaN in channels where that does not show.
    """

    def step(channel: int) -> tuple[float, float]:
        values = sinograms[channel] if mask is None else sinograms[channel][~mask[channel]]
        # The very darkest may stand for zero.
        levels = values.unique()[-_DARKEST_VALUES - 1 : -1].double().neg().exp()
        if len(levels) < 4:
            return math.nan, math.nan
        counts = levels / levels.diff().abs().min()
        is_whole = (counts - counts.round()).abs().max() < _WHOLE
        return (
            (float(levels.sum() / counts.round().sum()), float(counts.min()))
            if is_whole
            else (math.nan, math.nan)
        )

    if not step(int(sinograms.flatten(1).mean(1).argmax()))[1] < 2.5:
        return None
    return sinograms.new_tensor([step(channel)[0] for channel in range(len(sinograms))])


def leading_spectra(sinograms: Tensor, noise: NoiseModel, mask: Tensor | None) -> Tensor:
    """(C, K) float64 spectra that span all that stands out from the noise in (C, ..., detectors) lines."""
    counts, photons = _pooled(sinograms, noise, mask)
    guess = (photons / counts).log()
    for _ in range(2):
        values = guess + noise.shortfall(sinograms, guess)
        spectra = _shared_by_neighbours(values if mask is None else values.where(~mask, guess))
        guess = first_guess(sinograms, noise, mask, spectra)
    return spectra


def _shared_by_neighbours(values: Tensor) -> Tensor:
    """Even and odd pixels have the same signal and their own noise, so their difference shows the noise."""
    pairs = values[..., : values.shape[-1] // 2 * 2].double().unflatten(-1, (-1, 2))
    both = torch.stack([pairs.sum(-1), pairs.diff()[..., 0]])
    signal, chance = both.unfold(-1, min(3, both.shape[-1]), 1).sum(-1).flatten(2)
    scatter = chance.square().mean(1, keepdim=True).sqrt().clamp_min(1e-6)
    # Dark rays are far noisier than the rest, and would make directions of their own.
    trust = ((signal / scatter).square() + (chance / scatter).square()).mean(0).rsqrt().clamp_max(1)
    signal, chance = signal / scatter * trust, chance / scatter * trust
    energies, vectors = torch.linalg.eigh(signal @ signal.T)
    count = int((energies > 1.2 * torch.linalg.eigvalsh(chance @ chance.T)[-1]).sum()) + 1
    spectra: Tensor = vectors[:, -min(count, _MOST_DIRECTIONS) :] * scatter
    return spectra


def first_guess(sinograms: Tensor, noise: NoiseModel, mask: Tensor | None, spectra: Tensor) -> Tensor:
    """(C, ..., detectors) attenuation with little noise: a ray's neighbours, fitted by (C, K) `spectra`."""
    counts, photons = _pooled(sinograms, noise, mask)
    products = spectra[:, None] * spectra[:, :, None]

    def fit(weights: Tensor, weighted: Tensor) -> tuple[Tensor, Tensor]:
        """The fitted values, and the chi squared that they gain."""
        curvature = torch.tensordot(weights.double(), products, ([0], [0]))
        curvature.diagonal(dim1=-2, dim2=-1).add_(1e-6)
        pull = torch.tensordot(weighted.double(), spectra, ([0], [0]))
        step = torch.linalg.solve_ex(curvature, pull[..., None]).result[..., 0]
        return torch.tensordot(spectra, step, ([1], [-1])).to(sinograms), (pull * step).sum(-1).to(sinograms)

    guess = fit(counts - _ADDED, (counts - _ADDED) * (photons / counts).log())[0].clamp_min(-1)
    # Weights from the counts themselves favour the high ones; a step of Poisson's likelihood mends that.
    expected = (photons - _ADDED) * (-guess).exp()
    guess += fit(expected, expected - (counts - _ADDED))[0].clamp(-1, 1)
    # Neighbours are a poor guide at an edge. There the ray's own counts differ from the guess beyond chance.
    weights = noise.variance(guess).reciprocal()
    weights = weights if mask is None else weights.masked_fill(mask, 0)
    step, gain = fit(weights, weights * noise.shortfall(sinograms, guess))
    trust = (1 - 2 * spectra.shape[1] / gain.clamp_min(1e-30)).relu()
    return guess + (trust * step).clamp(-1, 1)


def _pooled(sinograms: Tensor, noise: NoiseModel, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """The counts of each ray's neighbourhood and of its open beam, each with `_ADDED` more."""
    photons = noise.open_beam.reciprocal().expand_as(sinograms)
    photons = photons if mask is None else photons.masked_fill(mask, 0)
    both = torch.stack([photons * noise.transmission(sinograms), photons])
    counts, photons = torch.nn.functional.pad(both, (_POOLED // 2,) * 2).unfold(-1, _POOLED, 1).sum(-1)
    return counts + _ADDED, photons + _ADDED
