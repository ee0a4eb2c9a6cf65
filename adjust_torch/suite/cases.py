"""The scans of the benchmark. Any change to what they hold needs a new `VERSION`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from adjust_torch.pipeline.settings import (
    DetectorSettings,
    DictionarySettings,
    NoiseSettings,
    OrbitSettings,
    PhantomScan,
    ScannerSettings,
    SpectralSettings,
    SpectrumSettings,
)

VERSION = 1

# Photons of one open ray over all channels, in the full form. A coarser form has as many in all.
DOSES = {"low": 1e4, "medium": 1e5, "high": 1e6}
NARROW_CHANNELS = 60
FLAWS = {"filter": 0.5, "threshold_offset": 1.0, "charge_sharing": 0.2, "threshold_spread": 0.5}


@dataclass(frozen=True, kw_only=True)
class Subject:
    """A phantom, and how it is scanned.

    Attributes:
        width: mm of the grid.
        edges: keV between its wide bins. Its narrow channels divide the same range evenly.
        slabs: that a flawed scanner is calibrated on; without any, it has no such case.
        scored_as: materials that count as another, beside those that the phantom itself merges.
        is_textured: whether each seed draws another specimen.
        coverage: width of the detector, in widths of the grid.
    """

    phantom: Mapping[str, Any]
    width: float
    tube: SpectrumSettings
    edges: Sequence[float]
    candidates: DictionarySettings
    slabs: Sequence[Mapping[str, float]] = ()
    scored_as: Mapping[str, str] = field(default_factory=dict)
    is_textured: bool = False
    coverage: float = 1.0


@dataclass(frozen=True)
class Form:
    """A size of the suite.

    Attributes:
        cases: their names, each "subject/bins/dose".
        most_iterations: a cap on the defaults of the built-in solvers.
    """

    name: str
    size: int
    views: int
    seeds: int
    cases: Sequence[str] = field(repr=False)
    most_iterations: int | None = None


def _tube(anode: str, kvp: float, **filters: float) -> SpectrumSettings:
    return SpectrumSettings(kind="tube", anode=anode, kvp=kvp, filters=filters)


# The paper's 42 elements, each at 1 g/ml.
_ELEMENTS = DictionarySettings(materials=["23..64"], attenuation="mass", scale=0.1)
_DISKS: dict[str, Any] = {
    "width": 0.8,
    "tube": _tube("Mo", 35),
    "edges": [10, 11.9, 12.7, 13.5, 14.3, 15.2, 16.1, 17, 18, 21, 30],
    "candidates": _ELEMENTS,
}
_COUNTING: dict[str, Any] = {"tube": _tube("W", 120, Al=2.0), "edges": [24, 33, 42, 50, 58, 68, 81, 95, 118]}

SUBJECTS = {
    "disks": Subject(phantom={"name": "disks", "materials": "As..Zr"}, **_DISKS),
    "mixed_disks": Subject(phantom={"name": "mixed_disks", "materials": "As..Rb"}, **_DISKS),
    "shepp_logan": Subject(
        phantom={"name": "shepp_logan", "materials": "V..Co"},
        width=0.06,
        tube=_tube("Mo", 35),
        edges=[5, 5.5, 6, 6.5, 7.1, 7.7, 9, 12, 20],
        candidates=_ELEMENTS,
        coverage=1.42,
    ),
    "thorax": Subject(
        phantom={"name": "thorax"},
        width=100,
        tube=_tube("W", 80, Al=1.0),
        edges=[20, 27, 33, 40, 48, 58, 78],
        candidates=DictionarySettings(materials=["phantom", "Ba@0.1", "Gd@0.1"], attenuation="linear"),
    ),
    "mory": Subject(
        phantom={"name": "mory"},
        width=128,
        tube=_tube("W", 120, Al=3.0),
        edges=[30, 51, 62, 72, 83, 118],
        candidates=DictionarySettings(
            materials=["phantom", "Ba@0.01", "Yb@0.01", "Au@0.01"], attenuation="linear"
        ),
        coverage=1.42,
    ),
    "mouse": Subject(
        phantom={"name": "mouse"},
        width=32,
        candidates=DictionarySettings(
            materials=[
                *("water", "fat", "bone"),
                *("Ag", "I", "Ba", "Ce", "Sm", "Gd", "Er", "Yb", "Ta", "W", "Au", "Bi"),
            ],
            attenuation="density",
        ),
        slabs=[
            *({"PMMA": plastic, "Al": metal} for plastic in (10, 20, 32) for metal in (0, 2, 6)),
            *({"PMMA": mm, **foil} for mm in (10, 32) for foil in ({"Sn": 0.05}, {"Gd": 0.05}, {"W": 0.025})),
        ],
        # Few bins cannot tell fat from water less some bone, so no method for known materials takes it.
        scored_as={"fat": "water"},
        is_textured=True,
        **_COUNTING,
    ),
    "rock": Subject(
        phantom={"name": "rock"},
        width=8,
        candidates=DictionarySettings(
            materials=[
                *("quartz", "calcite", "pyrite", "hematite", "sphalerite", "zircon"),
                *("cassiterite", "barite", "monazite", "scheelite", "galena"),
            ],
            attenuation="linear",
        ),
        slabs=[
            *({"PMMA": plastic, "Al": metal} for plastic in (0, 10) for metal in (3, 7, 14)),
            *(
                {"Al": mm, **foil}
                for mm in (3, 7)
                for foil in ({"Cu": 0.3}, {"Sn": 0.1}, {"Gd": 0.1}, {"Pb": 0.1})
            ),
        ],
        is_textured=True,
        **_COUNTING,
    ),
}

FULL = Form(
    "full",
    size=128,
    views=180,
    seeds=3,
    cases=[
        f"{name}/{bins}/{dose}"
        for name, subject in SUBJECTS.items()
        for bins in ("narrow", "wide", *["flawed"] * bool(subject.slabs))
        for dose in DOSES
    ],
)
SHORT = Form(
    "short",
    size=48,
    views=48,
    seeds=2,
    cases=[
        "disks/narrow/medium",
        "shepp_logan/narrow/high",
        "thorax/wide/low",
        "mory/wide/medium",
        "mouse/wide/low",
        "mouse/flawed/high",
        "rock/wide/medium",
    ],
    most_iterations=300,
)
FORMS = {form.name: form for form in (SHORT, FULL)}


def subject_of(case: str) -> Subject:
    return SUBJECTS[case.partition("/")[0]]


def described(form: Form, case: str, seed: int) -> tuple[PhantomScan, SpectralSettings]:
    """What the pipeline simulates for one case."""
    subject, (_, bins, dose) = subject_of(case), case.split("/")
    tube, edges, is_flawed = subject.tube, list(subject.edges), bins == "flawed"
    if bins == "narrow":
        detector = DetectorSettings(energies=[edges[0], edges[-1]], channels=NARROW_CHANNELS)
    else:
        detector = DetectorSettings(edges=edges)
    photons = DOSES[dose] * FULL.size * FULL.views / (form.size * form.views)
    scan = PhantomScan(
        phantom={**subject.phantom, **({"seed": seed} if subject.is_textured else {})},
        size=form.size,
        views=form.views,
        orbit=OrbitSettings(
            beam="parallel",
            dimensions=2,
            arc_degrees=180,
            pixel_size=subject.width / form.size,
            coverage=subject.coverage,
            detector_spacing=None,
            detector_offset=0.0,
        ),
        noise=NoiseSettings(kind="poisson", photons=photons / (detector.channels or len(edges) - 1)),
        oversampling=2,
        seed=seed,
        flaws=FLAWS if is_flawed else None,
        slabs=list(subject.slabs) if is_flawed else None,
        slab_frames=1000,
    )
    if not is_flawed:
        return scan, SpectralSettings(subject.candidates, tube, detector)
    scanner = ScannerSettings(kind="datasheet", kvp=tube.kvp, anode=tube.anode, filters=tube.filters)
    return scan, SpectralSettings(subject.candidates, detector=detector, scanner=scanner)
