"""ASTRA's CUDA back projector is voxel-driven, and so not the forward projector's adjoint."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse
import torch

import adjust_torch as adj
from adjust_torch.evaluation.metrics import score
from adjust_torch.phantoms import make_phantom
from adjust_torch.projectors.cpu import CpuBackend
from adjust_torch.simulation import simulate


@cache
def voxel_driven_matrix(geometry):
    """As in ASTRA's CUDA kernels: each pixel centre reads the detector by linear interpolation."""
    (rows, cols), (height, width), spacing = (
        geometry.shape,
        geometry.pixel_sizes,
        geometry.detector_spacings[0],
    )
    row, col = np.indices(geometry.shape).reshape(2, -1, 1)
    x, y = (col - (cols - 1) / 2) * width, ((rows - 1) / 2 - row) * height
    cos, sin = np.cos(geometry.angles), np.sin(geometry.angles)
    magnification = np.ones_like(x * cos)
    if isinstance(geometry, adj.FanBeam):
        magnification = (geometry.source_origin + geometry.origin_detector) / (
            geometry.source_origin - x * sin + y * cos
        )
    hit = (magnification * (x * cos + y * sin) - geometry.detector_positions()[0]) / spacing
    detector = np.floor(hit).astype(int) + np.array([0, 1])[:, None, None]
    weight = (1 - np.abs(hit - detector)) * magnification * height * width / spacing
    _, pixel, view = np.indices(weight.shape)
    seen = (detector >= 0) & (detector < geometry.detectors)
    places = (pixel[seen], (view * geometry.detectors + detector)[seen])
    return scipy.sparse.csr_array((weight[seen], places), (rows * cols, geometry.views * geometry.detectors))


def voxel_driven(backend, sinograms):
    maps = voxel_driven_matrix(backend._geometry) @ sinograms.flatten(1).numpy().T
    return torch.from_numpy(maps.T.copy()).to(sinograms).view(-1, *backend._geometry.shape)


HALF_TURN = np.linspace(0, np.pi, 30, endpoint=False)
PARALLEL = adj.ParallelBeam((32, 32), HALF_TURN, 32)
FAN = adj.FanBeam((32, 32), 2 * HALF_TURN, 40, 64, 32, detector_spacing=1.5)


@pytest.mark.parametrize("geometry", [PARALLEL, FAN], ids=["parallel", "fan"])
def test_the_pair_is_unmatched_but_has_the_right_scale(geometry):
    backend = CpuBackend(geometry)
    rough = torch.randn(1, *geometry.sinogram_shape, generator=torch.Generator().manual_seed(0))
    assert (
        torch.dist(voxel_driven(backend, rough), backend.adjoint(rough)) > 0.1 * backend.adjoint(rough).norm()
    )
    assert 0.98 < voxel_driven(backend, rough.abs()).sum() / backend.adjoint(rough.abs()).sum() < 1.02


@pytest.mark.parametrize(
    ("solver", "geometry", "options"),
    [("adjust", PARALLEL, {}), ("adjust", FAN, {}), ("aapm", PARALLEL, {"max_iterations": 150})],
    ids=["adjust-parallel", "adjust-fan", "aapm-parallel"],
)
def test_solvers_lose_less_than_half_a_decibel(monkeypatch, solver, geometry, options):
    dictionary = adj.Dictionary.from_materials("30..42", np.linspace(5, 35, 40))
    phantom = make_phantom("disks", materials=["As", "Br", "Rb", "Y"])
    scan = simulate(phantom, geometry, dictionary, noise="paper", photons=5e6)

    def psnr():
        result = adj.reconstruct(scan.sinograms, adj.Projector(geometry), dictionary, 4, solver, **options)
        assert sorted(result.materials) == sorted(scan.materials)
        return score(result.maps, scan.truth).psnr

    matched = psnr()
    monkeypatch.setattr(CpuBackend, "adjoint", voxel_driven)
    unmatched = psnr()
    assert unmatched != matched > 25
    assert unmatched > matched - 0.5
