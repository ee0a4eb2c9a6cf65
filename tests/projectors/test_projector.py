import copy
import gc
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from threading import get_ident

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import adjust_torch as adj
from adjust_torch.projectors import kernels, symmetry

TURN = np.linspace(0, 2 * np.pi, 150, endpoint=False)
ODD_ANGLES = np.random.default_rng(0).uniform(-7, 7, 11)


def geometries(angles):
    """One of each kind, with all sides of different length and nothing at its default."""
    flat = {"pixel_size": (0.5, 0.6), "detector_spacing": 0.45, "detector_offset": 0.8}
    deep = {"pixel_size": (0.7, 0.5, 0.6), "detector_spacing": (0.65, 0.45), "detector_offset": (0.3, 0.8)}
    return {
        "parallel": adj.ParallelBeam((50, 43), angles, 71, **flat),
        "fan": adj.FanBeam((50, 43), angles, 97, 45.0, 15.0, **flat),
        "parallel3d": adj.ParallelBeam((29, 50, 43), angles, (31, 71), **deep),
        "cone": adj.ConeBeam((29, 50, 43), angles, (41, 97), 60.0, 20.0, **deep),
    }


TINY = [
    adj.ParallelBeam((4, 5), ODD_ANGLES[:3], 6, detector_offset=0.3),
    adj.FanBeam((4, 5), ODD_ANGLES[:3], 6, 9.0, 3.0),
    adj.ParallelBeam((2, 4, 5), ODD_ANGLES[:1], (3, 6)),
    adj.ConeBeam((2, 4, 5), ODD_ANGLES[:1], (3, 6), 9.0, 3.0),
]
CENTRE, WIDTH = np.array([2.5, -3.0, 1.0]), 2.2


def blob(geometry):
    axes = [
        (np.arange(n) - (n - 1) / 2) * d for n, d in zip(geometry.shape, geometry.pixel_sizes, strict=True)
    ]
    squared = (axes[-1] - CENTRE[0]) ** 2 + (-axes[-2][:, None] - CENTRE[1]) ** 2
    if geometry.ndim == 3:
        squared = squared + (axes[0][:, None, None] - CENTRE[2]) ** 2
    return torch.from_numpy(np.exp(-squared / (2 * WIDTH**2)))


def blob_integrals(geometry):
    """Line integrals of the Gaussian blob in closed form."""
    t, zero = geometry.angles[:, None, None], np.zeros((geometry.views, 1, 1))
    towards_source = np.concatenate([np.sin(t), -np.cos(t), zero], -1)
    point = np.concatenate([np.cos(t), np.sin(t), zero], -1) * geometry.detector_positions()[:, None]
    centre = CENTRE * [1, 1, geometry.ndim == 3]
    if geometry.ndim == 3:
        point = point + geometry.detector_positions(0)[:, None, None, None] * np.array([0, 0, 1])
    direction = towards_source
    if hasattr(geometry, "source_origin"):
        point = point - geometry.origin_detector * towards_source
        direction = point - geometry.source_origin * towards_source
    miss = np.linalg.norm(np.cross(centre - point, direction), axis=-1) / np.linalg.norm(direction, axis=-1)
    return torch.from_numpy(np.sqrt(2 * np.pi) * WIDTH * np.exp(-(miss**2) / (2 * WIDTH**2)))


def distance(found, expected):
    return float((found - expected).norm() / expected.norm())


@pytest.mark.parametrize("kind", geometries(TURN))
def test_matches_analytic_line_integrals(kind):
    geometry = geometries(ODD_ANGLES)[kind]
    assert distance(adj.Projector(geometry)(blob(geometry)), blob_integrals(geometry)) < 0.015


@pytest.mark.parametrize("kind", geometries(TURN))
@pytest.mark.parametrize("views", [150, 105], ids=["full turn", "short scan"])
def test_filtered_back_projection_recovers_the_object(kind, views):
    geometry = geometries(TURN[:views])[kind]
    # FDK is approximate away from the central plane, and more so without opposite views.
    tolerance = 0.07 if (kind, views) == ("cone", 105) else 0.04
    assert distance(adj.Projector(geometry).fbp(blob_integrals(geometry)), blob(geometry)) < tolerance


def test_matches_astra_linear_projector():
    astra = pytest.importorskip("astra")
    image = np.random.default_rng(1).random((37, 52), dtype=np.float32)
    volume = astra.create_vol_geom(37, 52, -13, 13, -9.25, 9.25)
    identifier = astra.create_projector(
        "linear", astra.create_proj_geom("parallel", 0.4, 90, ODD_ANGLES), volume
    )
    expected = astra.projector.direct_FP(identifier, image, out=np.zeros((11, 90), np.float32))
    astra.projector.delete(identifier)
    geometry = adj.ParallelBeam((37, 52), ODD_ANGLES, 90, pixel_size=0.5, detector_spacing=0.4)
    assert distance(adj.Projector(geometry)(image), torch.from_numpy(expected)) < 1e-4


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    sides=st.lists(st.integers(1, 40), min_size=5, max_size=5),
    kind=st.sampled_from(["parallel", "fan", "parallel3d", "cone"]),
    maps=st.sampled_from([1, 8, 17]),
    spacing=st.floats(0.2, 4),
    offset=st.floats(-30, 30),
)
def test_adjoint_is_exact(sides, kind, maps, spacing, offset):
    angles = np.concatenate([ODD_ANGLES[:3], np.arange(4) * np.pi / 4])
    shape, detectors = (sides[:2], sides[3]) if kind in ("parallel", "fan") else (sides[:3], sides[3:])
    beam = {"fan": adj.FanBeam, "cone": adj.ConeBeam}.get(kind, adj.ParallelBeam)
    distances = () if beam is adj.ParallelBeam else (35.0, 10.0)
    geometry = beam(shape, angles, detectors, *distances, detector_spacing=spacing, detector_offset=offset)
    projector, generator = adj.Projector(geometry), torch.Generator().manual_seed(0)
    x = torch.randn(maps, *geometry.shape, dtype=torch.float64, generator=generator)
    y = torch.randn(maps, *geometry.sinogram_shape, dtype=torch.float64, generator=generator)
    assert float((projector(x) * y).sum()) == pytest.approx(float((x * projector.T(y)).sum()), abs=1e-9)


@pytest.mark.parametrize("geometry", TINY, ids=geometries(TURN))
def test_first_and_second_derivatives(geometry):
    projector = adj.Projector(geometry)
    for function, shape in [(projector, geometry.shape), (projector.T, geometry.sinogram_shape)]:
        x = torch.rand(shape, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(function, x)
        assert torch.autograd.gradgradcheck(lambda value, function=function: function(value) ** 2, x)


@pytest.mark.parametrize("maps", [2, 3, 5, 11])
def test_maps_in_one_pass_equal_maps_alone(maps):
    projector = adj.Projector(geometries(ODD_ANGLES)["fan"])
    x = torch.rand(43, 50, maps).permute(2, 1, 0)
    y = projector(x)
    torch.testing.assert_close(y, torch.stack([projector(one) for one in x]))
    torch.testing.assert_close(projector.T(y), torch.stack([projector.T(one) for one in y]))


@pytest.mark.parametrize("maps", [1, 5])
@pytest.mark.parametrize(
    ("geometry", "turns"),
    [
        (adj.ParallelBeam((37, 37), np.arange(6) * np.pi / 6, 41), 4),
        (adj.ParallelBeam((37, 20), ODD_ANGLES, 40), 2),
        (adj.ParallelBeam((9, 9), np.arange(8) * np.pi / 4, 11, detector_offset=0.7), 4),
        (adj.FanBeam((36, 36), np.arange(8, dtype=np.float32) * np.pi / 4, 41, 50, 9, detector_offset=2), 4),
        (adj.ConeBeam((5, 8, 8), np.arange(12) * -np.pi / 6, (6, 9), 20, 9), 4),
    ],
)
def test_symmetric_scans_equal_their_views_taken_alone(geometry, turns, maps):
    assert symmetry.orbits(geometry, turns) is not None
    projector = adj.Projector(geometry)
    alone = [adj.Projector(nudged(geometry.subset([view]))) for view in range(geometry.views)]
    x, y = torch.rand(maps, *geometry.shape), torch.rand(maps, *geometry.sinogram_shape)
    assert distance(projector(x), torch.cat([one(x) for one in alone], dim=-2)) < 1e-5
    assert distance(projector.T(y), sum(one.T(y[..., [view], :]) for view, one in enumerate(alone))) < 1e-5


def nudged(geometry):
    """The same rays to rounding error, but with no symmetry to use."""
    return replace(geometry, detector_offset=geometry.detector_offset + 1e-12)


def test_leading_axes_and_subsets():
    projector = adj.Projector(geometries(ODD_ANGLES)["parallel"])
    x = torch.rand(2, 3, 50, 43)
    torch.testing.assert_close(projector.subset([7, 2])(x), projector(x)[:, :, [7, 2]])
    assert projector(x[:0]).shape == (0, 3, 11, 71)


def test_wrong_shape_names_the_axes():
    with pytest.raises(adj.InputError, match=r"\(detector_rows, views, detectors\) = \(3, 1, 6\)"):
        adj.Projector(TINY[3]).T(torch.zeros(3, 6, 1))


@pytest.mark.parametrize("maps", [1, 8])
def test_thread_count_is_honoured_and_does_not_change_the_result(monkeypatch, maps):
    projector = adj.Projector(adj.ParallelBeam((256, 256), TURN, 256))
    x, seen, results = torch.rand(maps, 256, 256), set(), []
    walk, before = kernels.walk_plane, torch.get_num_threads()
    monkeypatch.setattr(kernels, "walk_plane", lambda *arguments: (seen.add(get_ident()), walk(*arguments)))
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(projector.T(projector(x)))
            assert len(seen) <= threads
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)


def test_pickles_and_works_from_threads_and_workers():
    projector = adj.Projector(adj.ParallelBeam((96, 96), TURN, 96))
    images = list(torch.rand(4, 96, 96))
    expected = torch.stack([projector(image) for image in images])
    for clone in (pickle.loads(pickle.dumps(projector)), copy.deepcopy(projector)):
        assert torch.equal(clone(images[0]), expected[0])
    with ThreadPoolExecutor(2) as pool:
        assert torch.equal(torch.stack(list(pool.map(projector, images))), expected)
    loader = torch.utils.data.DataLoader(images, batch_size=None, num_workers=2, collate_fn=projector)
    assert torch.equal(torch.stack(list(loader)), expected)


def test_two_thousand_calls_leave_nothing_behind():
    projector, x = adj.Projector(TINY[0]), torch.rand(4, 5)
    projector.T(projector(x))
    tracemalloc.start()
    for _ in range(1000):
        projector.T(projector(x))
    gc.collect()
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 20_000
