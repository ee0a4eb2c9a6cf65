"""Other people's scanners: XCIST's scans and CZT response, and the CdTe response of Mory et al. (2018)."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.special import ndtr

import adjust_torch as adj
from adjust_torch.physics.source import source_spectrum
from experiments.scanner.scans import Contents, Detector, Scan, shifted


def xcist_scan(folder: Path, kind: str) -> Scan:
    """Without noise. `kind` is "plain" or "bowtie"."""
    scan, truth = (np.load(folder / f"xcist/{name}_{kind}.npz") for name in ("scan", "truth"))
    geometry = adj.FanBeam(
        (128, 128),
        scan["angles"],
        128,
        pixel_size=0.9,
        detector_spacing=1.6,
        source_origin=540,
        origin_detector=410,
    )
    rows, cols = np.indices(geometry.shape)
    rods = [
        (
            np.hypot(rows - row, cols - col) < 5.5,
            {str(e): c / 1000 for e, c in zip(truth["elements"], own, strict=True) if c},
        )
        for (row, col), own in zip(truth["rod_centres_rowcol"], truth["concentrations"], strict=True)
    ]
    return Scan(truth["expected_counts"].astype(float), scan["flat"].astype(float), geometry, rods)


def xcist_slabs(folder: Path, kind: str) -> tuple[np.ndarray, np.ndarray, list[Contents]]:
    """The counts, the flat field, and each slab's mm."""
    slabs = np.load(folder / f"xcist/slabs_{kind}.npz")
    names = [
        f"{name}@{density}" for name, density in zip(slabs["materials"], slabs["densities"], strict=True)
    ]
    return (
        slabs["counts"],
        slabs["flat"],
        [dict(zip(names, row.tolist(), strict=True)) for row in slabs["thicknesses"]],
    )


def xcist_datasheet() -> adj.Scanner:
    return adj.Scanner.from_datasheet([25, 33, 42, 50, 58, 68, 81, 95, 120], 120, {"Al": 3.0}, "CZT")


def mory_detector(
    folder: Path,
    edges: Sequence[float],
    *,
    spread: float = 0.0,
    pile_up: float = 0.0,
    seed: int = 0,
    detectors: int = 128,
) -> Detector:
    """With thresholds that are 1.5 keV too high, and 2e6 photons."""
    sensor, spectrum = (
        loadmat(folder / f"mory_scanner/{name}.mat")[name]
        for name in ("detectorResponse", "incidentSpectrum")
    )
    thresholds = shifted(edges, detectors, 1.5, spread, seed)
    return Detector(np.arange(15.0, 122), spectrum[14:121, 0], sensor[:, 14:121], thresholds, 2e6, pile_up)


def cdte_datasheet(edges: Sequence[float]) -> adj.Scanner:
    return adj.Scanner.from_datasheet(edges, 120, {"Al": 2.0}, "CdTe")


def czt_detector(folder: Path, edges: Sequence[float], kvp: float, detectors: int = 96) -> Detector:
    """XCIST's sensor behind 3.5 mm of aluminium, with thresholds 1 keV too low and spread by 0.5 keV."""
    table, kev = np.load(folder / "xcist/xcist_czt.npz"), np.arange(15.0, kvp + 1)
    # The table lies halfway between whole keV.
    sensor = (table["response"] * table["absorption"][:, None]).T
    sensor = (sensor[1:, 1:] + sensor[:-1, :-1])[:, 14 : 14 + len(kev)] / 2
    spectrum = source_spectrum(kev, "W", kvp, {"Al": 3.5}).double().numpy()
    return Detector(kev, spectrum, sensor, shifted(edges, detectors, -1.0, 0.5, 0), 2e6)


def schlomka_detector(
    edges: Sequence[float],
    *,
    offset: float = 1.5,
    spread: float = 0.0,
    pile_up: float = 0.0,
    detectors: int = 48,
) -> Detector:
    """CdTe after the fit of Schlomka et al. (Phys. Med. Biol. 53, 2008), behind 2.6 mm of aluminium."""
    kev, recorded = np.arange(15.0, 121), np.arange(1.0, 151)[:, None]
    sigma = 1.61 + 0.025 * kev

    def peak(centre: np.ndarray) -> np.ndarray:
        return np.exp(-(((recorded - centre) / sigma) ** 2) / 2)

    escape = 0.5 * np.exp(-0.015 * kev) * (kev > 27) * peak(kev - 25)
    sensor = peak(kev) + escape + (0.042 - 0.000213 * kev) * ndtr((kev - 3 * sigma - recorded) / sigma)
    spectrum = source_spectrum(kev, "W", 120, {"Al": 2.6}).double().numpy()
    return Detector(
        kev, spectrum, sensor / sensor.sum(0), shifted(edges, detectors, offset, spread, 0), 2e6, pile_up
    )


def exact_scanner(detector: Detector) -> adj.Scanner:
    """With each pixel's true response, and no pile-up."""
    alone = np.repeat(np.eye(len(detector.energies))[:, None], len(detector.thresholds), 1)
    response = replace(detector, pile_up=0.0).recorded(alone).transpose(2, 0, 1)
    return adj.Scanner.from_response(
        response if np.ptp(response, axis=0).any() else response[0], detector.energies, uncertainty=0
    )
