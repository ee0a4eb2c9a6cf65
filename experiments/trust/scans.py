"""Small random scans, with right and with flawed models. A seed decides everything."""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

import adjust_torch as adj
from adjust_torch.physics import poisson_noise
from adjust_torch.physics.forward import linear_model
from adjust_torch.physics.model import SpectralModel

SIDE, VIEWS = 48, 48
# Objects are drawn on a grid this many times finer, so that no solver is given its own discretisation.
FINER = 3
FAMILIES = {"elements": 0.35, "compounds": 0.4, "wide bins": 0.25}
FLAWS = {
    "none": 0.6,
    "missing entry": 0.14,
    "scanner": 0.14,
    "centre": 0.04,
    "flux": 0.04,
    "truncation": 0.04,
}

_AGENTS = ["Ag", "I", "Ba", "Ce", "Gd", "Yb", "W", "Au", "Bi"]
_SOLIDS = ["bone", "Al", "teflon", "Ti"]

Mixture = dict[str, float]


@dataclass(frozen=True)
class RandomScan:
    """Attributes:

    arguments: of `reconstruct`.
    truth: by region and then by material, the true mean.
    labels: what kind of scan it is.
    """

    arguments: dict[str, Any]
    truth: dict[str, Mixture]
    labels: dict[str, Any] = field(default_factory=dict)


def random_scan(seed: int) -> RandomScan:
    rng = np.random.default_rng(seed)
    family, flaw = (str(rng.choice(list(odds), p=list(odds.values()))) for odds in (FAMILIES, FLAWS))
    is_textured, photons = bool(rng.random() < 0.4), float(10 ** rng.uniform(3, 6))
    dictionary = _dictionary(family, int(rng.choice([5, 6, 8] if family == "wide bins" else [12, 24, 48])))
    body, inserts = _contents(rng, family, dictionary.names)
    names, maps, regions = _drawn(rng, body, inserts, is_textured)

    geometry = _geometry(rng, 1.0, flaw)
    pixel = rng.uniform(0.6, 1.5)
    if family == "elements":
        lengths = adj.Projector(geometry.refined(FINER))(maps)
        pixel = rng.uniform(1.5, 4) / float(linear_model(lengths, dictionary.select(names).spectra).max())
    geometry = _scaled(geometry, pixel)
    true_geometry = geometry
    if flaw == "centre":
        true_geometry = replace(geometry, detector_offset=geometry.detector_spacing * _either_way(rng, 1, 3))
    lengths = adj.Projector(true_geometry.refined(FINER))(maps)

    open_beam = torch.full((dictionary.channels,), photons)
    if (scanner := dictionary.scanner) is None:
        true_table = _miscalibrated(rng, dictionary) if flaw == "scanner" else dictionary
    else:
        true_scanner = _drifted(rng, scanner, geometry.detectors) if flaw == "scanner" else scanner
        true_table = dictionary.seen_by(true_scanner)
        open_beam = open_beam * dictionary.channels * true_scanner.response.sum(1).float()
        # A right scanner is one that is known exactly; a flawed one has only its datasheet.
        if flaw != "scanner":
            dictionary = dictionary.seen_by(replace(scanner, covariance=0 * scanner.covariance))
    sinograms = SpectralModel.of(true_table.select(names), torch.eye(len(names)))(lengths)
    if flaw == "flux":
        sinograms += _either_way(rng, 0.02, 0.15) * torch.linspace(0, 1, geometry.views)[:, None]
    if flaw == "missing entry":
        lacking = str(rng.choice(names))
        dictionary = dictionary.select([name for name in dictionary.names if name != lacking])

    arguments = {
        "sinograms": poisson_noise(sinograms, open_beam, seed),
        "projector": adj.Projector(geometry),
        "dictionary": dictionary,
        "photons": open_beam if rng.random() < 0.7 or scanner else None,
        "regions": regions,
    }
    if is_given := bool(rng.random() < 0.15 and set(names) & set(dictionary.names)):
        arguments["materials"] = [name for name in names if name in dictionary.names]
    coarse = torch.nn.functional.avg_pool2d(maps, FINER)
    truth = {
        key: dict(zip(names, coarse[:, mask].mean(1).tolist(), strict=True)) for key, mask in regions.items()
    }
    labels = {"family": family, "flaw": flaw, "textured": is_textured, "photons": photons, "given": is_given}
    return RandomScan(arguments, truth, labels | {"channels": dictionary.channels, "views": geometry.views})


@cache
def _dictionary(family: str, channels: int) -> adj.Dictionary:
    if family == "elements":
        return adj.Dictionary.from_materials(["Al", "26..50"], bin_edges=np.linspace(6, 35, channels + 1))
    if family == "wide bins":
        edges = [*np.geomspace(25, 85, channels).round(), 120]
        scanner = adj.Scanner.from_datasheet(edges, kvp=120, filters={"Al": 2.0})
        return scanner.dictionary(["H2O", "Ca", *_AGENTS])
    names = ["water", "PMMA", *_SOLIDS, *_AGENTS]
    return adj.Dictionary.from_materials(
        names, bin_edges=np.linspace(22, 100, channels + 1), attenuation="linear"
    )


def _contents(rng: np.random.Generator, family: str, names: list[str]) -> tuple[Mixture, list[Mixture]]:
    """What the body and each insert are made of."""
    if family == "elements":
        chosen = [str(name) for name in rng.choice(names[1:], rng.integers(2, 5), replace=False)]
        body = {chosen.pop(): 1.0} if rng.random() < 0.5 else {}
        # Aluminium is weak beside these metals, and has no edge.
        return body, [{name: 1.0} for name in chosen + ["Al"] * (rng.random() < 0.25)]
    if family == "wide bins":
        agents = rng.choice(_AGENTS, rng.integers(1, 3), replace=False)
        inserts = [{"H2O": 1.0, str(agent): float(rng.uniform(0.004, 0.03))} for agent in agents]
        return {"H2O": 1.0}, inserts + [{"H2O": 0.9, "Ca": float(rng.uniform(0.1, 0.3))}] * (
            rng.random() < 0.5
        )
    inserts = [{str(rng.choice(_SOLIDS[:3])): 1.0}] if rng.random() < 0.6 else []
    for agent in rng.choice(_AGENTS, rng.integers(1, 4), replace=False):
        share = float(10 ** rng.uniform(-3.3, -2.2))
        inserts.append({"water": 1 - share, str(agent): share})
    return {"water": 1.0}, inserts


def _drawn(
    rng: np.random.Generator, body: Mixture, inserts: list[Mixture], is_textured: bool
) -> tuple[list[str], Tensor, dict[str, Tensor]]:
    """The materials, their maps on the fine grid, and a mask inside each part of the object."""
    side = SIDE * FINER
    y, x = (np.mgrid[:side, :side] + 0.5) * 2 / side - 1
    parts = [np.hypot(x / rng.uniform(0.78, 0.92), y / rng.uniform(0.78, 0.92)) < 1]
    turn = rng.uniform(0, 2 * np.pi)
    for angle in turn + 2 * np.pi * np.arange(len(inserts)) / max(len(inserts), 4):
        reach = rng.uniform(0.38, 0.5)
        parts.append(np.hypot(x - reach * np.cos(angle), y - reach * np.sin(angle)) < rng.uniform(0.11, 0.24))
        parts[0] &= ~parts[-1]
    names = list(dict.fromkeys(name for mixture in (body, *inserts) for name in mixture))
    maps, regions = np.zeros((len(names), side, side), np.float32), {}
    for number, (part, mixture) in enumerate(zip(parts, (body, *inserts), strict=True)):
        for name, share in mixture.items():
            maps[names.index(name)] += share * part
        if mixture:
            inside = ndimage.binary_erosion(part.reshape(SIDE, FINER, SIDE, FINER).mean((1, 3)) > 0.9)
            regions[str(number)] = torch.from_numpy(inside)
    if is_textured:
        grain = ndimage.gaussian_filter(rng.normal(size=(side, side)), rng.uniform(2, 8))
        maps *= np.clip(0.8 + 0.1 * grain / grain.std(), 0, 1)
    return names, torch.from_numpy(maps), regions


def _geometry(rng: np.random.Generator, pixel: float, flaw: str) -> Any:
    views = int(rng.choice([VIEWS // 3, VIEWS, VIEWS, VIEWS, 2 * VIEWS]))
    detectors = int(SIDE * rng.uniform(0.55, 0.72)) if flaw == "truncation" else SIDE
    if rng.random() < 0.75:
        return adj.ParallelBeam((SIDE, SIDE), np.arange(views) * np.pi / views, detectors)
    angles = np.arange(2 * views) * np.pi / views
    return adj.FanBeam((SIDE, SIDE), angles, detectors, 3 * SIDE, 3 * SIDE, detector_spacing=2.0)


def _scaled(geometry: Any, pixel: float) -> Any:
    lengths = ["pixel_size", "detector_spacing", "source_origin", "origin_detector"]
    return replace(
        geometry, **{key: pixel * getattr(geometry, key) for key in lengths if hasattr(geometry, key)}
    )


def _either_way(rng: np.random.Generator, least: float, most: float) -> float:
    return float(rng.choice([-1, 1]) * rng.uniform(least, most))


def _miscalibrated(rng: np.random.Generator, dictionary: adj.Dictionary) -> adj.Dictionary:
    """Energies that are 0.5 to 3% off, and a gain that bends by 1 to 5% over the channels."""
    assert dictionary.energies is not None
    place = torch.linspace(-1, 1, dictionary.channels)
    gain = 1 + _either_way(rng, 0.01, 0.05) * torch.sin(rng.uniform(2, 5) * place + rng.uniform(0, 2 * np.pi))
    return dictionary.shifted(_either_way(rng, 0.005, 0.03) * float(dictionary.energies.mean())).scaled(gain)


def _drifted(rng: np.random.Generator, scanner: adj.Scanner, detectors: int) -> adj.Scanner:
    """Other thresholds and filter, and at times pile-up, scatter or a bowtie that no datasheet tells of."""
    flaws = {"threshold_offset": _either_way(rng, 0.5, 2), "filter": _either_way(rng, 0.1, 0.6)}
    extra = rng.choice(["none", "pile_up", "scatter", "bowtie"])
    if extra in ("pile_up", "scatter"):
        flaws[str(extra)] = float(rng.uniform(0.02, 0.05))
    drifted = scanner.with_parameters(**flaws)
    return (
        drifted.with_pixels(filter=3 * np.linspace(-1, 1, detectors) ** 2) if extra == "bowtie" else drifted
    )
