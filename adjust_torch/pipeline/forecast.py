"""The time and memory that a large solve will take. The time is scaled up from a small solve."""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry, ImageGrid, ParallelBeam
from adjust_torch.io.limits import GB
from adjust_torch.physics import Dictionary
from adjust_torch.physics.tissue import lacks_light_tissue
from adjust_torch.pipeline.inputs import Inputs
from adjust_torch.pipeline.job import Workplace, checked_options
from adjust_torch.pipeline.settings import Method
from adjust_torch.progress import Watcher, watched_by
from adjust_torch.projectors import Projector
from adjust_torch.scaling.budget import _LIBRARIES, _PER_HELD_VALUE, _solver_bytes
from adjust_torch.scaling.parts import Part, share_of_views, slab
from adjust_torch.solvers import Status, reconstruct

# A scan with fewer rays is solved before a forecast would be of use.
_LARGE_RAYS = 1 << 20
# From this many seconds on, a preview is worth its own time.
_LONG_SECONDS = 30
_USUAL_MAPS, FEWEST_ITERATIONS, _USUAL_ITERATIONS = 4, 15, 20
# All that a solve does but iterate costs about one iteration's projections, and so many times the rest of
# one. It reads the scan so often.
_SETTING_UP, _READINGS = 7, 2
_PROBE_SHAPE, _PROBE_ITERATIONS = (16, 96, 96), 10
# The real projector is timed on so many slices, and on views up to this product of voxels and views.
_TIMED_SLICES, _TIMED_WORK = 8, 1 << 29


@dataclass(frozen=True)
class Forecast:
    """Attributes:

    memory: bytes at the peak, in each process.
    fixed, step: seconds of all but the iterations, and of one of them; 0 if they are not known.
    iterations: the fewest that are usual, and the most that are allowed.
    """

    memory: float
    parts: int
    fixed: float = 0.0
    step: float = 0.0
    iterations: tuple[int, int] = (0, 0)

    @property
    def seconds(self) -> float:
        return self.fixed + self.step * min(_USUAL_ITERATIONS, self.iterations[1])

    @property
    def is_long(self) -> bool:
        return self.seconds >= _LONG_SECONDS

    def __str__(self) -> str:
        text = f"Expect about {self.memory / GB:.2g} GB of memory"
        text += f" for {self.parts} parts in turn" if self.parts > 1 else ""
        if not self.step:
            return f"{text}."
        least, most = (_duration(self.fixed + self.step * count) for count in self.iterations)
        span = f"{least} to {most} for {self.iterations[0]} to {self.iterations[1]} iterations"
        return f"{text}, and on this machine {span if least != most else f'about {most}'}, after the naming."


def forecast(inputs: Inputs, method: Method, place: Workplace) -> Forecast | None:
    """None for a small scan. Only the default and the quick solver get a time."""
    geometry, dictionary, ranks = inputs.projector.geometry, inputs.dictionary, place.ranks
    if (rays := math.prod(geometry.sinogram_shape)) < _LARGE_RAYS:
        return None
    given = method.options.get("materials")
    maps = len(given or []) or inputs.n_materials or min(dictionary.channels, len(dictionary), _USUAL_MAPS)
    held = [
        one for name, one in zip(dictionary.names, dictionary.materials, strict=True) if name in (given or [])
    ]
    maps += lacks_light_tissue([one for one in held if one])
    weighs = method.solver == "adjust" and (dictionary.response is not None or inputs.mask is not None)
    budget, parts = place.budget(geometry, dictionary.channels), [share_of_views(geometry, 0, 1)]
    # Quick maps stream from the disk, so only a descent has slabs that overlap.
    if inputs.source is not None and geometry.ndim == 3 and method.solver != "quick":
        parts = budget.overlapping(range(geometry.shape[0]), ranks.size, maps, weighs) or parts
    memory = _LIBRARIES + _PER_HELD_VALUE * inputs.sinograms.numel()
    memory += max(_solver_bytes(*_size(part, geometry), maps, weighs) for part in parts)
    if inputs.source is not None:  # Where slabs do not fit, the state is on the disk.
        memory = min(memory, _LIBRARIES + budget.available)
    if method.solver not in ("adjust", "quick"):
        return Forecast(memory, len(parts))
    most = checked_options(method).max_iterations if method.solver == "adjust" else 0
    try:
        projecting, rest = _step_seconds(inputs.projector, dictionary, maps, ranks.device)
    except InputError:  # The solve itself will say what is wrong, if anything is.
        return Forecast(memory, len(parts))
    overlap = sum(_size(part, geometry)[1] for part in parts) / rays
    fixed = projecting + _SETTING_UP * rest + _READINGS * _reading_seconds(inputs, budget.block_values)
    fixed, step = fixed / ranks.size, (projecting + rest) * overlap / ranks.size
    return Forecast(memory, len(parts), fixed, step, (min(FEWEST_ITERATIONS, most), most))


def _size(part: Part, geometry: Geometry) -> tuple[int, int]:
    """Voxels and rays."""
    lines = len(part.rows) * len(part.views)
    return len(part.slices) * math.prod(geometry.shape[1:]), lines * geometry.detector_shape[-1]


def _step_seconds(
    projector: Projector, dictionary: Dictionary, maps: int, device: torch.device
) -> tuple[float, float]:
    """Of an iteration's projections, timed in the scan's geometry, and of all else in it."""
    geometry, (depth, side, _) = projector.geometry, _PROBE_SHAPE
    rays = math.prod(geometry.sinogram_shape)
    if not projector.has_rays:
        probe = Projector(ImageGrid(_PROBE_SHAPE))
        return 0.0, _iteration_seconds(probe, dictionary, maps, device) * rays / math.prod(_PROBE_SHAPE)
    views = 4 * min(max(round(side * rays / math.prod(geometry.shape) / 4), 2), side)
    probe = Projector(
        ParallelBeam(_PROBE_SHAPE, np.arange(views) * np.pi / views, (depth, side)), projector.backend
    )
    rest = _iteration_seconds(probe, dictionary, maps, device) - _projection_seconds(probe, maps, device)
    if geometry.ndim == 3:
        first = max(geometry.shape[0] - _TIMED_SLICES, 0) // 2
        core = range(geometry.shape[0])[first : first + _TIMED_SLICES]
        geometry = slab(geometry, core, halo=0).geometry(geometry)
    geometry = geometry.subset(
        slice(None, None, math.prod(geometry.shape) * geometry.views // _TIMED_WORK + 1)
    )
    projecting = _projection_seconds(Projector(geometry, projector.backend), maps, device)
    return rays * projecting / math.prod(geometry.sinogram_shape), rays * max(rest, 0) / (
        depth * views * side
    )


def _iteration_seconds(probe: Projector, dictionary: Dictionary, maps: int, device: torch.device) -> float:
    """Of made-up materials in the dictionary's channels, so that there is nothing to name."""
    response, generator = dictionary.response, torch.Generator().manual_seed(0)
    columns = dictionary.channels if response is None else response.shape[-1]
    table = Dictionary(
        torch.rand(maps, columns, generator=generator) / _PROBE_SHAPE[-1], list(map(str, range(maps)))
    )
    table = table if response is None else table.binned(response)
    lengths = probe(torch.rand(maps, *_PROBE_SHAPE, generator=generator).to(device) / maps)
    sinograms, times = torch.tensordot(table.spectra.T.to(lengths), lengths, 1), []

    def note(status: Status) -> None:
        times.append(time.perf_counter())
        if len(times) > _PROBE_ITERATIONS:
            raise StopIteration

    options: dict[str, Any] = {"tolerance": 0.0, "check_every": 1, "sum_bound": 1.0, "calibrate": False}
    with watched_by(Watcher()), warnings.catch_warnings(action="ignore"), suppress(StopIteration):
        reconstruct(sinograms, probe, table, maps, photons=[1e5] * len(sinograms), callback=note, **options)
    # The first iteration, before any of the times, also loads the compiled code.
    return (times[-1] - times[0]) / _PROBE_ITERATIONS


def _projection_seconds(projector: Projector, maps: int, device: torch.device) -> float:
    images: Tensor = torch.ones(maps, *projector.geometry.shape, device=device)
    return _seconds(lambda: float(projector.T(projector(images)).sum()))


def _reading_seconds(inputs: Inputs, block_values: int) -> float:
    """Of all of a scan that stays on the disk."""
    if (source := inputs.source) is None:
        return 0.0
    depth, views, width = (1, *source.geometry.sinogram_shape)[-3:]
    lines = max(block_values // (source.channels * width), 1)
    rows, some = min(max(lines // views, 1), _TIMED_SLICES, depth), min(lines, views)
    return _seconds(lambda: source.read(slice(rows), slice(some))) * depth * views / (rows * some)


def _seconds(work: Callable[[], object]) -> float:
    """The second time, when all is set up."""
    work()
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds >= 5400 else (60, "min") if seconds >= 90 else (1, "s")
    return f"{max(float(f'{seconds / size:.2g}'), 1):g} {unit}"
