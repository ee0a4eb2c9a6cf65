"""What only a real GPU can show. Run with `pytest -m cuda`."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.constraints import project_coefficients, project_maps
from adjust_torch.devices import has_triton, kernels
from adjust_torch.diagnostics.kernels import TOLERANCE, checks
from adjust_torch.evaluation.metrics import score
from adjust_torch.nn import RandomObjects
from adjust_torch.phantoms import make_phantom
from adjust_torch.simulation import simulate

pytestmark = pytest.mark.cuda

ANGLES = np.linspace(0.1, 6.0, 23)
SIZES = {"pixel_size": 0.8, "detector_spacing": 0.4, "detector_offset": 1.5}
DISTANCES = {"source_origin": 70.0, "origin_detector": 30.0}
GEOMETRIES = {
    "parallel": adj.ParallelBeam((30, 44), ANGLES, 121, **SIZES),
    "fan": adj.FanBeam((30, 44), ANGLES, 171, **SIZES, **DISTANCES),
    "slices": adj.ParallelBeam((14, 30, 44), ANGLES, (14, 121), detector_spacing=(1.0, 0.5)),
    "rows apart": adj.ParallelBeam((14, 30, 44), ANGLES, (33, 121), **SIZES),
    "cone": adj.ConeBeam((14, 30, 44), ANGLES, (61, 171), **SIZES, **DISTANCES),
}


def uniform(*shape, seed=0):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(seed))


def blobs(geometry):
    """Three smooth, positive maps: ASTRA's pair is far from matched on rough or signed data."""
    axes = torch.stack(torch.meshgrid(*(torch.linspace(-1, 1, n) for n in geometry.shape), indexing="ij"), -1)
    return torch.stack([torch.exp(-6 * (axes - c).square().sum(-1)) for c in uniform(3, geometry.ndim) - 0.5])


def relative_error(found, expected):
    return (found.cpu() - expected).norm() / expected.norm()


@pytest.fixture(params=range(max(1, torch.cuda.device_count())))
def gpu(request):
    """Each GPU in turn, while the first stays the current one."""
    return torch.device("cuda", request.param)


@pytest.mark.parametrize("backend", ["auto", "astra", "tomosipo"])
@pytest.mark.parametrize("name", GEOMETRIES)
def test_projections_and_gradients_agree_with_the_cpu(gpu, name, backend):
    if backend != "auto":
        pytest.importorskip(backend)
    reference, projector = adj.Projector(GEOMETRIES[name]), adj.Projector(GEOMETRIES[name], backend)
    maps = blobs(GEOMETRIES[name])
    on_gpu = maps.to(gpu).requires_grad_()
    sinograms = projector(on_gpu)
    (sinograms.square().sum() / 2).backward()
    assert sinograms.device == gpu
    assert relative_error(sinograms, reference(maps)) < 0.02
    assert relative_error(on_gpu.grad, reference.T(reference(maps))) < 0.1


def test_every_kernel_equals_the_cpu(gpu):
    pytest.importorskip("triton")
    assert {name: error for name, check in checks().items() if not (error := check(gpu)) < TOLERANCE} == {}


@pytest.mark.parametrize("name", GEOMETRIES)
def test_tritons_adjoint_is_exact_and_repeatable(gpu, name):
    projector = adj.Projector(GEOMETRIES[name], "triton")
    x, y = (
        uniform(5, *shape).to(gpu).double() - 0.5 for shape in (projector.domain_shape, projector.range_shape)
    )
    assert float((projector(x) * y).sum()) == pytest.approx(float((x * projector.T(y)).sum()), abs=1e-9)
    assert torch.equal(projector.T(y.float()), projector.T(y.float()))


@pytest.mark.parametrize("maps", [1, 2, 5])
@pytest.mark.parametrize("roll", [0.0, 0.02])
def test_tall_volumes_equal_the_cpu_on_rough_data(gpu, roll, maps):
    """These take the widest tiles, and cut the last of them short."""
    cone = adj.ConeBeam((300, 21, 18), ANGLES[::3], (270, 33), 400, 100, detector_spacing=(1.3, 1.0))
    projector = adj.Projector(cone.with_detector_tilt(roll=roll).helical(40.0))
    x, y = (uniform(maps, *shape) - 0.5 for shape in (projector.domain_shape, projector.range_shape))
    assert relative_error(projector(x.to(gpu)), projector(x)) < 5e-5
    assert relative_error(projector.T(y.to(gpu)), projector.T(y)) < 5e-5


@pytest.mark.filterwarnings("error::adjust_torch.AdjustWarning")
def test_a_training_step_keeps_its_kernels_and_has_the_cpus_gradient(monkeypatch, gpu):
    monkeypatch.setattr(kernels, "_is_sound", {})
    geometry = adj.ParallelBeam((64, 64), np.linspace(0, np.pi, 60, endpoint=False), 64)
    dictionary = adj.Dictionary.from_materials(["As", "Rb", "Zr"], np.linspace(10, 30, 16))
    sinograms, truth, _ = RandomObjects(geometry, dictionary, 3, 1, gaussian_percent=5)[0]
    gradients = []
    for device in (gpu, "cpu"):
        layer, given = adj.ADJUSTLayer(adj.Projector(geometry), dictionary), sinograms[None].to(device)
        loss = (layer.to(device)(given.requires_grad_())[0] - truth.to(device)).square().sum()
        gradients += torch.autograd.grad(loss, given)
    assert relative_error(*gradients) < 0.02


def test_side_streams_and_threads_give_the_same_sinograms(gpu):
    def project(name):
        with torch.cuda.stream(torch.cuda.Stream(gpu)):
            source = blobs(GEOMETRIES[name]).to(gpu)
            maps = torch.zeros_like(source)
            torch.cuda._sleep(50_000_000)  # The copy below is still queued when the projector is called.
            return adj.Projector(GEOMETRIES[name])(maps.copy_(source)).cpu()

    with ThreadPoolExecutor(4) as pool:
        for name, found in zip(GEOMETRIES, pool.map(project, GEOMETRIES), strict=True):
            assert relative_error(found, adj.Projector(GEOMETRIES[name])(blobs(GEOMETRIES[name]))) < 0.02


def test_long_loops_do_not_leak(gpu):
    projector, maps = adj.Projector(GEOMETRIES["parallel"]), blobs(GEOMETRIES["parallel"]).to(gpu)

    def held_after(calls):
        for _ in range(calls):
            projector.T(projector(maps))
        return torch.cuda.memory_reserved(gpu)  # The free memory would count other processes too.

    assert -held_after(10) + held_after(5000) < 16 * 2**20


@pytest.mark.parametrize("with_triton", [True, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("materials", [1, 5, 8, 40])
def test_projection_of_maps(monkeypatch, gpu, materials, dtype, with_triton):
    if not with_triton:
        monkeypatch.setattr(kernels, "has_triton", lambda _: False)
    maps, steps, weights = (
        uniform(2, materials, 1001) * 2 - 0.8,
        uniform(materials) + 0.1,
        uniform(2, materials, 1001, seed=1),
    )
    results = []
    for device in (gpu, "cpu"):
        inputs = [tensor.to(device, dtype).requires_grad_() for tensor in (maps, steps)]
        projected = project_maps(inputs[0], dim=1, steps=inputs[1])
        results.append([projected, *torch.autograd.grad(projected, inputs, weights.to(projected))])
    torch.testing.assert_close(*results, check_device=False, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("row_sum", ["equal", "at_most"])
@pytest.mark.parametrize("shape", [(1, 1), (8, 42), (15, 15), (20, 200)])
@pytest.mark.parametrize("scale", [1.0, 1e6])
def test_projection_of_coefficients(gpu, shape, scale, row_sum):
    values = scale * (uniform(16, *shape) + uniform(16, 1, shape[1], seed=1) - 1)
    torch.testing.assert_close(
        project_coefficients(values.to(gpu), row_sum).cpu(), project_coefficients(values, row_sum)
    )


def test_projections_onto_the_constraints_do_not_wait_for_the_gpu(gpu):
    if not has_triton(gpu):
        pytest.skip("without Triton the coefficients are projected on the CPU")
    maps, coefficients = uniform(8, 64, 64).to(gpu), uniform(8, 42).to(gpu)
    expected = project_maps(maps), project_coefficients(coefficients)
    torch.cuda.set_sync_debug_mode("error")
    try:
        found = project_maps(maps), project_coefficients(coefficients)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("solver", ["adjust", "aapm"])
def test_solvers_do_as_well_as_on_the_cpu(gpu, solver):
    geometry = adj.ParallelBeam((64, 64), np.linspace(0, np.pi, 60, endpoint=False), 64)
    dictionary = adj.Dictionary.from_materials("23..64", np.linspace(5, 35, 100))
    scan = simulate(make_phantom("disks"), geometry, dictionary, noise="paper", photons=5e6)
    on_gpu, on_cpu = (
        adj.reconstruct(scan.sinograms.to(device), adj.Projector(geometry), dictionary, 8, solver)
        for device in (gpu, "cpu")
    )
    assert on_gpu.maps.device == on_gpu.coefficients.device == gpu
    assert sorted(on_gpu.materials) == sorted(scan.materials)
    assert score(on_gpu.maps.cpu(), scan.truth).psnr > score(on_cpu.maps, scan.truth).psnr - 0.5
