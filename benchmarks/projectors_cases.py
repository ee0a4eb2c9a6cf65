"""The benchmark's cases, and how a projection is timed on our back ends and on other libraries."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec

import numpy as np
import torch

import adjust_torch as adj
from adjust_torch.diagnostics.scans import timed_geometry
from adjust_torch.geometry import Geometry
from benchmarks import sparse
from benchmarks.common import CPU, Timing, interleaved

OURS, ASTRA, CSR, SCIKIT = "adjust_torch", "astra", "torch-csr", "scikit-image"
BACKENDS = (OURS, ASTRA, "tomosipo", CSR, SCIKIT)
# The time that a case's multiply-adds take in a dense matrix product, the most that tuned code gets here.
PEAK = "peak"
# The time that a plain copy takes to read and write its maps and sinograms once each way.
BANDWIDTH = "bandwidth"
PROJECTION, DISKS, COUNTING, TRAINING = "projection", "Disks", "counting scan", "training step"
BEAMS = ("parallel", "fan", "parallel3d", "cone")

# Beyond this, scikit-image takes many seconds.
_MOST_SAMPLES_FOR_SCIKIT_IMAGE = 512 * 512 * 180


@dataclass(frozen=True)
class Case:
    """A forward and a back projection of `maps` maps or a whole job on a scan of that size."""

    beam: str
    size: int
    views: int
    maps: int
    channels: int | None = None
    job: str = PROJECTION
    solver: str = "adjust"

    def __str__(self) -> str:
        content = f"{self.maps} maps" if self.job == PROJECTION else f"{self.channels} channels"
        return f"{self.title}, {self.beam}, {self.grid}, {self.views} views, {content}"

    @property
    def title(self) -> str:
        return f"{self.job}, solver={self.solver}" if self.job == COUNTING else self.job

    @property
    def grid(self) -> str:
        return f"{self.size}{'²' if self.ndim == 2 else '³'}"

    @property
    def ndim(self) -> int:
        return 2 if self.beam in ("parallel", "fan") else 3

    @property
    def samples(self) -> int:
        """Points along rays in one direction: every ray is counted as crossing the whole grid."""
        return self.maps * self.views * self.size**self.ndim

    @property
    def multiply_adds(self) -> int:
        """Of both directions, by Joseph's method: a sample has two neighbours, or in a cone four."""
        return 2 * self.samples * (4 if self.beam == "cone" else 2)

    def geometry(self) -> Geometry:
        return timed_geometry(self.beam, self.size, self.views)


def timings_of(
    case: Case, backends: Sequence[str], device: torch.device, rounds: int, budget: float
) -> dict[str, Timing]:
    """Seconds of each back end that can run the case on the device, and of its two limits, taken in turns."""
    names = [backend for backend in backends if _can_run(case, backend, device)]
    if not names:
        return {}
    # These take the maps one by one, for seconds each. One map stands for all, which keeps the turns short.
    alone = {name for name in names if name == SCIKIT or (name == ASTRA and device == CPU)}
    passes = {name: _pass(replace(case, maps=1) if name in alone else case, name, device) for name in names}
    side = 8192 if device.type == "cuda" else 1536
    left, right, product = torch.rand(3, side, side, device=device)
    passes[PEAK] = lambda: torch.mm(left, right, out=product)
    source, target = torch.ones(2, 4 * side**2, device=device)
    passes[BANDWIDTH] = lambda: target.copy_(source)
    values = case.maps * (case.size + case.views) * case.size ** (case.ndim - 1)
    limits = {PEAK: case.multiply_adds / side**3, BANDWIDTH: values / len(source)}
    factors = dict.fromkeys(alone, case.maps) | limits
    timings = interleaved(passes, rounds, device, budget=budget)
    return {name: timing * factors.get(name, 1) for name, timing in timings.items()}


def astra_pass(case: Case) -> Callable[[], object]:
    """ASTRA's CPU projector, forward and back over all the maps: the yardstick of whole solves."""
    return _pass(case, ASTRA, CPU)


def _pass(case: Case, backend: str, device: torch.device) -> Callable[[], object]:
    maps = torch.rand(case.maps, *case.geometry().shape, generator=torch.Generator().manual_seed(0))
    maps = maps.to(device)
    if backend == CSR:
        return _sparse_pass(case, maps)
    if backend == SCIKIT:
        return _scikit_image_pass(case, maps)
    projector = adj.Projector(case.geometry(), "auto" if backend == OURS else backend)
    return lambda: projector.T(projector(maps))


def _can_run(case: Case, backend: str, device: torch.device) -> bool:
    if backend == OURS:
        return True
    if backend == CSR:
        if (case.geometry(), device) in _matrices:
            return True
        forget_matrices()  # The last pair's memory counts as free.
        return sparse.fits(case.geometry(), device)
    on_cpu, is_flat = device.type == "cpu", case.ndim == 2
    is_small = case.samples <= _MOST_SAMPLES_FOR_SCIKIT_IMAGE
    module, is_possible = {
        ASTRA: ("astra", is_flat or not on_cpu),
        "tomosipo": ("tomosipo", not on_cpu),
        SCIKIT: ("skimage", on_cpu and case.beam == "parallel" and is_small),
    }[backend]
    return is_possible and find_spec(module) is not None


_matrices: dict[tuple[Geometry, torch.device], tuple[torch.Tensor, torch.Tensor]] = {}


def forget_matrices() -> None:
    """Only the last pair is kept, because it can take gigabytes."""
    _matrices.clear()


def _sparse_pass(case: Case, maps: torch.Tensor) -> Callable[[], object]:
    """At its best: both matrices built beforehand, 32-bit indices, and the maps already as columns."""
    key = (case.geometry(), maps.device)
    if key not in _matrices:
        _matrices[key] = sparse.matrices(*key)
    forward, back = _matrices[key]
    columns = maps.flatten(1).T.contiguous().squeeze(1)  # torch has a faster route for a single vector.
    return lambda: back @ (forward @ columns)


def _scikit_image_pass(case: Case, maps: torch.Tensor) -> Callable[[], object]:
    from skimage.transform import iradon, radon

    degrees = np.rad2deg(case.geometry().angles)
    # With `circle` it has as many detectors as the others, and wants nothing outside that circle.
    inside = np.hypot(*(np.indices((case.size, case.size)) - case.size // 2)) < case.size // 2
    images = maps.numpy() * inside
    return lambda: [iradon(radon(image, degrees, circle=True), degrees, filter_name=None) for image in images]
