"""What the projector benchmark times: one case, on our back ends and on other libraries."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np
import torch

import adjust_torch as adj
from adjust_torch.geometry import Geometry
from adjust_torch.phantoms import make_phantom
from adjust_torch.projectors.astra_geometry import to_astra
from adjust_torch.simulation import simulate
from benchmarks.common import best_time

OURS, ASTRA, CSR = "adjust_torch", "astra", "torch-csr"
BACKENDS = (OURS, ASTRA, "tomosipo", CSR, "scikit-image")
BEAMS = ("parallel", "fan", "parallel3d", "cone")

# Beyond these, a CSR matrix takes many gigabytes and scikit-image many seconds.
_MOST_SAMPLES_IN_A_MATRIX = 512 * 512 * 180
_MOST_SAMPLES_FOR_SCIKIT_IMAGE = 512 * 512 * 180


@dataclass(frozen=True)
class Case:
    """A forward and a back projection of `maps` maps or, given `channels`, a whole `reconstruct` of Disks."""

    beam: str
    size: int
    views: int
    maps: int
    channels: int | None = None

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
        shape, detectors = (self.size,) * self.ndim, (self.size,) * (self.ndim - 1)
        half_turn = np.linspace(0, np.pi, self.views, endpoint=False)
        if self.beam.startswith("parallel"):
            return adj.ParallelBeam(shape, half_turn, detectors)
        kind = adj.FanBeam if self.beam == "fan" else adj.ConeBeam
        return kind(shape, 2 * half_turn, detectors, 2.0 * self.size, float(self.size), detector_spacing=1.5)


def seconds_for(case: Case, backend: str, device: torch.device, budget: float) -> float | None:
    """The best time, or None where this back end cannot run this case on this device."""
    if not _can_run(case, backend, device):
        return None
    if case.channels:
        return best_time(_reconstruction(case, device), device, budget=budget)
    maps = torch.rand(case.maps, *case.geometry().shape, generator=torch.Generator().manual_seed(0))
    maps = maps.to(device)
    if backend == CSR:
        return best_time(_sparse_pass(case, maps), device, budget=budget)
    if backend == "scikit-image":
        return best_time(_scikit_image_pass(case, maps), budget=budget, warm_up=False)
    projector = adj.Projector(case.geometry(), "auto" if backend == OURS else backend)
    is_slow = backend == ASTRA and device.type == "cpu"  # Seconds a pass, and nothing to compile.
    if is_slow:
        projector.subset([0])(maps)
    return best_time(lambda: projector.T(projector(maps)), device, budget=budget, warm_up=not is_slow)


def _can_run(case: Case, backend: str, device: torch.device) -> bool:
    if backend == OURS or case.channels:
        return backend == OURS
    on_cpu, is_flat = device.type == "cpu", case.ndim == 2
    module, is_possible = {
        ASTRA: ("astra", on_cpu and is_flat),  # On a GPU, ASTRA is what OURS runs.
        "tomosipo": ("tomosipo", not on_cpu),
        CSR: ("astra", is_flat and case.samples <= case.maps * _MOST_SAMPLES_IN_A_MATRIX),
        "scikit-image": (
            "skimage",
            on_cpu and case.beam == "parallel" and case.samples <= _MOST_SAMPLES_FOR_SCIKIT_IMAGE,
        ),
    }[backend]
    return is_possible and find_spec(module) is not None


def _reconstruction(case: Case, device: torch.device) -> Callable[[], object]:
    geometry, phantom = case.geometry(), make_phantom("disks")
    dictionary = adj.Dictionary.from_materials("23..64", np.linspace(5, 35, case.channels or 0))
    sinograms = simulate(phantom, geometry, dictionary, noise="paper", photons=5e6).sinograms.to(device)
    return lambda: adj.reconstruct(sinograms, adj.Projector(geometry), dictionary, len(phantom.materials))


_matrices: dict[tuple[Geometry, torch.device], list[torch.Tensor]] = {}


def _sparse_pass(case: Case, maps: torch.Tensor) -> Callable[[], object]:
    """At its best: both matrices built beforehand, 32-bit indices, and the maps already as columns."""
    key = (case.geometry(), maps.device)
    if key not in _matrices:
        _matrices.clear()  # Only the last pair is kept: it can take gigabytes.
        _matrices[key] = _sparse_matrices(*key)
    forward, back = _matrices[key]
    columns = maps.flatten(1).T.contiguous().squeeze(1)  # torch has a faster route for a single vector.
    return lambda: back @ (forward @ columns)


def _sparse_matrices(geometry: Geometry, device: torch.device) -> list[torch.Tensor]:
    import astra

    volume, projection = to_astra(geometry)
    kind = "linear" if isinstance(geometry, adj.ParallelBeam) else "line_fanflat"
    projector = astra.create_projector(kind, projection, volume)
    stored = astra.projector.matrix(projector)
    matrix = astra.matrix.get(stored).astype(np.float32)
    astra.matrix.delete(stored)
    astra.projector.delete(projector)
    matrix.sort_indices()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # torch calls CSR a beta.
        return [
            torch.sparse_csr_tensor(
                m.indptr.astype(np.int32), m.indices.astype(np.int32), m.data, m.shape, device=device
            )
            for m in (matrix, matrix.T.tocsr())
        ]


def _scikit_image_pass(case: Case, maps: torch.Tensor) -> Callable[[], object]:
    from skimage.transform import iradon, radon

    degrees = np.rad2deg(case.geometry().angles)
    # With `circle` it has as many detectors as the others, and wants nothing outside that circle.
    inside = np.hypot(*(np.indices((case.size, case.size)) - case.size // 2)) < case.size // 2
    images = maps.numpy() * inside
    return lambda: [iradon(radon(image, degrees, circle=True), degrees, filter_name=None) for image in images]
