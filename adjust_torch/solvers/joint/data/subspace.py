"""The directions in channel space along which a scan has signal. Its materials' spectra span them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.solvers.joint.data.measurements import Measurements, Piece

# Neighbouring rays are pooled into about this many blocks, which lifts weak materials above the noise.
_BLOCKS = 3000
_MOST_DIRECTIONS = 24
# A channel with a larger share of unusable values would take too many rays with it.
_MOST_UNUSABLE = 0.02
# Weight of a ray with an unusable channel. Not zero, in case all rays have one.
_DAMAGED = 1e-4
# No table is this exact, and beyond it the sums of squares would lose their digits.
_STRONGEST = 1e5


@dataclass(frozen=True)
class Subspace:
    """Float64 tensors on the CPU, in the channels that are fit for identification.

    Attributes:
        channels: (c,) indices of those channels.
        whitening: (c,) turns their attenuation into multiples of the noise.
        directions: (K, c) orthonormal in whitened channels, strongest first.
        strengths: (K,) length of each direction at which its own error is 1 in every channel.
        faintest: the smallest share of the scan's energy that would still show as a direction.
        block_means, block_variances: (c, blocks) attenuation of the pooled rays and its variance, which is
            infinite where so few photons arrive that the mean is biased.
        block: the views and the detector columns that each of those holds.
    """

    channels: Tensor
    whitening: Tensor
    directions: Tensor
    strengths: Tensor
    faintest: float
    block_means: Tensor
    block_variances: Tensor
    block: tuple[int, int] = (1, 1)

    def whitened(self, spectra: Tensor) -> Tensor:
        """(..., C) spectra as (..., c) multiples of the noise."""
        return spectra.detach().cpu().double()[..., self.channels] * self.whitening


def find_subspace(data: Measurements) -> Subspace:
    """Eigenvectors of the covariance between neighbouring detector pixels.

    Neither independent noise nor a pixel's own error of gain adds anything to that on average.
    """
    channels = _fit_channels(data)
    whitening = data.variance[channels].rsqrt()
    views, detectors = data.sinograms.shape[-2:]
    side = max(round(math.sqrt(data.sinograms[0].numel() / _BLOCKS)), 2)
    block = (min(side, max(views // 24, 1)), min(side, max(detectors // 24, 2), detectors))
    size = block[1]
    blocks = math.prod(data.sinograms.shape[1:-2]) * (views // block[0]) * (detectors // size)
    grams, first = whitening.new_zeros(2, len(channels), len(channels)), 0
    means, variances = moments = torch.empty(2, len(channels), blocks, dtype=torch.float64)
    for piece in data.pieces(multiple=block[0]):
        if piece.attenuation.shape[-2] >= block[0]:
            gram, some = _pool(piece, channels, whitening, block)
            moments[..., first : first + some.shape[-1]] = some
            grams, first = grams + gram, first + some.shape[-1]
    pooled, alone = grams.cpu()

    energies, vectors = torch.linalg.eigh((size * pooled - alone) / (size - 1) if size > 1 else pooled)
    expected = (2 * math.sqrt(blocks * len(channels)) + len(channels)) * math.sqrt(size / max(size - 1, 1))
    # Noise that reaches further than expected is stronger than its model says.
    inflation = max(1.2 * _reach_of_noise(energies, expected) / expected, 1)
    if data.is_image:
        # Neighbouring voxels share their noise, which adds up to 1 a block.
        inflation = max(inflation, blocks / expected)
    threshold = 1.4 * expected * inflation
    # Features a pixel wide can make neighbours disagree, and an eigenvalue of the signal negative.
    energies, order = energies.abs().sort(descending=True)
    count = min(max(int((energies > threshold).sum()), 1), _MOST_DIRECTIONS)
    energies, directions = energies[:count].clamp_min(1), vectors[:, order[:count]].T
    strengths = (energies / (inflation * (energies + inflation * blocks)).sqrt()).clamp_max(_STRONGEST)
    faintest = threshold / float(energies[0])
    return Subspace(channels.cpu(), whitening.cpu(), directions, strengths, faintest, means, variances, block)


def _reach_of_noise(energies: Tensor, expected: float) -> float:
    """Noise spreads the rising `energies` around zero, so the lowest shows how far; unless that is signal."""
    # The lower quartile of Wigner's semicircle lies at 0.4 of its radius.
    plausible = max(-2 * float(energies.quantile(0.25)) / 0.4, 3 * expected)
    return min(-float(energies[0]), plausible)


def mostly_usable(unusable_share: Tensor) -> Tensor:
    """(C,) True for the channels that are usable almost everywhere; in any case for the better half."""
    return unusable_share <= unusable_share.median() + _MOST_UNUSABLE


def _fit_channels(data: Measurements) -> Tensor:
    return (mostly_usable(data.unusable_share) & data.variance.isfinite()).nonzero()[:, 0]


def _pool(piece: Piece, channels: Tensor, whitening: Tensor, block: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Gram matrices of the whitened blocks and of their columns, and the blocks' means and variances."""

    def summed(values: Tensor) -> Tensor:
        """(K, blocks, columns) float64 sums over each block's views."""
        lines = values.unfold(-2, block[0], block[0]).sum(-1)
        return lines.unfold(-1, block[1], block[1]).reshape(len(values), -1, block[1]).double()

    rays, unusable = piece.unbiased, piece.unusable(piece.level)
    variances = summed(piece.noise.variance(piece.level)).sum(-1) / math.prod(block)
    # Leaving out the starved values of a dark block keeps those that were bright by chance.
    is_biased = piece.noise.is_of_few_photons(variances)[channels] & (piece.spectra is None)
    variances = variances[channels]
    if unusable.any():
        trust = torch.where(unusable[channels].any(0, keepdim=True), _DAMAGED, 1.0).to(rays)
        columns, total = summed(rays * trust.sqrt())[channels], summed(trust).sum(-1)
        means = summed(rays * trust)[channels].sum(-1) / total
    else:
        columns, total = summed(rays)[channels], variances.new_tensor(math.prod(block))
        means = columns.sum(-1) / total
    relative = (variances * whitening[:, None].square()).mean(0)
    columns = columns * (whitening[:, None] * (block[0] * relative).rsqrt())[..., None]
    sums = columns.sum(-1)
    grams = [sums @ sums.T / block[1], columns.flatten(1) @ columns.flatten(1).T]
    return torch.stack(grams), torch.stack([means, (variances / total).masked_fill(is_biased, math.inf)])
