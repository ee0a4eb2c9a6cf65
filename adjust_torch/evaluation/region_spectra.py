"""The spectrum that the scan measured in each region, beside those of its named materials and their rival.

A region's measured spectrum is that of its maps plus its share of what they leave unexplained, which a ramp
filter picks from the residual sinograms. With the linear model and all views, that is the region's mean in a
filtered back projection of each channel. Unlike that, it has no streaks from beam hardening or missing views.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from scipy.optimize import nnls
from torch import Tensor

from adjust_torch.derived.contents import channel_spectra
from adjust_torch.evaluation.statements import found_maps
from adjust_torch.physics.energies import Array
from adjust_torch.projectors import Projector
from adjust_torch.projectors.fbp import apply_filter, ramp_response
from adjust_torch.solvers import Result

MOST_REGIONS = 12
# A map is in a region from this share of its highest regional mean.
_PRESENT = 0.1
# No channel weighs more in a fit than one with this relative error.
_LEAST_ERROR = 1e-3
# Voxels of blur after which the projector's own blur changes the gain by under 3%.
_SMOOTH = 2.0
# A voxel is clear of a region's edges if a square this wide around it lies inside.
_CLEAR_OF_EDGES = 5

# The slices of a part of the grid, its projector, and its (C, *sinogram_shape) residual, 0 where masked.
Part = tuple[slice, Projector, Tensor]


@dataclass(frozen=True)
class RegionSpectrum:
    """Spectra are (C,) attenuation in 1/mm, or per unit of length if the dictionary's unit is not known.

    Attributes:
        subject: the map that sets this region apart; None if it is empty.
        measured: NaN in a channel that has no good measurement.
        error: of `measured`, one standard deviation.
        named: the best non-negative fit of the named materials.
        rival: the same with the runner-up in the subject's place, if it has one.
    """

    region: str
    subject: int | None
    measured: Array
    error: Array
    named: Array
    runner_up: str | None
    rival: Array | None


def region_spectra(result: Result, parts: Iterable[Part]) -> list[RegionSpectrum]:
    """Of up to `MOST_REGIONS` of `result.regions`, and for a map in none of them, of its upper half."""
    regions = _regions(result)
    count, (modelled, channels) = len(regions), (spectra := channel_spectra(result)).shape
    voxels, weight = np.zeros(count), np.zeros(count)
    amounts, (excess, variance) = np.zeros((count, modelled)), np.zeros((2, count, channels))
    for slices, projector, residual in parts if count else ():
        maps = [one.detach()[slices].cpu() for one in (*result.maps, result.tissue) if one is not None]
        # No more regions at once than the solver had maps, so that this fits wherever the solve did.
        for batch in np.array_split(np.arange(count), -(-count // len(maps))):
            masks = torch.stack([regions[row].mask(result, slices) for row in batch])
            voxels[batch] += masks.flatten(1).sum(1).numpy()
            amounts[batch] += np.array([[float(one[mask].sum()) for one in maps] for mask in masks])
            probes = _sharpened(projector(masks.to(residual)), projector).flatten(1)
            weight[batch] += _gain(masks, projector, residual) * masks.flatten(1).sum(1).numpy()
            for channel, values in enumerate(residual.flatten(1)):
                excess[batch, channel] += (probes @ values).numpy(force=True)
            probes.square_()
            for channel, values in enumerate(residual.flatten(1)):
                variance[batch, channel] += (probes @ values.square()).numpy(force=True)
    seen = np.flatnonzero(weight > 0)
    means = amounts[seen] / voxels[seen, None]
    own = [regions[row].map for row in seen]
    subjects = [
        found if given is None else given
        for given, found in zip(own, _subjects(means[:, : len(result.maps)], voxels[seen]), strict=True)
    ]
    return [
        _fitted(
            result,
            regions[row].name,
            subject,
            mean @ spectra.numpy(force=True) + excess[row] / weight[row],
            variance[row] ** 0.5 / weight[row],
        )
        for row, subject, mean in zip(seen, subjects, means, strict=True)
    ]


@dataclass(frozen=True)
class _Voxels:
    """The voxels with a `label` in `result.region_labels`, or else those where a `map` exceeds a `level`."""

    name: str
    label: int | None = None
    map: int | None = None
    level: float = 0.0

    def mask(self, result: Result, slices: slice) -> Tensor:
        if self.label is None or result.region_labels is None:
            above = (result.maps.detach()[self.map, slices].cpu() > self.level).numpy()
            inner = ndimage.minimum_filter(above, _CLEAR_OF_EDGES, axes=(-2, -1))
            return torch.from_numpy(inner if inner.any() else above)
        return result.region_labels[slices].cpu() == self.label


def _regions(result: Result) -> list[_Voxels]:
    """For each map the region in which it is strongest, and then the first of the others."""
    names = [] if result.region_labels is None else list(result.regions)
    labelled = [_Voxels(name, label) for label, name in enumerate(names, start=1)]
    strongest = []
    for index in found_maps(result):
        material, peak = result.materials[index], float(result.maps[index].max())
        means = [result.regions[name][material].mean for name in names]
        if means and max(means) > _PRESENT * peak:
            strongest.append(labelled[int(np.argmax(means))])
        elif peak > 0:
            strongest.append(_Voxels(f"where {material} is strongest", map=index, level=peak / 2))
    chosen = list(dict.fromkeys([*strongest, *labelled]))[:MOST_REGIONS]
    return sorted(chosen, key=lambda region: (region.label is None, region.label or 0))


def _gain(masks: Tensor, projector: Projector, like: Tensor) -> Array:
    """What projecting, sharpening and projecting back does to a smooth image where each mask is."""
    smooth = torch.from_numpy(ndimage.gaussian_filter(masks.float().numpy(), _SMOOTH, axes=(-2, -1))).to(like)
    shadows = projector(smooth)
    energy = (_sharpened(shadows, projector) * shadows).flatten(1).sum(1)
    return (energy / smooth.square().flatten(1).sum(1).clamp_min(1e-30)).numpy(force=True)


def _sharpened(shadows: Tensor, projector: Projector) -> Tensor:
    if not getattr(projector, "has_rays", True):
        return shadows
    return apply_filter(shadows, ramp_response(shadows.shape[-1]).to(shadows)).contiguous()


def _subjects(means: Array, voxels: Array) -> list[int | None]:
    """Of the maps that are in a region, the one that fills least of the object: the rod, not its water."""
    if not len(means):
        return []
    strength = means / np.maximum(means.max(0), 1e-300)
    spread = voxels @ strength.clip(0)
    return [
        int(np.argmax(np.where(row > _PRESENT, row / np.maximum(spread, 1e-300), 0)))
        if row.max() > _PRESENT
        else None
        for row in strength
    ]


def _fitted(
    result: Result, region: str, subject: int | None, measured: Array, error: Array
) -> RegionSpectrum:
    spectra = result.spectra.numpy(force=True).astype(np.float64)
    if result.tissue is not None:
        spectra = np.vstack([spectra, result.modelled_entries()[0].spectra[-1].numpy(force=True)])
    is_measured = (error > 0) | (not error.any())
    weights = is_measured / np.hypot(error, _LEAST_ERROR * np.abs(measured) + 1e-30)
    weights /= weights.max()

    def best_fit(basis: Array) -> Array:
        return nnls((basis * weights).T, measured * weights, maxiter=100 * len(basis))[0] @ basis

    runner_up = result.confidence[subject].runner_up if result.confidence and subject is not None else None
    rival = None
    if runner_up in result.dictionary.names:
        swapped = spectra.copy()
        swapped[subject] = result.dictionary.spectra[result.dictionary.index(runner_up)].numpy(force=True)
        rival = best_fit(swapped)
    shown = np.where(is_measured, measured, np.nan)
    return RegionSpectrum(region, subject, shown, error, best_fit(spectra), runner_up, rival)
