"""A scan pooled into a few thousand blocks of neighbouring rays, without the error that hardening would add.

The mean of a curved function is not the function of the mean. So each ray is first fitted with one bulk
material, and only what that leaves is averaged.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from adjust_torch.geometry import Geometry, ImageGrid
from adjust_torch.physics.forward import Beam
from adjust_torch.physics.model import SpectralModel
from adjust_torch.physics.scanner import Scanner
from adjust_torch.physics.scanner.model import DetectorRays
from adjust_torch.solvers.joint.data.bulk import bulk_fit
from adjust_torch.solvers.joint.data.measurements import Measurements, Piece
from adjust_torch.solvers.joint.data.terms import counted_over_expected

# About this many values in all, but within these numbers of blocks.
_VALUES, _FEWEST_BLOCKS, _MOST_BLOCKS = 24_000, 800, 3000
_FEWEST_VIEWS = 24
# With fewer photons in a ray, counts are averaged and not their logarithms.
_ENOUGH_FOR_A_LOGARITHM = 30.0
# What no model of a block reaches: in log attenuation, and as a share of it.
_LEAST_ERROR, _LEAST_SHARE = 1e-4, 2e-4
# Of the variance that other materials add within a block, hardening turns about this share into an error.
_CURVATURE = 0.1
_CONTRASTS = 3
# Air, and what is too faint to tell from it, attenuates by about this much.
_AIR_ERROR = 2e-3


@dataclass(frozen=True)
class Blocks:
    """B blocks, laid out as one view of B pixels.

    Attributes:
        attenuation, weights: (C, 1, B); a weight is one over the variance, or 0 where nothing was measured.
        partial_volume: (C, 1, B) attenuation that is lost if each pixel adds up the photons across its width.
        quiet_rays: with scatter fields that follow from the bulk alone. Those of `rays` share the
            blocks' noise, so a regression on them would find scatter in noise.
        labels: (*sinogram_shape) the block of each ray; B for a ray that is masked in all channels.
        features: (F, *sinogram_shape) in units of their noise: each ray's bulk, and what differs from that.
    """

    attenuation: Tensor
    weights: Tensor
    partial_volume: Tensor
    rays: DetectorRays
    quiet_rays: DetectorRays
    labels: Tensor
    features: Tensor
    is_air: Tensor

    def means(self, values: Tensor) -> Tensor:
        """(K, B) of (K, *sinogram_shape)."""
        count = self.attenuation.shape[-1]
        return _sums(values, self.labels, count) / _sums(
            torch.ones_like(values[:1]), self.labels, count
        ).clamp_min(1)

    def in_air(self, is_air: Tensor) -> "Blocks":
        """With these (B,) blocks known to cross nothing, so that they show scatter and the beam's level."""
        weights = self.weights / (1 + self.weights * is_air * _AIR_ERROR**2)
        return replace(self, weights=weights, is_air=is_air)

    def beam(self, scanner: Scanner | None, response: Tensor) -> Beam:
        return Beam(response) if scanner is None else scanner.beam_of(self.rays, self.attenuation)


def pooled(data: Measurements, geometry: Geometry, bulk: SpectralModel) -> Blocks:
    """`bulk` is the model of one material that is much like the object."""
    like, scanner = data.sinograms, bulk.scanner
    labels, count = _labels(
        geometry, int(np.clip(_VALUES // len(like), _FEWEST_BLOCKS, _MOST_BLOCKS)), like.device
    )
    if data.mask is not None:
        labels = labels.masked_fill(data.mask.all(0), count)
    totals: dict[str, Tensor] = {}
    has_rays = not isinstance(geometry, ImageGrid)
    thickness, whitening = torch.empty_like(like[:1]), data.variance.rsqrt().to(like)
    contrasts = _contrasts(data, bulk.spectra[0] * whitening) * whitening
    features = like.new_empty(1 + len(contrasts), *like.shape[1:])
    for piece in data.pieces(energies=bulk.energies):
        thickness[:, piece.place], fitted = bulk_fit(piece, bulk.at(piece.attenuation, piece.place))
        fields = _to_average(piece, fitted) | {"thickness": thickness[:, piece.place]}
        fields["rays"] = torch.ones_like(fitted[:1])
        steps = fitted.diff(prepend=fitted[..., :1], append=fitted[..., -1:]).square()
        fields["partial_volume"] = (steps[..., 1:] + steps[..., :-1]) * has_rays / 48
        features[1:, piece.place] = torch.tensordot(contrasts, (piece.attenuation - fitted).clamp(-3, 3), 1)
        if scanner is not None:
            for name, attenuation in (("scatter", piece.attenuation), ("quiet", fitted)):
                rays = scanner.rays(attenuation, piece.place if like.ndim == 4 else slice(None))
                assert rays.fields is not None
                fields[name] = rays.fields.flatten(0, 1)
            if rays.pixels is not None:
                fields["pixels"] = rays.pixels.unsqueeze(-3).expand(*fitted.shape[1:], -1).movedim(-1, 0)
        for name, values in fields.items():
            totals[name] = totals.get(name, 0) + _sums(values, labels[piece.place], count).double()
    features[0] = thickness[0] * (bulk.spectra[0] * whitening).norm()

    means = {name: total / totals["rays"].clamp_min(1) for name, total in totals.items()}
    pixels = means["pixels"].T.to(like) if "pixels" in means else None
    rays, quiet = (
        DetectorRays(pixels, means[name].view(-1, len(like), 1, count).to(like) if name in means else None)
        for name in ("scatter", "quiet")
    )
    assert bulk.fine_spectra is not None and bulk.response is not None
    beam = Beam(bulk.response) if scanner is None else scanner.beam_of(rays, like)
    centre = beam.attenuation(means["thickness"][:, None].to(like), bulk.fine_spectra)[:, 0]
    left, variance = _left_over(totals)
    variance = variance + _LEAST_ERROR**2 + (_LEAST_SHARE * centre).square()
    weights = torch.where(totals["usable"] > 0, 1 / variance, 0).nan_to_num(0)
    attenuation = torch.where(weights > 0, centre + left, centre)
    return Blocks(
        attenuation[:, None].to(like),
        weights[:, None].to(like),
        means["partial_volume"][:, None].to(like),
        rays,
        quiet,
        labels,
        features,
        labels.new_zeros(count, dtype=torch.bool),
    )


def _to_average(piece: Piece, fitted: Tensor) -> dict[str, Tensor]:
    usable = torch.ones_like(fitted) if piece.mask is None else (~piece.mask).to(fitted)
    left = piece.noise.debiased(piece.attenuation) - fitted
    variance, growth = piece.noise.variance(piece.attenuation), piece.noise.growth
    fields = {
        "left": left,
        "squares": left.square(),
        "variance": variance,
        "ratio": counted_over_expected(piece, fitted),
        "expected_variance": piece.noise.variance(fitted),
        "starved": (variance * growth.square() > 1 / _ENOUGH_FOR_A_LOGARITHM).to(fitted),
    }
    return {name: values * usable for name, values in fields.items()} | {"usable": usable}


def _left_over(totals: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """(C, B) mean of what the bulk leaves, and its variance."""
    count = totals["usable"].clamp_min(1)
    left, squares, variance, ratio, expected = (
        totals[name] / count for name in ("left", "squares", "variance", "ratio", "expected_variance")
    )
    spread = (squares - left.square() - variance * (1 + 3 * (2 / count).sqrt())).relu()
    ratio = ratio + expected / count / 2
    is_starved = totals["starved"] > 0
    left = torch.where(is_starved, spread / 2 - ratio.log(), left)
    variance = torch.where(is_starved, expected / ratio + count * spread.square() / 4, variance) / count
    # A channel that lacks some of the block's rays has seen other paths than the rest.
    return left, variance + (_CURVATURE * spread).square() + spread * (
        1 - count / totals["rays"].clamp_min(1)
    )


def _contrasts(data: Measurements, bulk: Tensor) -> Tensor:
    """(F, C) the strongest whitened directions of the scan that are normal to the bulk's."""
    values = data.sample.attenuation.flatten(1).double() * data.variance.rsqrt()[:, None]
    unit = torch.nn.functional.normalize(bulk.double(), dim=0)
    values = values - unit.outer(unit @ values)
    count = min(_CONTRASTS, len(unit) - 1)
    directions: Tensor = torch.linalg.eigh(values @ values.T).eigenvectors.flip(1)[:, :count].T
    return directions.to(bulk)


def _labels(geometry: Geometry, blocks: int, device: torch.device) -> tuple[Tensor, int]:
    """Each ray's block, and how many there are. The axis that is left longest is pooled first."""
    sides, steps = np.array(geometry.sinogram_shape), np.ones(geometry.ndim, int)
    while math.prod(left := -(-sides // steps)) > blocks:
        # Views that lie far apart see other things.
        steps[
            (
                left * np.where((np.arange(len(sides)) == len(sides) - 2) & (left <= _FEWEST_VIEWS), 0.1, 1)
            ).argmax()
        ] += 1
    places = [np.arange(side) for side in sides]
    places[-2] = np.argsort(np.argsort(geometry.angles, kind="stable"))
    labels = np.ravel_multi_index(
        np.ix_(*(place // step for place, step in zip(places, steps, strict=True))), left
    )
    return torch.from_numpy(labels).to(device), math.prod(left.tolist())


def _sums(values: Tensor, labels: Tensor, count: int) -> Tensor:
    return values.new_zeros(len(values), count + 1).index_add_(1, labels.flatten(), values.flatten(1))[
        :, :count
    ]
