"""Before a scan: the least noise that each material can have, and the thresholds that make it least."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.physics.materials import LINEAR_UNIT, material
from adjust_torch.physics.scanner import Scanner

# Thresholds are tried so many keV apart, from random starts that hold so many of them in all.
_SPACING, _DRAWN = 0.25, 80
# Directions with less than this share of the information are unknown: tables of attenuation are no finer.
_SINGULAR = 1e-12


@dataclass(frozen=True)
class ScanPlan:
    """The Cramér-Rao bound of one ray in which the amounts of all the materials are unknown.

    Attributes:
        noise: each material's standard deviation in g/ml times mm; infinite if the bins cannot separate it.
        counts: photons that each bin counts behind the object.
        bin_edges, best_bin_edges: keV of the present thresholds, and of as many that give the least noise.
            None for a scanner without a model of its sensor.
        best_noise: as `noise`, with the best thresholds and the same output of the tube.
    """

    noise: dict[str, float]
    counts: list[float]
    bin_edges: list[float] | None = None
    best_bin_edges: list[float] | None = None
    best_noise: dict[str, float] | None = None


@torch.no_grad()
def plan_scan(
    scanner: Scanner,
    materials: Any,
    through: Mapping[str, float],
    photons: float,
    *,
    best_for: Sequence[str] | str | None = None,
) -> ScanPlan:
    """The noise of each material along one ray of the mean pixel, and the thresholds that minimise it.

    Args:
        materials: those to be told apart, as for `Scanner.dictionary`.
        through: millimetres of each material on the ray, such as {"H2O": 30, "I@0.01": 2}.
        photons: the open beam's count in one ray, summed over the scanner's present bins.
        best_for: the materials whose product of noises the best thresholds minimise; None is all.
    """
    if not isinstance(scanner, Scanner):
        raise InputError("plan_scan takes a Scanner first, as from Scanner.from_datasheet or Scanner.load.")
    if isinstance(photons, bool) or not isinstance(photons, Real) or not 0 < float(photons) < math.inf:
        raise InputError(f"photons must be the positive count of one ray in the open beam, not {photons!r}.")
    dictionary = scanner.dictionary(materials)
    assert dictionary.fine_spectra is not None
    names, spectra = dictionary.names, dictionary.fine_spectra.cpu().double()
    wanted = names if best_for is None else dictionary.select(best_for).names
    passed = _transmission(scanner, through)

    # An integrating detector weighs each photon with its energy, in its signal and in its noise.
    weights = torch.ones_like(passed) if scanner.design.counts_photons else scanner.energies
    counted = scanner.response / weights
    counted = counted * (photons / counted.sum()) * passed
    information = _information(counted @ weights.square(), counted @ (spectra * weights).T).sum(0)
    noise, counts = _noise(information), counted.sum(1).tolist()

    def by_name(values: Tensor) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    design = scanner.design
    if design.sensor is None or design.thresholds is None:
        return ScanPlan(by_name(noise), counts)
    kept = design.kept.sort().values
    present = torch.cat([design.thresholds[kept], design.thresholds[kept[-1:] + 1]])
    highest = min(float(present[-1]), float(scanner.energies[-1]))
    steps = torch.arange(math.ceil(present[0] / _SPACING), math.ceil(highest / _SPACING))
    edges = torch.cat([present, _SPACING * steps.double()]).unique()
    above = _counts_above(scanner, counted, edges)
    search = _ThresholdSearch(above.sum(1), above @ spectra.T)
    chosen = search.best(torch.searchsorted(edges, present).tolist(), [names.index(name) for name in wanted])
    best = _noise(search.information(chosen))
    return ScanPlan(by_name(noise), counts, present.tolist(), edges[chosen].tolist(), by_name(best))


@dataclass(frozen=True)
class _ThresholdSearch:
    """Among N edges, by the (N,) counts above each and their (N, M) slopes. The last edge is always used."""

    counts: Tensor
    slopes: Tensor

    def information(self, edges: list[int]) -> Tensor:
        return self._between(edges[:-1], edges[1:]).sum(0)

    def best(self, present: list[int], wanted: list[int]) -> list[int]:
        generator, top = torch.Generator().manual_seed(0), present[-1]
        drawn = (
            torch.randperm(top, generator=generator)[: len(present) - 1]
            for _ in range(1 + _DRAWN // len(present))
        )
        starts = [present, *([*sorted(edges.tolist()), top] for edges in drawn)]
        noises = torch.stack([_noise(self.information(edges)) for edges in starts])
        if not (wanted := [index for index in wanted if noises[:, index].isfinite().any()]):
            return present
        return min((self._improved(edges, wanted) for edges in starts), key=lambda found: found[0])[1]

    def _improved(self, edges: list[int], wanted: list[int]) -> tuple[float, list[int]]:
        """Each threshold in turn is taken out and put back where it does most, until none moves."""
        places, cost = torch.arange(edges[-1]), math.inf
        while True:
            before = cost
            for edge in edges[:-1]:
                rest = [other for other in edges if other != edge]
                others = torch.tensor(rest)
                upper = torch.searchsorted(others, places)
                high, low = others[upper], torch.where(upper > 0, others[upper - 1], places)
                # Below the lowest threshold there is no bin to split.
                lost = self._between(low, high) * (upper > 0)[:, None, None]
                tried = (
                    self.information(rest) - lost + self._between(low, places) + self._between(places, high)
                )
                costs = _log_variances(tried)[:, wanted].sum(1).masked_fill(places == high, math.inf)
                place = int(costs.argmin()) if costs.min() < costs[edge] - 1e-6 else edge
                cost, edges = float(costs[place]), sorted([*rest, place])
            if not cost < before - 1e-6:
                return cost, edges

    def _between(self, low: Any, high: Any) -> Tensor:
        return _information(self.counts[low] - self.counts[high], self.slopes[low] - self.slopes[high])


def _information(variance: Tensor, slopes: Tensor) -> Tensor:
    """(n, M, M) Fisher information of each of n signals, from its variance and its (n, M) slopes."""
    whitened = torch.where(variance[:, None] > 1e-100, slopes / variance[:, None].sqrt(), 0)
    return whitened[:, :, None] * whitened[:, None]


def _scaled(information: Tensor) -> tuple[Tensor, Tensor]:
    """With a diagonal of 1, and the (..., M) sizes that were divided out."""
    sizes = information.diagonal(dim1=-2, dim2=-1).clamp_min(1e-200).sqrt()
    return information / sizes[..., None] / sizes[..., None, :], sizes


def _noise(information: Tensor) -> Tensor:
    """(M,) standard deviations; infinite for a material that has a part in an unknown direction."""
    scaled, sizes = _scaled(information)
    strengths, directions = torch.linalg.eigh(scaled)
    is_known, shares = strengths > _SINGULAR, directions.square()
    noise = (shares[:, is_known] / strengths[is_known]).sum(1).sqrt() / sizes
    return noise.masked_fill(shares[:, ~is_known].sum(1) > 1e3 * _SINGULAR, math.inf)


def _log_variances(information: Tensor) -> Tensor:
    """(..., M); large but finite where `_noise` is infinite, so that a search can find its way out."""
    scaled, sizes = _scaled(information)
    inverse = torch.linalg.inv_ex(scaled + _SINGULAR * torch.eye(sizes.shape[-1])).inverse
    return (inverse.diagonal(dim1=-2, dim2=-1).log() - 2 * sizes.log()).nan_to_num(1e4, 1e4, 1e4)


def _counts_above(scanner: Scanner, counted: Tensor, edges: Tensor) -> Tensor:
    """(N, E) counts above thresholds that are set to these keV, when the present bins count (C, E)."""
    design, named = scanner.design, scanner.parameters
    assert design.sensor is not None and design.thresholds is not None

    def recorded(settings: Tensor) -> Tensor:
        assert design.sensor is not None
        shift = named["threshold_offset"] + named["threshold_errors"].mean()
        return design.sensor.counts_above(settings * (1 + named["threshold_gain"]) + shift, named)

    chance = design.binned(recorded(design.thresholds)).sum(0)
    return recorded(edges) * torch.where(chance > 1e-9, counted.sum(0) / chance, 0)


def _transmission(scanner: Scanner, through: Mapping[str, float]) -> Tensor:
    if not isinstance(through, Mapping):
        raise InputError(f"through must map materials to millimetres, as in {{'H2O': 30}}, not {through!r}.")
    kev, widths = scanner.energies.numpy(), scanner.design.widths.numpy()
    depth = np.zeros_like(kev)
    for name, length in through.items():
        if not isinstance(length, Real) or not 0 <= float(length) < math.inf:
            raise InputError(f"through has {length!r} mm of {name}; give a number of 0 or more.")
        depth += float(length) * material(name).attenuation(kev, LINEAR_UNIT, widths)
    return torch.from_numpy(np.exp(-depth))
