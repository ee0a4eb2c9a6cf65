"""How much of a scan a process may take on at a time."""

import math
from dataclasses import dataclass

from adjust_torch.cli.config import Config
from adjust_torch.cli.memory import GB, available_bytes
from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.scaling.parts import HALO
from adjust_torch.solvers.joint.maps.fit import is_stack

# Bytes per value of a block while it is read, checked and reduced, and the share of the budget for that.
_BYTES_PER_READ_VALUE, _READING_SHARE = 48, 0.12
_BLOCK_VALUES = (1 << 18, 1 << 25)
# Bytes per map at the peak of an iteration: for a voxel, for a ray, and for a weighted ray per further map.
_PER_VOXEL, _PER_RAY, _PER_WEIGHT = 96, 56, 16


def check_slab(config: Config, geometry: Geometry) -> None:
    if config["slab"] is not None and not is_stack(geometry):
        raise InputError("slab needs a parallel-beam volume with a detector row per slice. Set slab=null.")


@dataclass(frozen=True)
class Budget:
    """Attributes:

    available: bytes for arrays; `limit` says where the figure comes from.
    slab: the most slices that the user allows in a slab.
    """

    geometry: Geometry
    channels: int
    available: float
    limit: str
    slab: int | None

    @classmethod
    def of(cls, config: Config, geometry: Geometry, channels: int) -> "Budget":
        return cls(geometry, channels, *available_bytes(config), config["slab"])

    @property
    def block_values(self) -> int:
        fewest, most = _BLOCK_VALUES
        return min(max(int(_READING_SHARE * self.available / _BYTES_PER_READ_VALUE), fewest), most)

    def thickest(self, maps: int, weigh_rays: bool) -> int:
        """The most slices in the core of a slab. Refuses a job of which not even the least part fits."""
        geometry = self.geometry
        rays, voxels = math.prod(geometry.sinogram_shape), math.prod(geometry.shape)
        # Ranks that split the views hold all of them while they set up, so the rays count in full.
        whole = maps * (_PER_VOXEL * voxels + rays * (_PER_RAY + _PER_WEIGHT * (maps + 1) * weigh_rays))
        block = max(self.block_values, self.channels * geometry.detector_shape[-1])
        reading = _BYTES_PER_READ_VALUE * min(block, self.channels * rays)
        slices = geometry.shape[0]
        if whole + reading <= self.available:
            return self.slab or slices
        least, advice = (
            float(whole),
            "Only parallel-beam volumes run in slabs; use a smaller grid or fewer views",
        )
        if is_stack(geometry):
            fitting = int((self.available - reading) / whole * slices) - 2 * HALO
            if fitting >= 1:
                return min(fitting, self.slab or fitting)
            least, advice = whole * min((1 + 2 * HALO) / slices, 1), "Use smaller slices or fewer views"
        raise InputError(
            f"Even in parts, the arrays for {maps} maps of {geometry.shape} need about "
            f"{(least + reading) / GB:.3g} GB, but {self.limit}. {advice}, or set memory_gb higher."
        )
