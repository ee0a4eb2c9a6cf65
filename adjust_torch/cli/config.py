"""Where the configuration files are, and how to compose them outside the command line. Imports no torch."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, cast

from hydra import compose, initialize_config_dir
from omegaconf import DictConfig, OmegaConf

from adjust_torch.errors import InputError, did_you_mean

Config = dict[str, Any]

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package once installed; beside it in a checkout.
CONFIG_DIR = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def compose_config(*overrides: str) -> Config:
    """The checked configuration for command-line words such as "+experiment=disks" and "size=64"."""
    return checked_config(compose_unchecked(*overrides))


def compose_unchecked(*overrides: str) -> DictConfig:
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        return compose("config", list(overrides))


def group_choices() -> dict[str, list[str]]:
    """The files of each group, such as {"noise": ["none", "paper", "poisson"]}."""
    groups = sorted({path.parent for path in CONFIG_DIR.glob("*/*.yaml")})
    return {group.name: sorted(path.stem for path in group.glob("*.yaml")) for group in groups}


def checked_config(composed: DictConfig) -> Config:
    """Plain values, with every interpolation resolved and the keys that the run itself reads checked."""
    if missing := sorted(OmegaConf.missing_keys(composed)):
        raise InputError(f"Give a value for {' and '.join(missing)}, as in {missing[0]}=...")
    config = cast(Config, OmegaConf.to_container(composed, resolve=True))
    for group in group_choices().keys() - {"experiment"}:
        if not isinstance(config.get(group), dict):
            raise InputError(f"{group} must be one of the choices that --help lists, as in {group}=NAME.")
    rules = _RULES | _SIMULATION_RULES if config["data"]["kind"] == "simulated" else _RULES
    for key, value in flattened(config):
        if key in rules and not rules[key][0](value):
            raise InputError(f"{key} must be {rules[key][1]}, not {value!r}.")
    if config["units"] not in _UNITS:
        hint = did_you_mean(str(config["units"]), _UNITS)
        raise InputError(f"units must be one of {', '.join(_UNITS)}, not {config['units']!r}.{hint}")
    return config


def flattened(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value with its dotted key, such as ("solver.rho", 0.01)."""
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


Rule = tuple[Callable[[Any], bool], str]


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < float("inf")


def _optional(rule: Rule) -> Rule:
    return lambda value: value is None or rule[0](value), f"{rule[1]} or null"


def _energies(example: str, count: int | None = None) -> Rule:
    def holds(value: Any) -> bool:
        return isinstance(value, list) and all(map(_POSITIVE[0], value)) and count in (None, len(value))

    return holds, f"a list of keV such as {example}"


_UNITS = ("native", "fraction", "mg/ml")
_COUNT: Rule = (lambda value: type(value) is int and value > 0, "a positive whole number")
_POSITIVE: Rule = (lambda value: _is_number(value) and value > 0, "a positive number")
_NOT_NEGATIVE: Rule = (lambda value: _is_number(value) and value >= 0, "a number >= 0")

# Solvers, phantoms, sources and readers check their own options.
_RULES: dict[str, Rule] = {
    "seed": (lambda value: type(value) is int and 0 <= value < 2**63, "a whole number >= 0"),
    "n_materials": (
        lambda value: value in (None, "phantom") or _COUNT[0](value),
        "a positive whole number, null (to estimate it) or phantom",
    ),
    "backend": (lambda value: isinstance(value, str), "auto, cpu, astra or tomosipo"),
    "output_dir": (lambda value: isinstance(value, str) and value != "", "the path of a folder"),
    "overwrite": (lambda value: isinstance(value, bool), "true or false"),
    "monoenergetic": _energies("[40,70]"),
    "checkpoint_seconds": _optional(_NOT_NEGATIVE),
    "memory_gb": _optional(_POSITIVE),
    "slab": _optional(_COUNT),
    "dictionary.kind": (lambda value: value in ("tabulated", "file"), "tabulated or file"),
    "dictionary.scale": _POSITIVE,
    "detector.energies": _optional(_energies("[5,35]", 2)),
    "detector.channels": _optional(_COUNT),
    "detector.edges": _optional(_energies("[20,50,80]")),
    "detector.resolution": _optional(_NOT_NEGATIVE),
    "detector.response_step": _POSITIVE,
    "detector.keep": _optional(_COUNT),
}
_SIMULATION_RULES: dict[str, Rule] = {
    "size": _COUNT,
    "views": _COUNT,
    "data.oversampling": _COUNT,
    "geometry.dimensions": (lambda value: type(value) is int and value in (2, 3), "2 or 3"),
    "geometry.arc_degrees": (lambda value: _is_number(value) and value != 0, "a number other than 0"),
    "geometry.pixel_size": _POSITIVE,
    "geometry.coverage": _POSITIVE,
    "geometry.detector_spacing": _optional(_POSITIVE),
    "geometry.source_origin": _optional(_POSITIVE),
    "geometry.origin_detector": _optional(_NOT_NEGATIVE),
    "noise.photons": _POSITIVE,
    "noise.gaussian_percent": _NOT_NEGATIVE,
}
