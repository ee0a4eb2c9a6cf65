"""Scans other than circles, against line integrals worked out here from the vectors alone."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import adjust_torch as adj
from adjust_torch.geometry import Geometry, VectorGeometry
from adjust_torch.geometry.slabs import Sight, cropped
from adjust_torch.projectors.coverage import field_of_view, scanned_share

CENTRE, WIDTH = np.array([2.0, -2.5, 1.0]), 2.6


def turns(views, count=1):
    return np.arange(views * count) * 2 * np.pi / views


def scans(views):
    cone = adj.ConeBeam((24, 28, 26), turns(views), (34, 48), 60, 30, pixel_size=0.9, detector_spacing=1.3)
    parallel = adj.ParallelBeam((24, 28, 26), turns(views), (36, 44), pixel_size=0.9, detector_spacing=0.8)
    fan = adj.FanBeam((30, 28), turns(views), 70, 40, 20, pixel_size=0.8, detector_spacing=0.9)
    narrow = replace(cone, angles=turns(views, 4), detectors=(10, 48))
    vectors = cone.to_vectors().vectors.reshape(-1, 4, 3)
    return {
        "helix": narrow.helical(7.0),
        "fast helix": replace(narrow, angles=-turns(views, 3)).helical(11.0),
        "curved helix": replace(narrow, detector_offset=(0, 2)).curved().helical(7.0),
        "tilted axis": parallel.with_axis_tilt(sideways=0.06),
        "tilted detector": cone.with_detector_tilt(roll=0.05, pitch=0.1, yaw=-0.15),
        "off the axis": cone.with_volume_at(x=2, y=-1, z=2),
        "about x": replace(cone.to_vectors(), vectors=vectors[..., [2, 0, 1]].reshape(-1, 12)),
        "on its side": VectorGeometry(
            cone.shape, vectors[:, [0, 1, 3, 2]].reshape(-1, 12), (48, 34), beam="cone", pixel_size=0.9
        ),
        "curved fan": fan.curved(),
        "fan off the axis": fan.with_volume_at(x=3, y=1).with_detector_tilt(yaw=0.1),
        "laminography": parallel.with_axis_tilt(forwards=1.0),
        "cone laminography": cone.with_axis_tilt(forwards=0.6),
        "other radius": cone.curved(70.0).with_detector_tilt(yaw=0.1),
    }


FEW = scans(5)
INCOMPLETE = ("laminography", "cone laminography", "other radius")


def blob(geometry):
    axes = [
        (np.arange(n) - (n - 1) / 2) * d for n, d in zip(geometry.shape, geometry.pixel_sizes, strict=True)
    ]
    squared = (axes[-1] - CENTRE[0]) ** 2 + (-axes[-2][:, None] - CENTRE[1]) ** 2
    if geometry.ndim == 3:
        squared = squared + (axes[0][:, None, None] - CENTRE[2]) ** 2
    return torch.from_numpy(np.exp(-squared / (2 * WIDTH**2)))


def blob_integrals(geometry):
    ndim, table = geometry.ndim, geometry.to_vectors().vectors
    vectors = np.zeros((len(table), 4, 3))
    vectors[:, 3, 2] = 1
    vectors[:, : ndim + 1, :ndim] = table[:, : ndim * (ndim + 1)].reshape(-1, ndim + 1, ndim)
    source, centre, u, v = vectors.swapaxes(0, 1)[:, :, None]
    rows, columns = (np.arange(n) - (n - 1) / 2 for n in (1, *geometry.detector_shape)[-2:])
    pixels = centre + columns[:, None] * u
    if table.shape[1] % 2:
        radius, width, inwards = table[:, -1, None, None], np.linalg.norm(u[0]), np.cross(u, v)
        inwards *= np.sign(np.vecdot(inwards, source - centre))[..., None] / np.linalg.norm(inwards[0])
        angle = columns[:, None] * width / radius
        pixels = centre + radius * (np.sin(angle) * u / width + (1 - np.cos(angle)) * inwards)
    pixels = pixels + rows[:, None, None, None] * v
    rays = source + 0 * pixels if geometry.beam == "parallel" else pixels - source
    miss = np.linalg.norm(np.cross(CENTRE * [1, 1, ndim == 3] - pixels, rays), axis=-1) / np.linalg.norm(
        rays, axis=-1
    )
    integrals = np.sqrt(2 * np.pi) * WIDTH * np.exp(-(miss**2) / (2 * WIDTH**2))
    return torch.from_numpy(integrals).reshape(geometry.sinogram_shape)


def distance(found, expected):
    return float((found - expected).norm() / expected.norm())


def tumbling(beam, seed):
    """Views from anywhere, with skewed detectors that may well miss the grid or face away from it."""
    rng = np.random.default_rng(seed)
    vectors = np.array([[0, -14, 0], [0, 6, 0], [1.1, 0, 0], [0, 0, 0.8]]) + rng.normal(size=(9, 4, 3)) * [
        [1],
        [6],
        [0.2],
        [0.2],
    ]
    vectors[0, 1, 1] = -30
    table = np.einsum("vij,vkj->vki", Rotation.random(9, rng).as_matrix(), vectors).reshape(-1, 12)
    return VectorGeometry(
        rng.integers(1, 12, 3), table, (9, 11), beam=beam, pixel_size=rng.uniform(0.4, 1, 3)
    )


@pytest.mark.parametrize("name", FEW)
def test_matches_exact_line_integrals(name):
    assert distance(adj.Projector(FEW[name])(blob(FEW[name])), blob_integrals(FEW[name])) < 0.015


@pytest.mark.parametrize("seed", range(6))
def test_adjoint_is_exact(seed):
    projector = adj.Projector(tumbling(("cone", "parallel")[seed % 2], seed))
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(3, *projector.domain_shape, dtype=torch.float64, generator=generator)
    y = torch.randn(3, *projector.range_shape, dtype=torch.float64, generator=generator)
    assert float((projector(x) * y).sum()) == pytest.approx(float((x * projector.T(y)).sum()), abs=1e-10)
    assert projector(x).any() and (seed % 2 or not projector(x)[:, :, 0].any())  # View 0 faces away.


def test_steep_rays_of_a_circular_cone_skip_no_slice():
    geometry = adj.ConeBeam((60, 9, 9), [0.0], (1, 1), 20, 0, pixel_size=(0.05, 1, 1), detector_offset=(5, 0))
    geometry = replace(geometry, shape=(240, 9, 9))
    weights = adj.Projector(geometry).T(torch.ones(1, 1, 1, dtype=torch.float64)).sum((1, 2))
    # The ray climbs 1 in 4, so its path through a slice is sqrt(17) times the slice's thickness.
    np.testing.assert_allclose(weights[202:238], 0.05 * 17**0.5, rtol=1e-6)


@pytest.mark.parametrize(
    "geometry",
    [
        adj.ConeBeam((7, 9, 9), turns(8), (9, 13), 20, 9, detector_offset=(0.7, 0)),
        adj.ParallelBeam((7, 9, 8), turns(8), (9, 13), detector_spacing=0.8, detector_offset=(0.7, 1)),
        adj.FanBeam((9, 8), turns(8), 13, 20, 9, detector_offset=1),
    ],
)
def test_vectors_of_a_circular_scan_give_the_same_scan(geometry):
    vectors = geometry.to_vectors()
    x = torch.rand(2, *geometry.shape, dtype=torch.float64)
    assert distance(adj.Projector(vectors)(x), adj.Projector(geometry)(x)) < 1e-6
    for name in ("angles", "magnification", "detector_spacings", "detector_offsets", "views_per_voxel"):
        for same in (vectors, vectors.simplified()):
            np.testing.assert_allclose(getattr(same, name), getattr(geometry, name), atol=1e-7, err_msg=name)
    assert type(vectors.simplified()) is type(geometry)
    assert Geometry.from_dict(vectors.to_dict()) == vectors != geometry


@pytest.mark.parametrize("name", [name for name in FEW if name not in INCOMPLETE])
def test_filtered_back_projection_recovers_the_object(name):
    geometry = scans(40)[name]
    inside, expected = field_of_view(geometry), blob(geometry)
    assert expected[inside].sum() > 0.95 * expected.sum() and scanned_share(geometry) > 0.99
    assert distance(adj.Projector(geometry).fbp(blob_integrals(geometry))[inside], expected[inside]) < (
        0.1 if "helix" in name else 0.05
    )


@pytest.mark.parametrize("name", ["curved helix", "off the axis", "curved fan"])
def test_the_default_solver_converges_on_exact_line_integrals(name):
    geometry = scans(12)[name]
    table = adj.Dictionary.from_materials(["Al", "I", "Gd"], [30, 40, 55], attenuation="linear")
    clean = torch.tensordot(table.spectra[:1].T.double(), 0.8 * blob_integrals(geometry)[None], 1)
    counts = torch.poisson(1e6 * (-clean).exp(), torch.Generator().manual_seed(0))
    result = adj.reconstruct((1e6 / counts).log().float(), adj.Projector(geometry), table, photons=1e6)
    assert result.materials == ["Al"] and result.stop_reason == "converged"
    assert distance(result.maps[0], 0.8 * blob(geometry)) < 0.06


def test_laminography_recovers_the_share_of_a_blob_that_its_directions_hold():
    geometry = scans(40)["laminography"]
    assert scanned_share(geometry) == pytest.approx(np.cos(1.0))
    assert adj.Projector(geometry).fbp(blob_integrals(geometry)).max() == pytest.approx(np.cos(1.0), rel=0.06)


@pytest.mark.parametrize("offset", [-9.0, 3.0])
@pytest.mark.parametrize("distances", [(), (60.0, 0.0)], ids=["parallel", "fan"])
def test_a_whole_turn_makes_up_for_a_shifted_detector(offset, distances):
    beam = adj.FanBeam if distances else adj.ParallelBeam
    geometry = beam(
        (40, 40), turns(90), 48, *distances, pixel_size=0.6, detector_spacing=0.5, detector_offset=offset
    )
    assert distance(adj.Projector(geometry).fbp(blob_integrals(geometry)), blob(geometry)) < 0.04
    assert field_of_view(geometry)[20].all()


def test_half_a_turn_sees_only_as_far_as_the_short_side():
    geometry = adj.ParallelBeam((41, 41), turns(80)[:40], 41, detector_offset=5)
    assert field_of_view(geometry)[20].sum() == 29


@pytest.mark.parametrize("name", ["helix", "curved helix", "cone laminography", "tilted axis"])
def test_a_slab_has_the_whole_scans_rays_and_misses_none(name):
    geometry, slices = FEW[name], range(15, 19)
    sight, maps = Sight.of(geometry), torch.zeros(geometry.shape, dtype=torch.float64)
    maps[15:19] = 1 + torch.rand(4, *geometry.shape[1:])
    whole = adj.Projector(geometry)(maps)
    rows, views = sight.rays_through(slices)
    part = adj.Projector(cropped(geometry, slices, rows).subset(views))(maps[15:19])
    torch.testing.assert_close(part, whole[rows.start : rows.stop, views], atol=1e-4, rtol=0)
    assert part.numel() < whole.numel() or name == "cone laminography"
    assert float(part.sum()) == pytest.approx(float(whole.sum()))
    rays = torch.zeros_like(whole)
    rays[3:5, 2] = 1
    touched = adj.Projector(geometry).T(rays).sum((1, 2)).nonzero().ravel().tolist()
    assert set(touched) <= set(sight.slices_seen(range(3, 5), np.array([2])))


@pytest.mark.parametrize("name", ["curved helix", "other radius", "tilted detector"])
def test_part_of_a_detector_keeps_its_pixels(name):
    part = FEW[name].with_detector((4, 9), start=(3, 25))
    torch.testing.assert_close(blob_integrals(part), blob_integrals(FEW[name])[3:7, :, 25:34])


def test_tilts_lean_the_way_they_say():
    geometry = adj.ConeBeam((4, 4, 4), [0.0], (4, 4), 50, 0)
    top = np.array([[0, 0, 1.0]])
    assert geometry.with_axis_tilt(sideways=0.1).frames.shadows(top)[1] == pytest.approx(np.sin(0.1))
    assert geometry.with_axis_tilt(forwards=0.1).frames.heading @ top[0] == pytest.approx(np.sin(0.1))
    assert geometry.with_detector_tilt(roll=0.1).frames.across[0, 2] == pytest.approx(np.sin(0.1))
    assert geometry.with_detector_tilt(pitch=0.1).frames.up[0, 1] == pytest.approx(-np.sin(0.1))
    assert geometry.with_detector_tilt(yaw=0.1).frames.across[0, 1] == pytest.approx(np.sin(0.1))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda table: table[:, :9], r"shape \(views, 12\)"),
        (lambda table: table * np.nan, "finite"),
        (lambda table: table / 100, "inside the grid"),
        (lambda table: table[:, [*range(9), 6, 7, 8]], "no area"),
        (lambda table: np.c_[table, np.full(len(table), 9.0)], "curves around"),
    ],
)
def test_bad_vectors_name_their_cause(change, cause):
    geometry = FEW["helix"]
    with pytest.raises(adj.InputError, match=cause):
        replace(geometry, vectors=change(geometry.vectors))
