"""One module per file format.

A reader is a public module here that defines

- `recognises(path) -> bool`, for a file or a folder, and
- `read(path, dataset) -> Recording`, which reads no bulk data if the format allows; `dataset` is the name
  of the array that the user chose, or None.

A reader for one scanner's layout inside a general format also sets `IS_LAYOUT = True`, and is asked first.
A format of bare frames, a file for each view, also defines `frames(files, layout) -> FrameFiles`.
"""

import pkgutil
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType


def find_reader(path: Path, layouts: bool = True) -> ModuleType | None:
    specific = [reader for reader in _readers() if getattr(reader, "IS_LAYOUT", False)]
    general = [reader for reader in _readers() if reader not in specific]
    return next((reader for reader in specific * layouts + general if reader.recognises(path)), None)


@cache
def _readers() -> list[ModuleType]:
    names = sorted(module.name for module in pkgutil.iter_modules(__path__) if module.name[0] != "_")
    return [import_module(f"{__name__}.{name}") for name in names]
