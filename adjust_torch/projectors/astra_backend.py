"""ASTRA's projectors as back ends. ASTRA computes in float32; results come back in the input's precision."""

import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adjust_torch.devices import first_line
from adjust_torch.errors import InputError
from adjust_torch.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam, VectorGeometry
from adjust_torch.projectors.astra_geometry import to_astra

# Fills its sinogram from its volume, or with True the volume from the sinogram.
Call = Callable[[bool], None]

# ASTRA reads through 3D textures, whose sides are limited.
_MOST_STACKED_SLICES = 2048
# ASTRA keeps the geometry in a GPU's constant memory, so each GPU takes one call at a time.
_locks: dict[torch.device, threading.RLock] = {}
_checked: set[tuple[type, torch.device]] = set()
# Only the workbenches that were built last keep their memory.
_recent: deque["_Workbench"] = deque(maxlen=8)


def import_astra() -> ModuleType:
    try:
        import astra
        import astra.experimental
    except ImportError as error:
        raise InputError(
            f"This projector needs ASTRA, which cannot be imported ({str(error).partition(chr(10))[0]}). "
            "Install astra-toolbox, or keep the tensors on the CPU with backend='auto'."
        ) from None
    if not hasattr(astra.projector, "direct_FP"):
        raise InputError(f"This projector needs astra-toolbox 2.5 or later, not {astra.__version__}.")
    return astra


class AstraCpuBackend:
    """ASTRA's 2D CPU projectors, one map at a time: `linear` for parallel rays, `line_fanflat` for a fan."""

    def __init__(self, geometry: Geometry) -> None:
        if geometry.ndim != 2 or max(geometry.pixel_sizes) > 1.000001 * min(geometry.pixel_sizes):
            raise InputError("On the CPU, ASTRA projects only 2D grids of square pixels; use backend='auto'.")
        self._geometry, self._astra = geometry, import_astra()
        volume, projection = to_astra(geometry)
        kind = "line_fanflat" if geometry.beam == "fan" else "linear"
        self._id = self._astra.create_projector(kind, projection, volume)
        weakref.finalize(self, self._astra.projector.delete, self._id)

    def forward(self, maps: Tensor) -> Tensor:
        return self._each(self._astra.projector.direct_FP, maps, self._geometry.sinogram_shape)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        return self._each(self._astra.projector.direct_BP, sinograms, self._geometry.shape)

    def _each(self, function: Callable[..., Any], inputs: Tensor, shape: tuple[int, ...]) -> Tensor:
        outputs = inputs.new_empty(len(inputs), *shape, dtype=torch.float32)
        for source, target in zip(inputs.float(), outputs, strict=True):
            function(self._id, source, out=target)
        return outputs.to(inputs.dtype)


@dataclass(frozen=True)
class _Workbench:
    """A volume and a sinogram that stay linked to ASTRA. Linking takes far longer than copying into them."""

    volume: Tensor
    sinogram: Tensor
    order: Tensor
    call: Call


class AstraCudaBackend:
    """ASTRA's 3D CUDA projector for every geometry.

    Where parallel rays stay within their slice, the maps are stacked into one volume and take one call.
    The back projector is voxel-driven, and so only close to the adjoint.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self._astra = geometry, import_astra()
        if not self._astra.use_cuda():  # Without a GPU, a 3D projection kills the interpreter.
            raise InputError(
                "ASTRA finds no GPU that it can use. Check the driver and that astra-toolbox was built with "
                "CUDA, or keep the tensors on the CPU with backend='auto'."
            )
        scan = _in_three_dimensions(geometry)
        # ASTRA starts its kernels anew whenever the axis that a view steps along changes.
        fastest = np.abs(scan.frames.heading / scan.pixel_sizes[::-1]).argmax(1)
        self._order = np.argsort(fastest, kind="stable")
        self._scan = scan.subset(self._order)
        can_stack = _keeps_slices_apart(self._scan)
        self._maps_per_call = max(1, _MOST_STACKED_SLICES // self._scan.shape[0]) if can_stack else 1
        self._benches: MutableMapping[tuple[int, torch.device], _Workbench] = weakref.WeakValueDictionary()

    def forward(self, maps: Tensor) -> Tensor:
        self._check_once(maps.device)
        return self._apply(maps, adjoint=False)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        self._check_once(sinograms.device)
        return self._apply(sinograms, adjoint=True)

    def _apply(self, inputs: Tensor, adjoint: bool) -> Tensor:
        shape = self._geometry.shape if adjoint else self._geometry.sinogram_shape
        outputs = inputs.new_empty(len(inputs), *shape)
        with _exclusive_use(inputs.device):
            for source, target in zip(
                *(t.split(self._maps_per_call) for t in (inputs, outputs)), strict=True
            ):
                bench = self._workbench(len(source), inputs.device)
                if adjoint:
                    torch.index_select(
                        source.float().view_as(bench.sinogram), 1, bench.order, out=bench.sinogram
                    )
                    self._run(bench, adjoint)
                    target.view_as(bench.volume).copy_(bench.volume)
                else:
                    bench.volume.copy_(source.view_as(bench.volume))
                    self._run(bench, adjoint)
                    target.view_as(bench.sinogram).index_copy_(1, bench.order, bench.sinogram.to(target))
        return outputs

    def _run(self, bench: _Workbench, adjoint: bool) -> None:
        device = bench.volume.device
        if _is_on_side_stream(device):
            torch.cuda.synchronize(device)
        try:
            bench.call(adjoint)
        except self._astra.log.AstraError:
            # ASTRA allocates beside PyTorch, whose cache may be holding what it needs.
            torch.cuda.empty_cache()
            try:
                bench.call(adjoint)
            except self._astra.log.AstraError as error:
                raise InputError(
                    f"ASTRA failed on {device} ({first_line(error)}), most likely for lack of memory: it "
                    "needs room for a copy of each map and sinogram. Solve in slabs, or use device=cpu."
                ) from error

    def _workbench(self, count: int, device: torch.device) -> _Workbench:
        if (bench := self._benches.get((count, device))) is None:
            (slices, *plane), (rows, *views) = self._scan.shape, self._scan.sinogram_shape
            with torch.inference_mode(False):  # They are written to later, in any mode.
                volume = torch.zeros(count * slices, *plane, dtype=torch.float32, device=device)
                sinogram = volume.new_zeros(count * rows, *views)
            call = self._prepare(*_stacked(self._scan, count), volume, sinogram)
            bench = _Workbench(volume, sinogram, torch.from_numpy(self._order).to(device), call)
            self._benches[count, device] = bench
            _recent.append(bench)
        return bench

    def _prepare(
        self,
        volume_geometry: dict[str, Any],
        projection_geometry: dict[str, Any],
        volume: Tensor,
        sinogram: Tensor,
    ) -> Call:
        astra, projector = self._astra, self._create_projector(volume_geometry, projection_geometry)
        links = (
            astra.data3d.link("-vol", volume_geometry, volume),
            astra.data3d.link("-sino", projection_geometry, sinogram),
        )

        def call(adjoint: bool) -> None:
            # direct_FP and direct_BP need no links, but they ignore CUDA's failures.
            run = astra.experimental.do_composite_BP if adjoint else astra.experimental.do_composite_FP
            run(projector, [links[0]], [links[1]])

        weakref.finalize(call, astra.data3d.delete, list(links))
        return call

    def _create_projector(self, volume_geometry: dict[str, Any], projection_geometry: dict[str, Any]) -> int:
        projector: int = self._astra.projector3d.create(
            {
                "type": "cuda3d",
                "VolumeGeometry": volume_geometry,
                "ProjectionGeometry": projection_geometry,
                # A fan's adjoint weights by the magnification, a cone's by its square.
                "ProjectionKernel": "2d_weighting" if self._geometry.beam == "fan" else "default",
            }
        )
        weakref.finalize(self, self._astra.projector3d.delete, projector)
        return projector

    def _check_once(self, device: torch.device) -> None:
        """Compare tiny projections with the CPU kernels: some installations return zeros without a word."""
        if (type(self), device) in _checked:
            return
        from adjust_torch.projectors.cpu import CpuBackend

        for geometry in _trial_geometries():
            trial, reference = type(self)(geometry), CpuBackend(geometry)
            maps = _smooth_blobs(geometry.shape)
            sinograms = reference.forward(maps)
            for adjoint, source, expected in (
                (False, maps, sinograms),
                (True, sinograms, reference.adjoint(sinograms)),
            ):
                found = trial._apply(source.to(device), adjoint).cpu()
                error = float((found - expected).norm() / expected.norm())
                if not error < 0.1:
                    what = f"{'back' if adjoint else 'forward'} projection of a {type(geometry).__name__}"
                    raise InputError(
                        f"ASTRA's {what} on {device} is {error:.0%} off. Install an astra-toolbox built for "
                        "this GPU and driver (astra.test() checks it), or keep the tensors on the CPU."
                    )
        _checked.add((type(self), device))


@contextmanager
def _exclusive_use(device: torch.device) -> Iterator[None]:
    """Make `device` the one that ASTRA uses, for this thread alone, in order with torch's work on it."""
    is_gpu = device.type == "cuda"  # tomosipo takes CPU tensors too, and copies them to the current GPU.
    with _locks.setdefault(device, threading.RLock()), torch.cuda.device(device if is_gpu else -1):
        must_wait = _is_on_side_stream(device)
        if must_wait:
            torch.cuda.synchronize(device)
        yield
        if must_wait:
            torch.cuda.synchronize(device)


def _is_on_side_stream(device: torch.device) -> bool:
    """ASTRA's own streams wait for the default stream, but know nothing of any other."""
    return device.type == "cuda" and torch.cuda.current_stream(device) != torch.cuda.default_stream(device)


def _in_three_dimensions(geometry: Geometry) -> Geometry:
    """A 2D scan as one slice seen by one detector row."""
    if geometry.ndim == 3:
        return geometry
    thickness = geometry.pixel_sizes[0]
    frames = replace(geometry.frames, up=geometry.frames.up * thickness * geometry.magnification)
    return VectorGeometry(
        (1, *geometry.shape),
        frames.table(3),
        (1, *geometry.detector_shape),
        beam="cone" if frames.is_divergent else "parallel",
        pixel_size=(thickness, *geometry.pixel_sizes),
    )


def _keeps_slices_apart(scan: Geometry) -> bool:
    """Whether each detector row sees its own slice and no other."""
    frames = scan.frames
    is_level = not any(vectors[:, 2].any() for vectors in (frames.source, frames.centre, frames.across))
    is_aligned = scan.shape[0] == scan.detector_shape[0] and (frames.up == (0, 0, scan.pixel_sizes[0])).all()
    return bool(not frames.is_divergent and is_level and is_aligned)


def _stacked(scan: Geometry, count: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """ASTRA's dictionaries for `count` volumes on top of each other, in this package's row order."""
    stack = replace(
        scan.to_vectors(),
        shape=(count * scan.shape[0], *scan.shape[1:]),
        detectors=(count * scan.detector_shape[0], scan.detector_shape[1]),
    )
    volume, projection = to_astra(stack)
    projection["Vectors"][:, 1:12:3] *= -1  # Mirroring the scanner saves flipping every volume.
    return volume, projection


def _trial_geometries() -> list[Geometry]:
    """One for each of ASTRA's kernels in use, lopsided so that a flip or a wrong scale shows."""
    angles = np.linspace(0.1, 2.0, 7)
    sizes: dict[str, Any] = {"pixel_size": 0.5, "detector_spacing": 0.4, "detector_offset": 1.0}
    distances: dict[str, Any] = {"source_origin": 30, "origin_detector": 10}
    return [
        ParallelBeam((16, 20), angles, 40, **sizes),
        FanBeam((16, 20), angles, 52, **sizes, **distances),
        ConeBeam((10, 16, 20), angles, (24, 52), **sizes, **distances),
    ]


def _smooth_blobs(shape: tuple[int, ...]) -> Tensor:
    """Two different maps, each off centre. Smooth and positive, so that any two discretisations agree."""
    axes = torch.meshgrid(*(torch.linspace(-1, 1, side, device="cpu") for side in shape), indexing="ij")
    return torch.stack(
        [torch.exp(-4 * (torch.stack(axes) - centre).square().sum(0)) for centre in (-0.3, 0.2)]
    )
