"""Describes the public interface. At a release, run it and keep what it prints as VERSION.json beside it."""

import inspect
import json
from dataclasses import fields, is_dataclass
from importlib import import_module

import yaml
from omegaconf import OmegaConf

from adjust_torch.cli.config import CONFIG_DIR, compose_unchecked, flattened

# Packages count with their `__all__`, and modules with all the functions and classes that they define.
_LISTED = """
    constraints nn phantoms physics projectors solvers devices errors geometry simulation run
    cli.config cli.gather cli.inputs cli.inspect cli.job cli.progress cli.scan cli.scan_dictionary
    cli.simulated evaluation.metrics evaluation.misfit io.checkpoints io.results io.scan io.spectra io.tables
    physics.detector physics.forward physics.measured physics.units projectors.astra_geometry
    scaling.ranks scaling.solve scaling.source
    derived derived.presentation images io.export io.images io.scan.options io.slabs physics.materials
    physics.scanner physics.source pipeline.scan solvers.result evaluation.report cli.calibrate
"""
MODULES = _LISTED.split()
NAMES = {
    "physics.scanner.calibration": ["calibrate", "SlabCalibration"],
    "solvers.methods.adjust": ["Options", "solve"],
    "solvers.problem": ["Problem", "checked_problem"],
    "cli.channels": ["configured_channels", "tabulated_dictionary"],
    "cli.stages": ["load", "solve", "score", "solver_arguments", "configured_options", "is_scale_free"],
}


def parameters(function):
    """Each as "name:kind", and then "=default" if it has one; "=..." stands for one that is not plain."""

    def described(one):
        is_plain = isinstance(one.default, str | int | float | None)
        default = "" if one.default is one.empty else f"={one.default!r}" if is_plain else "=..."
        return f"{one.name}:{one.kind.name.lower()}{default}".replace(":positional_or_keyword", ":either")

    try:
        return [described(one) for one in inspect.signature(function).parameters.values()]
    except (TypeError, ValueError):
        return None


def members(value):
    """Its parameters under "", and for a class those of each method; None for an attribute."""
    found = {"": parameters(value) if callable(value) else None}
    if inspect.isclass(value):
        ours = [base for base in value.__mro__ if base.__module__.startswith("adjust_torch")]
        for name in {name for base in ours for name in vars(base) if name[0] != "_" or name == "__call__"}:
            member = getattr(value, name)
            found[name] = parameters(member) if inspect.isroutine(member) else None
        found |= (
            {field.name: None for field in fields(value) if field.name[0] != "_"}
            if is_dataclass(value)
            else {}
        )
    return dict(sorted(found.items()))


def file_keys(name):
    """Those that a file such as "noise/paper" sets itself. Reading it is far quicker than composing it."""
    text = (CONFIG_DIR / f"{name}.yaml").read_text(encoding="utf-8")
    prefix = "" if "@package _global_" in text or "/" not in name else f"{name.split('/')[0]}."
    keys = (key for key, _ in flattened(yaml.safe_load(text)))
    return sorted(prefix + key for key in keys if key.split(".")[0] not in ("defaults", "hydra"))


def composed_keys(name):
    words = [name.replace("experiment/", "+experiment/").replace("/", "=")] if "/" in name else []
    return [key for key, _ in flattened(OmegaConf.to_container(compose_unchecked(*words)))]


def describe():
    names = {}
    for path in ["", *MODULES, *NAMES]:
        module = import_module(f"adjust_torch.{path}".rstrip("."))
        defined = [
            name
            for name, value in vars(module).items()
            if getattr(value, "__module__", "") == module.__name__
        ]
        for name in NAMES.get(path) or getattr(module, "__all__", defined):
            if name[0] != "_":
                names[f"{module.__name__}:{name}"] = members(getattr(module, name))
    files = sorted(
        path.relative_to(CONFIG_DIR).with_suffix("").as_posix() for path in CONFIG_DIR.rglob("*.yaml")
    )
    return {"names": names, "keys": {name: file_keys(name) for name in files}}


if __name__ == "__main__":
    sections = (
        f'"{section}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in rows.items())
        + "\n}"
        for section, rows in describe().items()
    )
    print("{" + ",\n".join(sections) + "}")
