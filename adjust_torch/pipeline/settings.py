"""What a job is told, as typed records. The files in `configs/` explain each field. Imports no torch."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from annotated_types import Len, Predicate

from adjust_torch.checks import Checked, Count, NotNegative, Positive, Seed

# In a job's folder: the state of a solve in one piece, and the folder of one in parts.
CHECKPOINT, PARTS = "checkpoint.h5", "checkpoint_parts"


@dataclass(frozen=True, kw_only=True)
class DictionarySettings(Checked):
    """The candidates: tabulated `materials`, or the table at `path`. `materials` may be a `Dictionary`.

    `given` are the solver's own materials, which are tabulated too.
    """

    prefix = "dictionary."
    kind: Literal["tabulated", "file"] = "tabulated"
    materials: Any = None
    attenuation: Any = "mass"
    scale: Positive = 1.0
    path: Any = None
    unit: Any = None
    encoding: Any = None
    given: Any = None


@dataclass(frozen=True, kw_only=True)
class SpectrumSettings(Checked):
    """The source: one tube, a tube for each channel, the table at `path`, or none."""

    prefix = "spectrum."
    kind: Literal["tube", "tubes", "file", "none"] = "none"
    anode: Any = "W"
    kvp: Any = None
    filters: Any = None
    tubes: Any = None
    scintillator: Any = None
    path: Any = None


@dataclass(frozen=True, kw_only=True)
class DetectorSettings(Checked):
    """The channels, where they are not a scan's own, and how sharply they tell energies apart."""

    prefix = "detector."
    energies: Annotated[list[Positive], Len(2, 2), "a list of keV such as [5,35]"] | None = None
    channels: Count | None = None
    edges: Annotated[list[Positive], "a list of keV such as [20,50,80]"] | None = None
    resolution: NotNegative | None = None
    response: Any = None
    response_step: Positive = 1.0
    keep: Count | None = None


@dataclass(frozen=True, kw_only=True)
class ScannerSettings(Checked):
    """The arguments of `Scanner.from_datasheet`, or a scanner's file. `path` may also be a `Scanner`."""

    prefix = "scanner."
    kind: Literal["none", "datasheet", "tubes", "file"] = "none"
    kvp: Positive | None = None
    anode: Any = "W"
    filters: Any = None
    sensor: Any = "CdTe"
    thickness: Positive | None = None
    resolution: Positive | None = None
    charge_sharing: Positive | None = None
    uncertainty: NotNegative = 1.0
    path: Any = None


@dataclass(frozen=True)
class SpectralSettings:
    """All that decides the dictionary, but for the scan itself."""

    dictionary: DictionarySettings
    spectrum: SpectrumSettings = SpectrumSettings()
    detector: DetectorSettings = DetectorSettings()
    scanner: ScannerSettings = ScannerSettings()

    @property
    def has_scanner(self) -> bool:
        return self.scanner.kind != "none" or getattr(self.dictionary.materials, "scanner", None) is not None


@dataclass(frozen=True, kw_only=True)
class OrbitSettings(Checked):
    """The geometry of a simulation, relative to the size of its grid."""

    prefix = "geometry."
    beam: Any
    dimensions: Literal[2, 3]
    arc_degrees: Annotated[float, Predicate(bool), "a number other than 0"]
    pixel_size: Positive
    coverage: Positive
    detector_spacing: Positive | None
    detector_offset: Any
    source_origin: Positive | None = None
    origin_detector: NotNegative | None = None


@dataclass(frozen=True, kw_only=True)
class NoiseSettings(Checked):
    prefix = "noise."
    kind: Any
    photons: Positive | None = None
    gaussian_percent: NotNegative = 0.0


@dataclass(frozen=True, kw_only=True)
class PhantomScan(Checked):
    """A scan that is to be simulated. `phantom` holds the arguments of `make_phantom`.

    With a scanner, the data are made by one with these `flaws`, and the solver's is calibrated on `slabs`.
    """

    phantom: Mapping[str, Any]
    size: Count
    views: Count
    orbit: OrbitSettings
    noise: NoiseSettings
    oversampling: Count = field(default=2, metadata={"key": "data.oversampling"})
    seed: Seed = 0
    flaws: Annotated[Mapping[Any, Any], "like {scatter:0.05}"] | None = field(
        default=None, metadata={"key": "data.flaws"}
    )
    slabs: Any = None
    slab_frames: Count = field(default=1000, metadata={"key": "data.slab_frames"})
    switching: bool = field(default=False, metadata={"key": "data.switching"})


@dataclass(frozen=True)
class KnownRegions:
    """Regions of the grid by the material that fills them, as `data.measured` and `data.reference`."""

    measured: Any = None
    reference: Any = None


@dataclass(frozen=True, kw_only=True)
class Method(Checked):
    """The solver with its `options`. "phantom" materials are as many as a simulation's phantom has."""

    solver: Any = "adjust"
    options: Mapping[str, Any] = field(default_factory=dict)
    n_materials: Count | Literal["phantom"] | None = None


@dataclass(frozen=True, kw_only=True)
class Resources(Checked):
    """Where a job computes, with how much memory, and how it keeps its unfinished work."""

    device: Any = "auto"
    backend: str = "auto"
    memory_gb: Positive | None = None
    slab: Count | None = None
    checkpoint_seconds: NotNegative | None = 60
    overwrite: bool = False
