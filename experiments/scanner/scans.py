"""Counting scans of rods in water, from exact chords, xraylib's tables and a tabulated sensor.

Nothing here uses the product's physics or its projector.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
import xraylib
from scipy.ndimage import gaussian_filter1d
from scipy.signal import fftconvolve

import adjust_torch as adj
from adjust_torch.geometry import Geometry

Contents = Mapping[str, float]
PMMA = "C5H8O2@1.18"
FRAMES = 1000
CANDIDATES = ["H2O", "Ca", "Ag", "Sn", "I", "Xe", "Ba", "Ce", "Sm", "Gd", "Dy", "Yb", "Ta", "W", "Au", "Bi"]
_DENSITIES = {"Al": 2.699, "Sn": 7.31, "Gd": 7.9, "W": 19.3}
_RAYS_PER_PIXEL = 3


@dataclass(frozen=True)
class Scan:
    """Attributes:

    counts, flat: (C, views, detectors) and (C, detectors).
    rods: each rod's mask, well inside its edge, and the g/ml that it holds beside water.
    """

    counts: np.ndarray
    flat: np.ndarray
    geometry: Geometry
    rods: list[tuple[np.ndarray, Contents]]

    @property
    def sinograms(self) -> np.ndarray:
        return np.log(self.flat[:, None] / self.counts.clip(0.5)).astype(np.float32)

    def scattered(self, share: float, kind: str = "blur") -> Self:
        """With a share of the signal added: blurred widely or narrowly, as its mean, or from the object."""
        width = self.counts.shape[-1]
        # A scattered photon is counted with the thresholds of the pixel that it reaches.
        own = (self.flat / gaussian_filter1d(self.flat, 4, mode="nearest"))[:, None]
        counts = self.counts / own
        if kind == "object":
            source = counts * np.log(self.flat[:, None] / self.counts).clip(0)
            field = gaussian_filter1d(source, 0.25 * width, mode="constant")
            field *= counts[..., width // 2].mean(1)[:, None, None] / field.mean((1, 2), keepdims=True)
        elif kind == "mean":
            field = counts.mean(-1, keepdims=True)
        else:
            field = gaussian_filter1d(counts, {"blur": 0.2, "narrow": 0.06}[kind] * width, mode="nearest")
        return replace(self, counts=self.counts + share * field * own)

    def solve(self, dictionary: adj.Dictionary, **options: Any) -> adj.Result:
        """With the rods as its regions. Warnings are left in the result."""
        regions = {str(number): mask for number, (mask, _) in enumerate(self.rods)}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", adj.AdjustWarning)
            return adj.reconstruct(
                self.sinograms,
                adj.Projector(self.geometry),
                dictionary,
                photons=self.flat,
                regions=regions,
                **options,
            )

    @property
    def materials(self) -> set[str]:
        return {"H2O", *(name for _, contents in self.rods for name in contents)}

    def error(self, result: adj.Result) -> float:
        """The worst mg/ml by which a contrast agent's mean is off in any rod. Calcium is no agent."""
        maps = dict(zip(result.materials, result.maps.numpy(), strict=True))
        return 1000 * max(
            abs((float(maps[name][mask].mean()) if name in maps else 0.0) - contents.get(name, 0.0))
            for name in (self.materials | set(maps)) - {"H2O", "Ca"}
            for mask, contents in self.rods
        )

    def noisy(self, seed: int, dose: float = 1.0) -> Self:
        counts = np.random.default_rng(seed).poisson(dose * self.counts).astype(float)
        return replace(self, counts=counts, flat=dose * self.flat)


@dataclass(frozen=True)
class Detector:
    """Attributes:

    energies, spectrum: (E,) keV in steps of 1, and the photons that reach the sensor.
    sensor: (E', E) counts recorded at 1, 2, ... keV for each photon.
    thresholds: (detectors, C + 1) keV.
    pile_up: the share of the open beam's counts that meet another.
    """

    energies: np.ndarray
    spectrum: np.ndarray
    sensor: np.ndarray
    thresholds: np.ndarray
    photons: float
    pile_up: float = 0.0

    def counts(self, attenuation: np.ndarray) -> np.ndarray:
        """(C, rays, detectors) behind the (rays, detectors, E) log attenuation."""
        return self.recorded(np.exp(-attenuation))

    def recorded(self, transmission: np.ndarray) -> np.ndarray:
        sensor = self.sensor * self.spectrum / (self.sensor @ self.spectrum).sum()
        pulses = transmission @ sensor.T
        if self.pile_up:
            # A paralysable counter: half of the counts that are lost come back at the sum of two energies.
            pairs = np.roll(fftconvolve(pulses, pulses, axes=-1), 1, -1)
            pulses = np.pad(pulses, ((0, 0), (0, 0), (0, pulses.shape[-1] - 1))) + self.pile_up / 2 * pairs
            pulses *= np.exp(-self.pile_up * (transmission @ sensor.sum(0)))[..., None]
        above = (np.arange(1, pulses.shape[-1] + 1) + 0.5 - self.thresholds[..., None]).clip(0, 1)
        return self.photons * np.einsum("rpu,pcu->crp", pulses, -np.diff(above, axis=1))

    @property
    def flat(self) -> np.ndarray:
        return self.counts(np.zeros((1, len(self.thresholds), len(self.energies))))[:, 0]

    def slabs(self, slabs: Sequence[Contents], seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Means of `FRAMES` frames behind each slab, and of the flat field."""
        depths = np.array([sum(mm * self.per_mm(name) for name, mm in slab.items()) for slab in slabs])
        counts = self.counts(np.repeat(depths[:, None], len(self.thresholds), 1))
        random = np.random.default_rng(seed)
        return random.poisson(FRAMES * counts) / FRAMES, random.poisson(FRAMES * self.flat) / FRAMES

    def per_mm(self, description: str, density: float | None = None) -> np.ndarray:
        formula, _, own = description.partition("@")
        return (
            _mass_attenuation(formula, tuple(self.energies))
            * (density or float(own or _DENSITIES[formula]))
            / 10
        )

    def scan(self, diameter: float, rods: Sequence[Contents], views: int = 120, size: float = 0.15) -> Scan:
        """A parallel scan without noise of a water cylinder with a ring of rods, whose contents are g/ml."""
        side = len(self.thresholds)
        pixel, angles = 1.15 * diameter / side, np.linspace(0, np.pi, views, endpoint=False)
        geometry = adj.ParallelBeam((side, side), angles, side, pixel_size=pixel, detector_spacing=pixel)
        places = (
            (np.arange(side * _RAYS_PER_PIXEL) + 0.5 - side * _RAYS_PER_PIXEL / 2) * pixel / _RAYS_PER_PIXEL
        )

        def chords(x: float, y: float, radius: float) -> np.ndarray:
            offsets = places - (x * np.cos(angles) + y * np.sin(angles))[:, None]
            return 2 * np.sqrt((radius**2 - offsets**2).clip(0))

        radius, (rows, cols) = size / 2 * diameter, (np.indices((side, side)) + 0.5 - side / 2) * pixel
        paths, spectra, masks = [chords(0, 0, diameter / 2)], [self.per_mm("H2O", 1.0)], []
        for turn, contents in zip(
            np.linspace(0.2, 0.2 + 2 * np.pi, len(rods), endpoint=False), rods, strict=True
        ):
            x, y = 0.3 * diameter * np.cos(turn), 0.3 * diameter * np.sin(turn)
            paths.append(chords(x, y, radius))
            spectra.append(sum(self.per_mm(name, amount) for name, amount in contents.items()))
            masks.append((np.hypot(cols - x, -rows - y) < 0.7 * radius, contents))
        transmission = np.exp(-np.stack(paths, -1).astype(np.float32) @ np.array(spectra, np.float32))
        counts = self.recorded(transmission.reshape(views, side, _RAYS_PER_PIXEL, -1).mean(2))
        return Scan(counts, self.flat, geometry, masks)


def step_wedge(diameter: float) -> list[Contents]:
    """PMMA by aluminium up to a little more than so many mm of water, and three foils."""
    steps = [{PMMA: share * diameter, "Al": mm} for share in (0, 0.25, 0.5, 0.8, 1.1) for mm in (0, 1, 3, 6)]
    foils = ({"Sn": 0.05}, {"Gd": 0.05}, {"W": 0.025})
    return steps[1:] + [{PMMA: share * diameter} | foil for share in (0.0, 0.6) for foil in foils]


def shifted(edges: Sequence[float], detectors: int, offset: float, spread: float, seed: int) -> np.ndarray:
    """(detectors, C + 1) thresholds. The highest bin has no upper one."""
    errors = offset + spread * np.random.default_rng(seed).standard_normal((detectors, len(edges)))
    return np.array([*edges[:-1], 1000.0]) + errors


@cache
def _mass_attenuation(formula: str, energies: tuple[float, ...]) -> np.ndarray:
    """cm²/g, averaged over each keV."""
    fine = np.add.outer(energies, np.linspace(-0.4, 0.4, 5)).clip(1)
    return np.vectorize(xraylib.CS_Total_CP)(formula, fine).mean(1)
