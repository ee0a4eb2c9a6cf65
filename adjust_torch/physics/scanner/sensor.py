"""What a counting sensor records of a photon, after Schlomka et al. (Phys. Med. Biol. 53, 2008).

Beside the peak at the photon's energy there are peaks where a K photon has escaped or has come from a
neighbour, a tail of shared charge, and the recoil electrons of Compton scattering.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import torch
import xraylib
from torch import Tensor

from adjust_torch.errors import InputError, did_you_mean
from adjust_torch.physics.energies import Array
from adjust_torch.physics.materials import LINEAR_UNIT, material

# The material, its usual thickness in mm, and the share of K escape at 60 keV in a small pixel.
_SENSORS = {
    "CdTe": ("CdTe@5.85", 1.5, 0.25),
    "CZT": ("Cd0.9Zn0.1Te@5.78", 1.8, 0.25),
    "GaAs": ("GaAs@5.32", 0.5, 0.08),
    "Si": ("Si@2.33", 0.5, 0.0),
}
_REFERENCE_KEV, _ELECTRON_KEV = 60.0, 511.0
# The tail is flat between these shares of the photon's energy.
TAIL_STEPS = (0.0, 0.25, 0.5, 0.8, 1.0)
_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_LEAST_MASS_SHARE = 0.1
# In widths from a component's centre; and the keV of a finite difference.
_FAR, _STEP = 6.5, 1e-5


@dataclass(frozen=True)
class Sensor:
    """A sensor's tables on E energies.

    Attributes:
        depth: (E,) its thickness in attenuation lengths.
        compton: (E,) share of the interactions that leave only a recoil electron.
        lines: (L,) keV of its K photons.
        escape: (L, E) area of each escape peak over that of the full peak.
        resolution: keV, full width at half maximum at 60 keV.
        sharing: area of the tail over that of the full peak, at 60 keV.
    """

    energies: Tensor
    depth: Tensor
    compton: Tensor
    lines: Tensor
    escape: Tensor
    resolution: float
    sharing: float

    @classmethod
    def of(
        cls, name: str, energies: Array, thickness: float | None, resolution: float, sharing: float
    ) -> Self:
        if not isinstance(name, str) or name not in _SENSORS:
            hint = did_you_mean(str(name), _SENSORS)
            raise InputError(f"Unknown sensor {name!r}; choose from {', '.join(_SENSORS)}.{hint}")
        description, usual_thickness, escape = _SENSORS[name]
        stuff = material(description)
        parts = list(zip(stuff.elements, stuff.mass_fractions, strict=True))
        photo, compton = (
            np.array([sum(share * section(z, kev) for z, share in parts) for kev in energies.tolist()])
            for section in (xraylib.CS_Photo, xraylib.CS_Compt)
        )
        main = [(z, share) for z, share in parts if share > _LEAST_MASS_SHARE]
        lines = [xraylib.LineEnergy(z, xraylib.KA_LINE) for z, _ in main]
        areas = [escape * share * (energies > xraylib.EdgeEnergy(z, xraylib.K_SHELL)) for z, share in main]
        depth = stuff.attenuation(energies, LINEAR_UNIT) * (thickness or usual_thickness)
        tables = (energies, depth, compton / (photo + compton), np.array(lines), np.array(areas))
        fields: tuple[Any, ...] = (*map(torch.from_numpy, tables), resolution, sharing)
        return cls(*fields)

    def counts_above(self, thresholds: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        """(..., T, E) counts above (..., T) keV for each photon that arrives. `values` are (..., n) each."""
        heights, widths = (part.unsqueeze(-3) for part in self._components(values))
        return (heights * self._shapes(thresholds, widths)).sum(-2)

    def slopes(self, thresholds: Tensor, values: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """`counts_above` for the first of (1 + N, n) `values` that lie close together.

        Also returns its (T, E) derivative by the thresholds, and its (N, T, E) changes towards the others.
        """
        heights, widths = self._components(values)
        shapes = self._shapes(thresholds, widths[0])
        by_threshold = (self._shapes(thresholds + _STEP, widths[0]) - shapes) / _STEP
        by_width = (self._shapes(thresholds, widths[0] + _STEP) - shapes) / _STEP
        changes = torch.einsum("nje,tje->nte", heights[1:] - heights[0], shapes)
        changes = changes + torch.einsum("nje,tje->nte", (widths[1:] - widths[0]) * heights[0], by_width)
        return (heights[0] * shapes).sum(-2), (heights[0] * by_threshold).sum(-2), changes

    @property
    def _peaks(self) -> int:
        return 1 + 2 * len(self.lines)

    @cached_property
    @torch.inference_mode(False)
    def _centres(self) -> Tensor:
        """(J, E) keV of the peaks (full, escape, fluorescence), then the ends of the tails and the recoil."""
        kev, lines = self.energies[None], self.lines[:, None]
        recoil = 2 * kev.square() / (_ELECTRON_KEV + 2 * kev)
        tails = kev.new_tensor(TAIL_STEPS)[:, None] * kev
        return torch.cat([kev, kev - lines, lines.expand(-1, kev.shape[1]), tails, recoil])

    def _components(self, values: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """(..., J, E) half the areas of the peaks and heights of the tails, and the keV of their blurs."""

        def each(name: str) -> tuple[Tensor, ...]:
            return values[name][..., None, None].unbind(-3)

        kev, centres = self.energies, self._centres
        log_kev, component = (kev / _REFERENCE_KEV).log(), torch.arange(len(centres))[:, None]
        (blur, blur_growth), (sharing, sharing_growth) = each("resolution"), each("charge_sharing")
        escape, escape_growth, fluorescence, widening = each("escape")
        blur = blur + (0.3 + blur_growth) * (centres.clamp_min(10) / _REFERENCE_KEV).log()
        blur = blur + widening * ((component > 0) & (component < self._peaks))

        areas = self.escape * (escape + escape_growth * log_kev).exp()
        tail = sharing + (0.5 + sharing_growth) * log_kev + values["tail_shape"][..., None]
        tail = self.sharing / kev * tail.exp()
        # Of two pixels that share a photon, one has the larger part: those counts add up to one.
        larger = kev.new_tensor([(high - low) * (low >= 0.5) for low, high in pairwise(TAIL_STEPS)])
        whole = 1 + areas.sum(-2, keepdim=True) + larger[None] @ tail * kev
        full, recoil = (1 - self.compton) / whole, (self.compton / centres[-1]).expand_as(whole)
        # A step of the tail is a tail up to its upper end, less one up to its lower end.
        steps = torch.cat([-recoil, full * tail, torch.zeros_like(full)], -2)
        ends = steps[..., :-1, :] - steps[..., 1:, :]
        heights = torch.cat([full, full * areas, full * areas * fluorescence.exp(), ends, recoil], -2)
        absorbed = -torch.expm1(-self.depth * each("thickness")[0].exp())
        return absorbed / 2 * heights, self.resolution / _FWHM_PER_SIGMA * blur.exp()

    def _shapes(self, thresholds: Tensor, widths: Tensor) -> Tensor:
        """(..., T, J, E) twice what a unit of each component puts above each threshold."""
        widths, distances = math.sqrt(2) * widths, self._centres - thresholds[..., None, None]
        # Further out nothing changes, but exp is many times slower where it underflows.
        z = (distances / widths).clamp(-_FAR, _FAR)
        shapes, tails = z.erf() + 1, (..., slice(self._peaks, None), slice(None))
        bends = widths[tails] / math.sqrt(math.pi) * z[tails].square().neg_().exp_()
        return torch.cat([shapes[..., : self._peaks, :], bends.addcmul(distances[tails], shapes[tails])], -2)
