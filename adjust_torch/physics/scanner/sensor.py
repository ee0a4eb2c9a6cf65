"""What a counting sensor records of a photon, after Schlomka et al. (Phys. Med. Biol. 53, 2008).

Beside the peak at the photon's energy there are peaks where a K photon has escaped or has come from a
neighbour, a tail of shared charge, and the recoil electrons of Compton scattering.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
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

        def one(name: str, index: int = 0) -> Tensor:
            return values[name][..., index, None, None]

        kev, level = self.energies, thresholds[..., None]
        log_kev = (kev / _REFERENCE_KEV).log()

        def sigma(at: Tensor) -> Tensor:
            growth = (0.3 + one("resolution", 1)) * (at.clamp_min(10) / _REFERENCE_KEV).log()
            return self.resolution / _FWHM_PER_SIGMA * (one("resolution") + growth).exp()

        def peak(centre: Tensor, widening: Tensor | float = 1.0) -> Tensor:
            return torch.special.ndtr((centre - level) / (sigma(centre) * widening))

        def ramp(end: Tensor) -> Tensor:
            """Counts above the level from a tail of unit height that reaches up to `end`."""
            width = sigma(end)
            z = (end - level) / width
            return width * (z * torch.special.ndtr(z) + (-z * z / 2).exp() / math.sqrt(2 * math.pi))

        counts, whole = peak(kev), torch.ones_like(kev)
        widening = one("escape", 3).exp()
        for line, area in zip(self.lines, self.escape, strict=True):
            area = area * (one("escape") + one("escape", 1) * log_kev).exp()
            counts = counts + area * (
                peak(kev - line, widening) + one("escape", 2).exp() * peak(line, widening)
            )
            whole = whole + area
        ramps = [ramp(step * kev) for step in TAIL_STEPS]
        height = (
            self.sharing / kev * (one("charge_sharing") + (0.5 + one("charge_sharing", 1)) * log_kev).exp()
        )
        for index, (low, high) in enumerate(zip(TAIL_STEPS, TAIL_STEPS[1:], strict=False)):
            step = height * one("tail_shape", index).exp()
            counts = counts + step * (ramps[index + 1] - ramps[index])
            # Of two pixels that share a photon, one has the larger part: those counts add up to one.
            whole = whole + step * (high - low) * kev * (low >= 0.5)
        recoil = 2 * kev.square() / (_ELECTRON_KEV + 2 * kev)
        counts = (1 - self.compton) * counts / whole + self.compton * (ramp(recoil) - ramps[0]) / recoil
        return -torch.expm1(-self.depth * one("thickness").exp()) * counts
