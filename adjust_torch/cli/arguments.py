"""Command-line words as people type them, and one-line hints where Hydra refuses them. Imports no torch."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import cast

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import OmegaConf

from adjust_torch.cli.config import Config, compose_unchecked, flattened, group_choices
from adjust_torch.errors import InputError, did_you_mean

_PATH_KEYS = re.compile(r"\+*(output_dir|regions|slabs|.*\.path|detector\.response)")
# Where a key that is added with "+" is either used or refused by the code that reads it.
_OPEN_KEYS = re.compile(
    r"(solver|phantom|hydra|regions|dictionary\.materials)\..*"
    r"|(data\.(measured|reference|flaws)|scanner\.filters|spectrum\.(anode|kvp|filters|tubes|scintillator))(\..*)?"
)
_SIMULATION_KEYS = re.compile(r"size|views|detector\.keep|(noise|phantom)(\..*)?")


def quoted(words: Sequence[str]) -> list[str]:
    """With quotes around the paths and names that Hydra's grammar would refuse or misread."""
    is_sweep = not {"-m", "--multirun"}.isdisjoint(words)
    return [_quoted(word, is_sweep) for word in words]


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


def hint(error: Exception, words: Sequence[str]) -> str:
    """What to tell the user about an error of Hydra or OmegaConf."""
    message = str(error)
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        choices = ", ".join(error.options)
        return f"Unknown {group} {choice!r}; choose from {choices}.{did_you_mean(choice, error.options)}"
    if isinstance(error, OverrideParseException):
        return f"Cannot read {error.override!r}. Write key=value; inside a list, put text in 'quotes'."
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
    key, _, value = word.partition("=")
    if word.startswith("-") or value in ("", "null") or value[0] in "[{'\"":
        return word
    if not _PATH_KEYS.fullmatch(key):
        with suppress(HydraException):
            OverridesParser.create().parse_overrides([word])
            return word
    values = value.split(",") if is_sweep else [value]
    return f"{key}={','.join(QuotedString(text, Quote.single).with_quotes() for text in values)}"
