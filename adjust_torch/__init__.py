"""Named material maps from spectral CT projections."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from adjust_torch._moved import MovedModules

if TYPE_CHECKING:
    from adjust_torch.errors import AdjustWarning as AdjustWarning
    from adjust_torch.errors import InputError as InputError
    from adjust_torch.geometry import ConeBeam as ConeBeam
    from adjust_torch.geometry import FanBeam as FanBeam
    from adjust_torch.geometry import ImageGrid as ImageGrid
    from adjust_torch.geometry import ParallelBeam as ParallelBeam
    from adjust_torch.geometry import VectorGeometry as VectorGeometry
    from adjust_torch.images import reconstruct_images as reconstruct_images
    from adjust_torch.io.images import open_images as open_images
    from adjust_torch.io.results import load_result as load_result
    from adjust_torch.io.results import save_result as save_result
    from adjust_torch.io.scan import open_scan as open_scan
    from adjust_torch.nn import ADJUSTLayer as ADJUSTLayer
    from adjust_torch.physics import Dictionary as Dictionary
    from adjust_torch.physics.planning import plan_scan as plan_scan
    from adjust_torch.physics.scanner import Scanner as Scanner
    from adjust_torch.pipeline.scan import reconstruct_scan as reconstruct_scan
    from adjust_torch.preprocessing.merging import merge_channels as merge_channels
    from adjust_torch.problem import Problem as Problem
    from adjust_torch.projectors import Projector as Projector
    from adjust_torch.solvers import Result as Result
    from adjust_torch.solvers import reconstruct as reconstruct
    from adjust_torch.verdict.regions import measure as measure

__version__ = "0.1.0"

# Names resolve on first use, so that `--help` does not wait for torch.
_HOMES = {
    "ADJUSTLayer": "nn",
    "AdjustWarning": "errors",
    "ConeBeam": "geometry",
    "Dictionary": "physics",
    "FanBeam": "geometry",
    "InputError": "errors",
    "ParallelBeam": "geometry",
    "Projector": "projectors",
    "Result": "solvers",
    "Scanner": "physics.scanner",
    "VectorGeometry": "geometry",
    "ImageGrid": "geometry",
    "load_result": "io.results",
    "merge_channels": "preprocessing.merging",
    "measure": "verdict.regions",
    "Problem": "problem",
    "open_images": "io.images",
    "open_scan": "io.scan",
    "plan_scan": "physics.planning",
    "reconstruct": "solvers",
    "reconstruct_images": "images",
    "reconstruct_scan": "pipeline.scan",
    "save_result": "io.results",
}
__all__ = sorted(_HOMES)

sys.meta_path.append(MovedModules())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
