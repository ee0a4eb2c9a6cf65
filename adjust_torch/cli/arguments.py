"""Command-line words as people type them, and one-line hints where Hydra refuses them. Imports no torch."""

import os
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import cast

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from adjust_torch.cli.config import (
    CONFIG_DIR,
    MISPLACED,
    Config,
    checked_config,
    compose_unchecked,
    flattened,
    group_choices,
)
from adjust_torch.cli.escapes import escaped, restored
from adjust_torch.cli.settings import group_keys
from adjust_torch.errors import InputError, did_you_mean

_PATH_KEYS = re.compile(r"\+*(output_dir|regions|region_names|slabs|.*\.path|detector\.response)")
# Where a key that is added with "+" is either used or refused by the code that reads it.
_OPEN_KEYS = re.compile(
    r"(solver|phantom|hydra|regions|region_names|windows|colours|dictionary\.materials)\..*"
    r"|(data\.(measured|reference|flaws)|scanner\.filters|spectrum\.(anode|kvp|filters|tubes|scintillator))(\..*)?"
)
_QUOTED = r"'[^']*'|\"[^\"]*\""
# A name before its colon; or text in quotes or an interpolation, which is passed over; or a bracket.
_TOKEN = re.compile(
    rf"(?<=[{{,])(?P<name>\s*(?:{_QUOTED})\s*|[^][{{}},:'\"]+)(?=:)|{_QUOTED}|\$\{{[^}}]*\}}|[][{{}}]"
)
_SIMULATION_KEYS = re.compile(r"size|views|detector\.keep|(noise|phantom)(\..*)?")


def quoted(words: Sequence[str]) -> list[str]:
    """With quotes around the paths and names that Hydra's grammar would refuse or misread."""
    is_sweep = not {"-m", "--multirun"}.isdisjoint(words)
    return [_quoted(word, is_sweep) for word in words]


def typed_config(typed: Sequence[str], *own: str) -> Config:
    """For a command that Hydra does not start: its `own` words, and then those that were typed."""
    words = quoted(typed)
    try:
        config = checked_config(compose_unchecked(*own, *words))
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(hint(error, [*own, *words])) from None
    check_added_keys(restored(words), group_choices(), config)
    return config


def check_added_keys(overrides: Sequence[str], groups: Collection[str], config: Config) -> None:
    """Hydra accepts any "+key=value", so a mistyped "+experimnt=thorax" would silently run the default."""
    for key in (word[1:].partition("=")[0] for word in overrides if word.startswith("~")):
        if key.count(".") < 2:
            raise InputError(f"The key {key!r} cannot be removed; give it a value, as in {key}=null.")
    added = [match[1] for word in overrides if (match := re.match(r"\+([^+=]+)=", word))]
    for key in added:
        if key not in groups and not _OPEN_KEYS.fullmatch(key):
            known = [name for name, _ in flattened(config) if name not in added]
            advice = _file_advice(key, "scanner.kvp" in known) or did_you_mean(
                key, [*known, *group_choices()]
            )
            raise InputError(f"Unknown key {key!r}.{advice}")


def unused_keys(overrides: Sequence[str], config: Config) -> list[str]:
    """Those that were typed for a scan on disk, but describe a simulation."""
    keys = [word.partition("=")[0] for word in overrides]
    return list(filter(_SIMULATION_KEYS.fullmatch, keys)) if config["data"]["kind"] == "file" else []


def unread_keys(composed: DictConfig) -> list[str]:
    """A sentence for each key that a user's file has added, and neither the run nor another key reads."""
    config = cast(Config, OmegaConf.to_container(composed))
    top = [*yaml.safe_load((CONFIG_DIR / "config.yaml").read_text(encoding="utf-8")), *group_choices()]
    known = {"": top} | {f"{name}.": keys for name, keys in group_keys(config).items()}

    def is_interpolated(name: str) -> bool:
        """By another key, or by a choice that a sweep may make, as in ${name}."""
        files = (path.read_text(encoding="utf-8") for path in CONFIG_DIR.glob("*/*.yaml"))
        return any(re.search(rf"\$\{{[^}}]*\b{re.escape(name)}\b", text) for text in (str(config), *files))

    return [
        f"Nothing reads the key {restored(prefix + str(name))!r}.{did_you_mean(str(name), keys)}"
        for prefix, keys in known.items()
        for name in (config[prefix[:-1]] if prefix else config)
        if name not in keys and not is_interpolated(str(name))
    ]


def hint(error: Exception, words: Sequence[str]) -> str:
    """What to tell the user about an error of Hydra or OmegaConf."""
    message = restored(str(error))
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        choices = ", ".join(error.options)
        if group == "solver" and ":" in choice:
            return (
                f"Write 'name: {choice}' into conf/solver/mine.yaml, and add --config-dir conf solver=mine."
            )
        return f"Unknown {group} {choice!r}; choose from {choices}.{did_you_mean(choice, error.options)}"
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read {restored(error.override)!r}. Write key=value; inside a list, put text in 'quotes'."
        )
    if re.match(r".*Could not override '[^']*@experiment\b", message):
        return MISPLACED
    if found := re.match(r"Could not override '([^']+)'", message):
        return _unknown_key(found[1], words)
    if found := re.match(r"Ambiguous value for argument '(.*)'", message):
        return f"{found[1]} gives several values. Add -m to sweep over them, or write a list as [a,b]."
    if found := re.match(r"Multiple values for (\w+)", message):
        return f"Choose the {found[1]} only once, and without a plus unless it is an experiment."
    cause = f": {error.__cause__}" if error.__cause__ else ""
    return f"{message.splitlines()[0]}{cause}".splitlines()[0]


def _unknown_key(key: str, words: Sequence[str]) -> str:
    if key == "experiment":
        return "An experiment is chosen with a plus, as in +experiment=disks."
    # The keys depend on the groups that were chosen; of a sweep, each choice is tried with its last value.
    known = list(group_choices())
    pairs = [word.partition("=") for word in words]
    chosen = [f"{name}={value.split(',')[-1]}" for name, _, value in pairs if name.lstrip("+") in known]
    with suppress(HydraException):
        known += dict(flattened(cast(Config, OmegaConf.to_container(compose_unchecked(*chosen)))))
    if key in known:
        return f"Not every run of the sweep has the key {key!r}; sweep only over choices that have it."
    if advice := _file_advice(key, "scanner.kvp" in known):
        return f"Unknown key {key!r}.{advice}"
    group, _, name = key.rpartition(".")
    if (
        group
        and _OPEN_KEYS.fullmatch(key)
        and group.startswith(("spectrum.", "scanner.", "dictionary.", "data."))
    ):
        return f"{group} has no entry {name!r}; add one with +{key}=..."
    siblings = [other.rpartition(".")[2] for other in known if other.rpartition(".")[0] == group]
    if group and siblings:
        choices = ", ".join(siblings)
        return f"Unknown key {key!r}; the chosen {group} has {choices}.{did_you_mean(name, siblings)}"
    if group == "solver":
        return f"The solver's file has no key {name!r}; add it with +{key}=..."
    nested = [other for other in known if other.endswith(f".{key}")]
    advice = f" Did you mean {nested[0]!r}?" if nested else did_you_mean(key, known)
    return f"Unknown key {key!r}.{advice or ' --help lists the keys.'}"


def _file_advice(key: str, has_scanner: bool) -> str:
    if key.startswith("scanner.") and key != "scanner.path" and not has_scanner:
        return f" To give a datasheet, write scanner=datasheet {key}=..."
    group = key.removesuffix(".path")
    is_path = key.endswith(".path") and "file" in group_choices().get(group, [])
    return f" To read a file, write {group}=file {key}=..." if is_path and group != "geometry" else ""


def _quoted(word: str, is_sweep: bool) -> str:
    key, equals, value = word.partition("=")
    if word.startswith("-") or not equals:
        return word
    if "${" in value and _PATH_KEYS.fullmatch(key) and os.path.exists(os.path.expanduser(value)):  # noqa: PTH110, PTH111
        value = escaped(value, r"\$") if key != "output_dir" else value  # A file's own name is not expanded.
    key = escaped(key)
    if value.startswith(("[", "{")):
        return f"{key}={escaped(_with_plain_names(key, value))}"
    if value in ("", "null") or value[0] in "'\"":
        return f"{key}={value}"
    if not _PATH_KEYS.fullmatch(key):
        with suppress(HydraException):
            OverridesParser.create().parse_overrides([f"{key}={value}"])
            return f"{key}={value}"
    values = value.split(",") if is_sweep else [value]
    return f"{key}={','.join(QuotedString(text, Quote.single).with_quotes() for text in values)}"


def _with_plain_names(key: str, value: str) -> str:
    """Of the names in {name:...}, Hydra refuses those in quotes, and silently keeps the last of a pair."""
    levels: list[set[str] | None] = [None]

    def token(found: re.Match[str]) -> str:
        if found[0] in "[{":
            levels.append(set() if found[0] == "{" else None)
        elif found[0] in "]}":
            del levels[max(len(levels) - 1, 1) :]
        elif found["name"] and (names := levels[-1]) is not None:
            is_quoted = (name := found["name"].strip()).startswith(("'", '"'))
            if (name := name[1:-1] if is_quoted else name) in names:
                raise InputError(f"{restored(key)} has the name {name!r} twice. Give each its own.")
            names.add(name)
            return escaped(name, r"^.|\W") if is_quoted else found[0]
        return found[0]

    return _TOKEN.sub(token, value)
