"""A job, and the place where it runs."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.pipeline.settings import (
    PARTS,
    KnownRegions,
    Method,
    PhantomScan,
    Resources,
    SpectralSettings,
)
from adjust_torch.scaling.budget import Budget, TooLarge, available_bytes
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.scaling.supervision import Supervision
from adjust_torch.solvers import solver_options

if TYPE_CHECKING:
    from adjust_torch.io.images import ImageSource
    from adjust_torch.io.scan import ScanSource

_IN_PARTS = ("adjust", "quick")


@dataclass(frozen=True)
class Job:
    """`regions` are those whose means are wanted. They and `region_names` are as in `named_regions`."""

    scan: "ScanSource | ImageSource | PhantomScan"
    spectral: SpectralSettings
    method: Method
    known: KnownRegions = KnownRegions()
    regions: Any = None
    region_names: Any = None


@dataclass(frozen=True)
class Workplace:
    """The ranks that share a job, and their `folder` for unfinished work. Without one, it must fit whole."""

    resources: Resources
    ranks: Ranks
    folder: Path | None = None

    def budget(self, geometry: Geometry, channels: int) -> Budget:
        available, limit = available_bytes(self.resources.memory_gb, self.ranks.device)
        return Budget(geometry, channels, available, limit, self.resources.slab)

    def supervising(self, supervision: Supervision) -> Supervision:
        """With this place's rules for checkpoints."""
        rules = self.resources
        return replace(supervision, checkpoint_seconds=rules.checkpoint_seconds, overwrite=rules.overwrite)

    def splits(self, budget: Budget, solver: str, maps: int | None) -> bool:
        """Whether to solve in parts: if that was asked for, was begun so, or is the only way to fit."""
        if self.folder is not None:
            is_begun = not self.resources.overwrite and any((self.folder / PARTS).glob("*.h5"))
            if is_begun and solver not in _IN_PARTS:
                raise InputError(
                    f"{self.folder} holds an unfinished run of solver=adjust. Choose another output_dir, "
                    "or add overwrite=true to discard it."
                )
            if is_begun or self.ranks.size > 1 or budget.slab is not None:
                _check_split(budget, solver, maps)
                return True
        try:
            # Whether rays need weights of their own shows only in the data.
            budget.require_whole(maps, weigh_rays=solver == "adjust")
        except TooLarge:
            if self.folder is None or solver not in _IN_PARTS:
                raise
            _check_split(budget, solver, maps)
            return True
        return False


def checked_options(method: Method) -> Any:
    """The `Options` of the method's solver."""
    return solver_options(method.solver, **method.options)


def _check_split(budget: Budget, solver: str, maps: int | None) -> None:
    if solver not in _IN_PARTS:
        raise InputError(
            f"solver={solver} needs the whole scan at once. Use solver=adjust or quick, or drop torchrun "
            "and slab."
        )
    if budget.slab is not None and budget.geometry.ndim == 2:
        raise InputError("slab divides a volume, but this scan has one slice. Set slab=null.")
    budget.portions(maps or 1, weigh_rays=False)
