"""The compiled CPU kernels, against SciPy, LAPACK and the tensor operations that autograd uses."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from adjust_torch import ConeBeam, Projector, Scanner
from adjust_torch.devices import work
from adjust_torch.geometry.slabs import cropped
from adjust_torch.measurements.energies import thinned
from adjust_torch.measurements.expansion import normal_equations, ray_step
from adjust_torch.measurements.measurements import Piece
from adjust_torch.measurements.noise import NoiseModel
from adjust_torch.physics.forward import Beam
from adjust_torch.physics.model import SpectralModel
from adjust_torch.physics.noise import ZERO_COUNT
from adjust_torch.priors.filters import blur, soften, steepness
from adjust_torch.priors.total_variation import smooth, smooth_with_tensors
from adjust_torch.projectors import fbp
from adjust_torch.projectors.cpu import CpuBackend
from adjust_torch.projectors.fbp import apply_filter
from adjust_torch.projectors.oblique import ObliqueRays
from adjust_torch.tensors import inverted, multiplied, solved


@pytest.fixture(autouse=True)
def _for_any_size(monkeypatch):
    monkeypatch.setattr(work, "_FEWEST_COMPILED", 1)
    monkeypatch.setattr("adjust_torch.projectors.cpu._VOXELS_FOR_ANY_WIDTH", 1)
    torch.manual_seed(0)


@pytest.mark.parametrize(
    ("shape", "ndim"), [((3, 37), 1), ((2, 3, 16), 2), ((2, 7, 9, 21), 3), ((1, 2, 1), 3)]
)
def test_filters(shape, ndim):
    maps, axes = torch.rand(shape), tuple(range(-ndim, 0))
    for width in (3, 9):
        expected = ndimage.uniform_filter(maps.numpy(), width, mode="nearest", axes=axes)
        np.testing.assert_allclose(blur(maps, ndim, width), expected, rtol=1e-5)
    torch.testing.assert_close(soften(maps, ndim), soften(maps.clone().requires_grad_(), ndim))


@pytest.mark.parametrize("grid", [(5, 16), (1, 1), (3, 4, 37), (9, 1, 2)])
def test_total_variation_with_a_radius_for_each_voxel(grid):
    maps, radius = torch.randn(2, *grid), torch.rand(2, *grid) + 0.01
    flux = smooth_with_tensors(maps.flip(0), torch.zeros(len(grid), 2, *grid), radius, 2)[1]
    torch.testing.assert_close(smooth(maps, flux, radius, 6), smooth_with_tensors(maps, flux, radius, 6))


def test_small_systems():
    slopes, weights, residual = torch.randn(7, 5, 3, 11), torch.rand(7, 3, 11) + 1, torch.randn(7, 3, 11)
    curvature, pull = normal_equations(slopes, weights, residual)
    torch.testing.assert_close(curvature, torch.einsum("cm...,c...,cn...->mn...", slopes, weights, slopes))
    torch.testing.assert_close(pull, torch.einsum("cm...,c...->m...", slopes, weights * residual))
    curvature, ridges = curvature.double(), torch.rand_like(pull)
    each = curvature.permute(2, 3, 0, 1)
    for matrices, own in ((curvature, each), (curvature[..., :1, :1], each[0, 0])):
        expected = torch.linalg.solve(own + ridges.movedim(0, -1).diag_embed(), pull.movedim(0, -1).double())
        torch.testing.assert_close(solved(matrices, pull, ridges), expected.movedim(-1, 0).float())
    skew = each.float().tril()
    torch.testing.assert_close(multiplied(skew, pull, 0), torch.einsum("...mn,n...->m...", skew, pull))
    inverses, logs = inverted(curvature)
    torch.testing.assert_close((inverses.permute(2, 3, 0, 1), logs), (each.inverse(), each.logdet()))


@pytest.mark.parametrize("pixels", [(), (19,), (2, 19)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_polychromatic_sums(pixels, dtype):
    response = torch.rand(*pixels, 3, 12, dtype=dtype).triu(2)
    spectra, lines = torch.rand(7, 12, dtype=dtype), 30 * torch.rand(7, 2, 9, 19, dtype=dtype) ** 4
    beam, close = Beam(response), 100 * torch.finfo(dtype).eps
    expected = beam.hardened(lines.clone().requires_grad_(), spectra)
    torch.testing.assert_close(beam.hardened(lines, spectra), expected, rtol=close, atol=close)
    torch.testing.assert_close(beam.attenuation(lines, spectra), expected[0], rtol=close, atol=close)


@pytest.mark.parametrize("is_flat", [False, True])
def test_the_filter_along_the_detector(is_flat, monkeypatch):
    monkeypatch.setattr("adjust_torch.projectors.fbp._FILTERED_AT_ONCE", 30)
    sinograms, response = (
        torch.randn(3, 4, 5, 12),
        torch.rand(3, 1, 5, 1 if is_flat else 13).expand(-1, -1, -1, 13),
    )
    expected = np.fft.irfft(np.fft.rfft(sinograms.numpy(), 24) * response.numpy())[..., :12]
    np.testing.assert_allclose(apply_filter(sinograms, response), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("slices", "rows"), [(range(20), range(30)), (range(13, 17), range(19, 30)), (range(2, 9), range(8, 11))]
)
@pytest.mark.parametrize("maps", [1, 5])
def test_a_wide_cone_and_its_slabs_have_the_rays_that_are_walked_one_by_one(slices, rows, maps):
    angles, sizes = np.arange(8) * np.pi / 4, {"source_origin": 45, "origin_detector": 10}
    geometry = cropped(ConeBeam((20, 36, 36), angles, (30, 41), **sizes), slices, rows)
    projector, reference = Projector(geometry), ObliqueRays(geometry)
    assert not isinstance(CpuBackend(geometry)._rays, ObliqueRays)
    images, sinograms = torch.rand(maps, *geometry.shape), torch.rand(maps, *geometry.sinogram_shape)
    torch.testing.assert_close(projector(images), reference.forward(images), rtol=1e-5, atol=1e-4)
    found, expected = projector.T(sinograms), reference.adjoint(sinograms)
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-4)
    is_far_from_rays = blur(expected, 2, 3) == 0
    assert not found[is_far_from_rays].any()


@pytest.mark.parametrize(("growth", "is_linear"), [(0, True), (0.4, False), (1, True), (1, False)])
@pytest.mark.parametrize("pixels", [1, 37])
def test_a_step_on_the_rays(growth, is_linear, pixels):
    """With counts of zero, and masked ones if each pixel has its own open beam."""
    photons, fine, response = (
        10 ** (4 * torch.rand(4, 1, pixels)),
        torch.rand(2, 6),
        torch.rand(4, 6).softmax(1),
    )
    model = SpectralModel(fine @ response.T, *() if is_linear else (fine, response))
    lengths, mask = 5 * torch.rand(2, 9, 37), torch.rand(4, 9, 37) < 0.1 if pixels > 1 else None
    counts = torch.poisson(photons * model(lengths).neg().exp())
    assert pixels == 1 or not counts.all()
    noise = NoiseModel(1 / photons, torch.full((4, 1, 1), float(growth)))
    piece = Piece(slice(None), (photons / counts.clamp_min(ZERO_COUNT)).log(), noise, mask)
    found, expected = (
        ray_step(model, torch.eye(2), piece, one, 10 * torch.eye(2))
        for one in (lengths, lengths.clone().requires_grad_())
    )
    found, expected = (one._replace(residual=one.residual * (one.weights > 0)) for one in (found, expected))
    torch.testing.assert_close(found, expected, rtol=5e-4, atol=1e-4)


@pytest.mark.parametrize(("millimetres", "is_thinned"), [(1, True), (30, True), (3000, False)])
@pytest.mark.parametrize("has_own_pixels", [False, True])
def test_fewer_energies_give_the_same_attenuation(millimetres, is_thinned, has_own_pixels):
    scanner = Scanner.from_datasheet([25, 34, 50, 65, 81, 125], 120, {"Al": 2.0})
    table = scanner.dictionary(["water", "bone", "I", "Au"])
    lengths = (
        (torch.rand(4, 20, 50) ** 3 - 0.01) * millimetres * torch.tensor([1, 0.5, 0.02, 0.02]).view(4, 1, 1)
    )
    model = SpectralModel.of(table, torch.eye(4))
    response = (
        model.response * (1 + 0.1 * torch.rand(50, *model.response.shape))
        if has_own_pixels
        else model.response
    )
    fewer = thinned(replace(model, beam=Beam(response)), lengths)
    assert (fewer.energies < model.energies / 2) == is_thinned
    if is_thinned:
        exact = replace(SpectralModel.of(table, torch.eye(4).double()), beam=Beam(response.double()))
        attenuation, slopes = (one.float() for one in exact.with_slopes(lengths.double()))
        torch.testing.assert_close(fewer(lengths), attenuation, rtol=0, atol=2e-5)
        torch.testing.assert_close(fewer.with_slopes(lengths)[1], slopes, rtol=2e-3, atol=0)


@pytest.mark.parametrize("maps", [1, 5, 9])
@pytest.mark.parametrize("turn", [2 * np.pi, 1.2 * np.pi])
def test_a_cone_back_projected_by_voxel(monkeypatch, maps, turn):
    sizes = {"pixel_size": (0.9, 1, 1), "detector_spacing": 1.4, "detector_offset": (3.0, 2.0)}
    geometry = ConeBeam((40, 33, 31), np.arange(61) * turn / 61, (30, 44), 120, 60, **sizes)
    projector, inside = Projector(geometry), fbp.field_of_view(geometry)
    truth = blur(blur(torch.rand(maps, 1, 1, 1) * torch.randn(geometry.shape).add_(4), 3, 5) * inside, 2, 3)
    sinograms = projector(truth)
    by_ray = projector.fbp(sinograms)
    monkeypatch.setattr(fbp, "_LARGE_SCAN", 1)
    by_voxel = projector.fbp(sinograms)
    assert 0 < ((by_voxel - by_ray) * inside).norm() < 0.03 * by_ray.norm()
    errors = [((one - truth) * inside)[:, 12:-12].norm() for one in (by_voxel, by_ray)]
    assert errors[0] < 1.1 * errors[1]
    in_runs = fbp.Filtering(geometry).by_voxel(lambda rows: sinograms[:, rows], range(3, 29), most_rows=7)
    torch.testing.assert_close(in_runs, by_voxel[:, 3:29])


@pytest.mark.parametrize(("shape", "ndim"), [((2, 9, 40, 33), 3), ((3, 130, 129), 2), ((2, 1, 96, 96), 3)])
def test_steepness_is_the_size_of_the_forward_differences(shape, ndim):
    maps = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    rises = [np.diff(maps, axis=axis, append=np.take(maps, [-1], axis)) for axis in range(-ndim, 0)]
    expected = torch.from_numpy(np.linalg.norm(rises, axis=0))
    torch.testing.assert_close(steepness(maps, ndim), expected)
    torch.testing.assert_close(steepness(maps.half(), ndim).float(), expected, atol=0.02, rtol=0)
