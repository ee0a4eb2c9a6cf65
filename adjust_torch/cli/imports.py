"""Quicker and wider imports. These change the whole process, so only the command line uses them."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from types import ModuleType


@contextmanager
def without_collections() -> Iterator[None]:
    """Imports and figures make many small objects and little garbage, so searching for it is time lost."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def look_in_working_folder() -> None:
    """For the user's solver or prior. `python -m` looks there anyway, but an installed command does not."""
    if "" not in sys.path:
        sys.path.append("")


def import_torchmetrics() -> None:
    """Without SciPy's signal and statistics, which it loads only to give an audio library an old name."""
    if "scipy.signal" in sys.modules or "torchmetrics" in sys.modules:
        return
    scipy, stand_in = import_module("scipy"), ModuleType("scipy.signal")
    vars(stand_in)["hamming"] = None
    sys.modules["scipy.signal"] = vars(scipy)["signal"] = stand_in
    try:
        with suppress(ImportError, AttributeError):  # A release that needs more is imported as usual, later.
            import_module("torchmetrics")
    finally:
        del sys.modules["scipy.signal"], vars(scipy)["signal"]
