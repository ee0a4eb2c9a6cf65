"""Small random scans, with right and with flawed models. A seed decides everything.

ASTRA projects a finer grid than the solver's, and a pixel counts the photons of several rays.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import astra
import numpy as np
import xraylib
from scipy import ndimage

import adjust_torch as adj
from experiments.trust.objects import COMPOUNDS, KINDS, SOFT, Subject
from experiments.trust.scanners import Bench, either_way, mass_attenuation, narrow_channels, wide_bins

# The object is drawn this many times finer, and each detector pixel has as many rays.
FINER = 3
SCANNERS = {"narrow": 0.25, "slabs": 0.5, "datasheet": 0.25}
FLAWS = {"none": 0.6, "unlisted": 0.14, "scanner": 0.14, "centre": 0.04, "flux": 0.04, "truncation": 0.04}
_GIVEN = 0.2
_FLAT_FRAMES = 1000


@dataclass(frozen=True)
class Plan:
    """What sort of scan a seed gives, which is known without making it."""

    seed: int
    kind: str
    scanner: str
    flaw: str
    given: bool

    @classmethod
    def of(cls, seed: int) -> Self:
        rng, kinds = np.random.default_rng([seed, 0]), {name: share for name, (_, share) in KINDS.items()}
        kind, scanner, flaw = (
            str(rng.choice(list(odds), p=list(odds.values()))) for odds in (kinds, SCANNERS, FLAWS)
        )
        return cls(seed, kind, "narrow" if kind == "metals" else scanner, flaw, bool(rng.random() < _GIVEN))


@dataclass(frozen=True)
class RandomScan:
    """Attributes:

    arguments: of `reconstruct`, with the `regions`.
    truth: by material, its (rows, cols) map in the unit of the dictionary's maps, listed or not.
    as_water: by soft material, the g/ml of water that attenuate as 1 g/ml of it does at 60 keV.
    tissue: whether the "water" is really a tissue that no dictionary lists.
    """

    plan: Plan
    arguments: dict[str, Any]
    truth: dict[str, np.ndarray]
    as_water: dict[str, float]
    tissue: bool
    description: str


def random_scan(seed: int, data: Path) -> RandomScan:
    """`data` is the folder of outside data, which has two of the three sensors."""
    plan, rng = Plan.of(seed), np.random.default_rng([seed, 1])
    subject, side = KINDS[plan.kind][0](rng), int(rng.choice([48, 56, 64, 80, 96]))
    phantom, geometry = subject.phantom, _geometry(rng, side, subject.width, plan.flaw == "truncation")
    photons, is_off = 10 ** rng.uniform(5, 7), plan.flaw == "scanner"
    if plan.scanner == "narrow":
        bench = narrow_channels(rng, subject, photons, is_off, plan.kind == "metals")
    else:
        bench = wide_bins(rng, subject, photons, is_off, plan.scanner == "slabs", geometry.detectors, data)

    fractions = phantom.rasterise((side * FINER,) * 2).numpy()
    densities = np.array([one.density for one in phantom.substances], np.float32)[:, None, None]
    compounds = {name: (COMPOUNDS | subject.tissue).get(name, name) for name in phantom.materials}
    shift = round(FINER * either_way(rng, 1, 3)) * (plan.flaw == "centre")
    drift = either_way(rng, 0.02, 0.15) * (plan.flaw == "flux")
    expected, flat = _counts(bench, _projected(fractions * densities, geometry, shift), [*compounds.values()])
    counts = rng.poisson(expected * np.exp(drift * np.linspace(0, 1, geometry.views))[:, None])
    flat = rng.poisson(_FLAT_FRAMES * flat) / _FLAT_FRAMES

    lacking = _unlisted(rng, subject) if plan.flaw == "unlisted" else None
    dictionary = bench.dictionary([name for name in subject.candidates if name != lacking])
    arguments = {
        "sinograms": np.log(flat / counts.clip(0.5)).astype(np.float32),
        "projector": adj.Projector(geometry),
        "dictionary": dictionary,
        "photons": flat,
        "regions": {name: mask.numpy() for name, mask in phantom.masks(geometry.shape).items()},
    }
    if plan.given:
        given = [name for name in phantom.materials if name in dictionary.names]
        arguments["materials"] = [name for name in given if name != "fat" or len(given) < dictionary.channels]
    maps = fractions * densities if subject.attenuation == "density" else fractions
    truth = dict(zip(compounds, maps.reshape(-1, side, FINER, side, FINER).mean((2, 4)), strict=True))
    water = xraylib.CS_Total_CP("H2O", 60.0)
    as_water = {
        name: xraylib.CS_Total_CP(compounds.get(name, COMPOUNDS[name]), 60.0) / water for name in SOFT
    }
    flaws = {
        "unlisted": f"{lacking} unlisted",
        "centre": f"centre {shift / FINER:+.1f} px",
        "flux": f"flux {drift:+.0%}",
    }
    facts = [
        f"{plan.kind} of {', '.join(subject.tissue.get(name, name).split(',')[0] for name in compounds)}",
        f"{subject.width:.2g} mm, {side}², {geometry.views} {geometry.beam} views, {photons:.0e} photons",
        f"{plan.scanner}: {bench.description}",
        "given" if plan.given else f"blind among {len(dictionary)}",
        f"flaw: {flaws.get(plan.flaw, plan.flaw)}",
    ]
    return RandomScan(plan, arguments, truth, as_water, bool(subject.tissue), "; ".join(facts))


def _unlisted(rng: np.random.Generator, subject: Subject) -> str:
    """An agent, a metal or a mineral of the grains."""
    guests = [name for name in subject.phantom.materials[1:] if name not in ("fat", "bone")]
    return str(rng.choice(guests))


def _geometry(rng: np.random.Generator, side: int, width: float, is_truncated: bool) -> Any:
    views, pixel = int(side * rng.choice([0.5, 1, 1, 1.5])), width / side
    detectors = int(side * (rng.uniform(0.55, 0.72) if is_truncated else 1.1))
    if rng.random() < 0.75:
        angles = np.arange(views) * np.pi / views
        return adj.ParallelBeam((side, side), angles, detectors, pixel_size=pixel, detector_spacing=pixel)
    angles, distance = np.arange(views) * 2 * np.pi / views, 3 * width
    return adj.FanBeam(
        (side, side), angles, detectors, distance, distance, pixel_size=pixel, detector_spacing=2 * pixel
    )


def _projected(maps: np.ndarray, geometry: Any, shift: int = 0) -> np.ndarray:
    """(M, views, detectors, FINER) mm times the fine maps, on a detector that is moved by `shift` rays."""
    pixel, rays = geometry.pixel_size / FINER, geometry.detectors * FINER
    beam = (geometry.detector_spacing / FINER / pixel, rays + 2 * abs(shift), np.asarray(geometry.angles))
    if geometry.beam == "parallel":
        kernel, orbit = "linear", astra.create_proj_geom("parallel", *beam)
    else:
        distances = geometry.source_origin / pixel, geometry.origin_detector / pixel
        kernel, orbit = "line_fanflat", astra.create_proj_geom("fanflat", *beam, *distances)
    projector = astra.create_projector(kernel, orbit, astra.create_vol_geom(*maps.shape[1:]))
    lengths = np.stack([astra.OpTomo(projector).FP(one) for one in maps]) * pixel
    astra.projector.delete(projector)
    return lengths[..., abs(shift) + shift :][..., :rays].reshape(len(maps), geometry.views, -1, FINER)


def _counts(bench: Bench, lengths: np.ndarray, compounds: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The (C, views, detectors) mean counts behind mm times g/ml, and the (C, 1, detectors) open beam."""
    per_mm = np.array([mass_attenuation(one, bench.energies) for one in compounds], np.float32) / 10
    passed = sum(np.exp(-np.tensordot(lengths[..., ray], per_mm, (0, 0))) for ray in range(FINER)) / FINER
    # Scatter comes from the object, so the open beam has none.
    scattered = -passed * np.log(passed.clip(1e-30))
    passed += bench.scatter * ndimage.gaussian_filter1d(scattered, 0.25 * passed.shape[1], 1, mode="constant")
    return bench.count(passed), bench.count(np.ones((1, *passed.shape[1:])))
