"""Phantoms by name."""

import inspect
import pkgutil
from importlib import import_module
from typing import Any

from adjust_torch.errors import InputError, did_you_mean
from adjust_torch.phantoms import catalogue
from adjust_torch.phantoms.phantom import Phantom


def phantom_names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(catalogue.__path__))


def make_phantom(name: str, **options: Any) -> Phantom:
    """One of `phantom_names()`. The options are those of `build` in the module of that name."""
    if name not in (names := phantom_names()):
        hint = did_you_mean(str(name), names)
        raise InputError(f"Unknown phantom {name!r}; choose from {', '.join(names)}.{hint}")
    build = import_module(f"{catalogue.__name__}.{name}").build
    known = list(inspect.signature(build).parameters)
    for option in options.keys() - known:
        takes = f"it takes {', '.join(known) or 'none'}.{did_you_mean(option, known)}"
        raise InputError(f"Phantom {name!r} has no option {option!r}; {takes}")
    return build(**options)
