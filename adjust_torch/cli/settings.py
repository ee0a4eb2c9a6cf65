"""The door: a configuration becomes typed records here, and goes no further. Imports no torch."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Annotated, Any, Literal

from annotated_types import MinLen

from adjust_torch.checks import Checked, Positive, Record, Seed
from adjust_torch.errors import InputError
from adjust_torch.pipeline.settings import (
    DetectorSettings,
    DictionarySettings,
    KnownRegions,
    Method,
    NoiseSettings,
    OrbitSettings,
    PhantomScan,
    Resources,
    ScannerSettings,
    SpectralSettings,
    SpectrumSettings,
)

Config = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class _RunKeys(Checked):
    """The keys of a run that no record of the pipeline checks."""

    seed: Seed
    output_dir: Annotated[str, MinLen(1), "the path of a folder"]
    region_names: Annotated[dict[Any, Any] | str | None, "a file, or like {1:tumour,2:heart}"] = None


@dataclass(frozen=True, kw_only=True)
class ImageKeys(Checked):
    """The fields of `derived.presentation.Request`, and the formats to export."""

    units: Literal["auto", "native", "fraction", "mg/ml"]
    monoenergetic: Annotated[list[Positive], "a list of keV such as [40,70]"]
    hounsfield: Annotated[list[Positive], "a list of keV such as [40,70]"]
    without: Annotated[list[str], "a list of names such as [I]"]
    derived: Annotated[list[str], "a list of names such as [effective_z,electron_density]"]
    windows: Annotated[dict[str, Any] | None, "like {I:15,Au:[1,8]}"] = None
    colours: Annotated[dict[str, str] | None, "like {I:red,Au:gold}"] = None
    export: Annotated[list[str], "a list of names such as [nifti,ome-tiff]"]


def check_settings(config: Config) -> None:
    """Solvers, phantoms, sources and readers check their own options later."""
    picked(_RunKeys, config)
    picked(ImageKeys, config)
    for build in (spectral_settings, method, resources, phantom_scan):
        build(config)


def spectral_settings(config: Config) -> SpectralSettings:
    return SpectralSettings(
        picked(DictionarySettings, config["dictionary"]),
        picked(SpectrumSettings, config["spectrum"]),
        picked(DetectorSettings, config["detector"]),
        picked(ScannerSettings, config.get("scanner", {})),
    )


def method(config: Config) -> Method:
    options = {"seed": config["seed"], **config["solver"]}
    return Method(solver=options.pop("name"), options=options, n_materials=config["n_materials"])


def resources(config: Config) -> Resources:
    return picked(Resources, config)


def known_regions(config: Config) -> KnownRegions:
    return picked(KnownRegions, config["data"])


def phantom_scan(config: Config) -> PhantomScan | None:
    """None for a scan on disk."""
    data, geometry = config["data"], config["geometry"]
    if data["kind"] == "file":
        return None
    if data["kind"] != "simulated":
        raise InputError(f"data.kind must be simulated or file, not {data['kind']!r}.")
    if config["phantom"]["name"] is None or "arc_degrees" not in geometry:
        raise InputError("phantom=none and geometry=file describe a scan on disk; add data=file.")
    if geometry["beam"] != "parallel" and "source_origin" not in geometry:
        raise InputError(f"Choose the beam as geometry=fan or geometry=cone, not as {geometry['beam']!r}.")
    groups = {"orbit": picked(OrbitSettings, geometry), "noise": picked(NoiseSettings, config["noise"])}
    return picked(PhantomScan, config | data | groups)


def group_keys(config: Config) -> dict[str, list[str]]:
    """The keys that are read of each group whose other keys `picked` passes over."""
    kinds: dict[str, Any] = {
        "dictionary": DictionarySettings,
        "spectrum": SpectrumSettings,
        "detector": DetectorSettings,
        "scanner": ScannerSettings,
        "noise": NoiseSettings,
    }
    keys = {group: [field.name for field in fields(kind)] for group, kind in kinds.items()}
    if config["data"]["kind"] == "simulated":
        keys["geometry"] = [field.name for field in fields(OrbitSettings)]
        keys["data"] = [
            "kind",
            *(field.name for kind in (PhantomScan, KnownRegions) for field in fields(kind)),
        ]
    return keys


def scan_path(data: Config) -> Any:
    # A folder named by a date reaches us as a number.
    return str(data["path"]) if isinstance(data["path"], int) else data["path"]


def reading_options(data: Config) -> dict[str, Any]:
    """The keys of the group `data` that are arguments of `open_scan`, whose own records check them."""
    others = {"kind", "path", *(field.name for field in fields(KnownRegions))}
    return {name: value for name, value in data.items() if name not in others}


def picked(kind: type[Record], values: Mapping[str, Any]) -> Record:
    """A group also keeps the keys that an experiment set for another of its choices."""
    known = fields(kind)  # type: ignore[arg-type]
    for field in known:
        if field.name not in values and field.default is field.default_factory is MISSING:
            key = getattr(kind, "prefix", "") + field.name
            raise InputError(f"The key {key!r} cannot be removed; give it a value, as in {key}=null.")
    return kind(**{field.name: values[field.name] for field in known if field.name in values})
