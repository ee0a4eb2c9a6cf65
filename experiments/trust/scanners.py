"""Random scanners as they really are, and the dictionary that their user would make.

The counts come from spekpy, xraylib and other people's sensors, and from none of the product's physics.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import xraylib
from numpy.random import Generator

import adjust_torch as adj
from experiments.scanner.scans import FRAMES, shifted, step_wedge
from experiments.scanner.sources import czt_detector, mory_detector, schlomka_detector
from experiments.trust.objects import Subject

_ENERGIES_PER_CHANNEL = 6


@dataclass(frozen=True)
class Bench:
    """Attributes:

    energies: (E,) keV.
    count: takes the (views, detectors, E) share that is transmitted to (C, views, detectors) mean counts.
    dictionary: makes the user's from a list of candidates, which may take a calibration.
    """

    energies: np.ndarray
    count: Callable[[np.ndarray], np.ndarray]
    dictionary: Callable[[list[str]], adj.Dictionary]
    description: str
    scatter: float = 0.0


def narrow_channels(
    rng: Generator, subject: Subject, photons: float, is_flawed: bool, is_soft: bool
) -> Bench:
    """Each counts all photons between its edges. A flaw puts the energies off, and bends the table's gain."""
    channels, (lowest, highest, kvp) = (
        int(rng.choice([32, 48, 64])),
        (6, 35, 50) if is_soft else (22, 100, 120),
    )
    edges = np.linspace(lowest, highest, channels + 1)
    error, bend = (either_way(rng, 0.005, 0.03), either_way(rng, 0.01, 0.05)) if is_flawed else (0.0, 0.0)
    gain = 1 + bend * np.sin(rng.uniform(2, 5) * np.linspace(-1, 1, channels) + rng.uniform(0, 2 * np.pi))
    cells = np.linspace(lowest, highest, channels * _ENERGIES_PER_CHANNEL + 1) + error * edges.mean()
    energies = (cells[1:] + cells[:-1]) / 2
    spectrum = tube(energies, kvp, 0.05 if is_soft else 2.0)
    response = np.repeat(np.eye(channels), _ENERGIES_PER_CHANNEL, 1) * photons * spectrum / spectrum.sum()

    def dictionary(names: list[str]) -> adj.Dictionary:
        table = adj.Dictionary.from_materials(names, bin_edges=edges, attenuation=subject.attenuation)
        return table.scaled(gain) if is_flawed else table

    flaw = f", energies {error:+.1%}, gain ±{abs(bend):.1%}" * is_flawed
    description = f"{channels} channels on {lowest} to {highest} keV{flaw}"
    return Bench(energies, lambda passed: np.moveaxis(passed @ response.T, -1, 0), dictionary, description)


def wide_bins(
    rng: Generator,
    subject: Subject,
    photons: float,
    is_flawed: bool,
    has_slabs: bool,
    pixels: int,
    data: Path,
) -> Bench:
    """With slabs the scanner is always off its datasheet, and a flaw is what they have not seen."""
    bins, kvp, aluminium = int(rng.integers(4, 9)), int(rng.choice([110, 120])), int(rng.integers(2, 5))
    thresholds = np.linspace(rng.uniform(22, 30) ** 0.5, rng.uniform(76, 92) ** 0.5, bins) ** 2
    edges = [*(thresholds + rng.uniform(-2, 2, bins)).round().tolist(), kvp]
    sensor = str(rng.choice(["Schlomka's CdTe", "Mory's CdTe", "XCIST's CZT"]))
    if sensor == "Schlomka's CdTe":
        detector = schlomka_detector(edges)
    else:
        detector = mory_detector(data, edges) if sensor == "Mory's CdTe" else czt_detector(data, edges, kvp)

    is_off = has_slabs or is_flawed
    offset, more = (either_way(rng, 0.5, 2), either_way(rng, 0.1, 0.6)) if is_off else (0.0, 0.0)
    extras = ["drift", "scatter"] if has_slabs else ["", "pile-up", "scatter", "bowtie"]
    extra, share = str(rng.choice(extras)) * is_flawed, rng.uniform(0.02, 0.05)
    detector = replace(
        detector,
        spectrum=tube(detector.energies, kvp, aluminium + more),
        thresholds=shifted(edges, pixels, offset, rng.uniform(0, 0.7) * has_slabs, int(rng.integers(2**31))),
        photons=photons,
        pile_up=share * (extra == "pile-up"),
    )
    later = replace(detector, thresholds=detector.thresholds + either_way(rng, 0.3, 1) * (extra == "drift"))
    mm = 3 * np.linspace(-1, 1, pixels)[:, None] ** 2 * (extra == "bowtie")
    bowtie, seed = np.exp(-mm * detector.per_mm("Al")), int(rng.integers(2**31))

    def dictionary(names: list[str]) -> adj.Dictionary:
        scanner = adj.Scanner.from_datasheet(edges, kvp, {"Al": aluminium}, sensor.split()[-1])
        if has_slabs:
            slabs = step_wedge(max(subject.width, 30))
            slabs += [{"Al": 14.0}, {"Al": 3.0, "Sn": 0.2}] * (subject.attenuation == "linear")
            counts, flat = detector.slabs(slabs, seed)
            scanner = scanner.calibrated(counts, slabs, flat=flat, frames=FRAMES)
        if subject.attenuation == "density":
            return scanner.dictionary(names)
        return scanner.dictionary(
            adj.Dictionary.from_materials(names, scanner.energies, attenuation="linear")
        )

    description = f"{sensor} at {' '.join(f'{edge:g}' for edge in edges[:-1])} keV, {kvp} kVp"
    description += f", thresholds {offset:+.1f} keV, filter {more:+.1f} mm" * is_off + f", {extra}" * bool(
        extra
    )
    scatter = share * (extra == "scatter")
    return Bench(
        detector.energies, lambda passed: later.recorded(passed * bowtie), dictionary, description, scatter
    )


def tube(energies: np.ndarray, kvp: float, aluminium: float) -> np.ndarray:
    """(E,) relative photons of a tungsten anode behind so many mm, in cells around evenly spaced keV."""
    kev, photons = _unfiltered(kvp)
    below = np.cumsum(photons * np.exp(-mass_attenuation("Al", kev) * 0.2699 * aluminium))
    half, tops = (energies[1] - energies[0]) / 2, kev + (kev[1] - kev[0]) / 2
    return np.interp(energies + half, tops, below) - np.interp(energies - half, tops, below)


def mass_attenuation(compound: str, energies: np.ndarray) -> np.ndarray:
    """(E,) cm²/g, as the mean over cells around evenly spaced keV."""
    within = (energies[1] - energies[0]) * np.linspace(-0.4, 0.4, 5)
    return np.vectorize(xraylib.CS_Total_CP)(compound, np.add.outer(energies, within)).mean(1)


def either_way(rng: Generator, least: float, most: float) -> float:
    return float(rng.choice([-1, 1]) * rng.uniform(least, most))


@cache
def _unfiltered(kvp: float) -> tuple[np.ndarray, np.ndarray]:
    import spekpy

    return spekpy.Spek(kvp=kvp, th=12, dk=0.5).get_spectrum()
