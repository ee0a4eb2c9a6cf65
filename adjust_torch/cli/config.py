"""Where the configuration files are, and how to compose them outside the command line. Imports no torch."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, cast

from hydra import compose, initialize_config_dir
from omegaconf import DictConfig, OmegaConf

from adjust_torch.cli.escapes import restored
from adjust_torch.cli.settings import Config as Config
from adjust_torch.cli.settings import check_settings
from adjust_torch.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package once installed; beside it in a checkout.
CONFIG_DIR = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
MISPLACED = (
    "An experiment's file must have '# @package _global_' as its very first line, with no comment, '---' or "
    "byte-order mark before it. Otherwise Hydra does not apply its keys."
)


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
    config = cast(Config, restored(OmegaConf.to_container(composed, resolve=True)))
    if isinstance(config.get("experiment"), dict):
        raise InputError(MISPLACED)
    for group in group_choices().keys() - {"experiment"}:
        if not isinstance(config.get(group), dict):
            raise InputError(f"{group} must be one of the choices that --help lists, as in {group}=NAME.")
    check_settings(config)
    return config


def flattened(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value with its dotted key, such as ("solver.rho", 0.01)."""
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
