import numpy as np
import pytest
import torch

from adjust_torch.errors import InputError
from adjust_torch.geometry import ConeBeam, FanBeam, ParallelBeam
from adjust_torch.projectors import Projector
from adjust_torch.projectors.astra_geometry import from_astra, to_astra

astra = pytest.importorskip("astra")

ANGLES = np.linspace(0.2, 6.0, 9)
DISTANCES = {"source_origin": 60.0, "origin_detector": 25.0}
SIZES_2D = {"pixel_size": 0.5, "detector_spacing": 0.7}
SIZES_3D = {"pixel_size": (2.0, 0.5, 0.25), "detector_spacing": (1.5, 0.7)}
FLAT = astra.create_vol_geom(12, 16, -4, 4, -3, 3)
SOLID = astra.create_vol_geom(12, 16, 5, -2, 2, -3, 3, -5, 5)
# ASTRA's own dictionaries, and what they mean.
PAIRS = [
    (FLAT, ("parallel", 0.7, 21, ANGLES), ParallelBeam((12, 16), ANGLES, 21, **SIZES_2D)),
    (FLAT, ("fanflat", 0.7, 21, ANGLES, 60, 25), FanBeam((12, 16), ANGLES, 21, **SIZES_2D, **DISTANCES)),
    (SOLID, ("parallel3d", 0.7, 1.5, 7, 21, ANGLES), ParallelBeam((5, 12, 16), ANGLES, (7, 21), **SIZES_3D)),
    (
        SOLID,
        ("cone", 0.7, 1.5, 7, 21, ANGLES, 60, 25),
        ConeBeam((5, 12, 16), ANGLES, (7, 21), **SIZES_3D, **DISTANCES),
    ),
]
every_beam = pytest.mark.parametrize(("volume", "arguments", "geometry"), PAIRS)


def assert_same(found, expected, tolerance=1e-9):
    assert type(found) is type(expected)
    for name in ("shape", "detector_shape", "angles", "pixel_sizes", "detector_spacings", "detector_offsets"):
        np.testing.assert_allclose(
            getattr(found, name), getattr(expected, name), atol=tolerance, err_msg=name
        )
    for name in DISTANCES:
        assert getattr(found, name, 0) == pytest.approx(getattr(expected, name, 0), abs=tolerance)


@every_beam
def test_plain_dictionaries_both_ways(volume, arguments, geometry):
    projection = astra.create_proj_geom(*arguments)
    np.testing.assert_equal(to_astra(geometry), (volume, projection))
    assert_same(from_astra(volume, projection), geometry, tolerance=0)


@every_beam
def test_an_offset_is_astras_postalignment(volume, arguments, geometry):
    shift, offset = (3.0, 2.1) if geometry.ndim == 2 else ((3.0, -2.0), (-3.0, 2.1))
    projection = astra.geom_postalignment(astra.create_proj_geom(*arguments), shift)
    shifted = geometry.from_dict(geometry.to_dict() | {"detector_offset": offset})
    assert to_astra(shifted)[1].keys() == projection.keys()
    np.testing.assert_allclose(to_astra(shifted)[1]["Vectors"], projection["Vectors"], atol=1e-12)
    assert_same(from_astra(volume, projection), shifted)
    projection["Vectors"] = projection["Vectors"].astype(np.float32)
    assert_same(from_astra(volume, projection), shifted, tolerance=1e-5)


def test_many_views_in_random_order_are_not_taken_for_degrees():
    angles = np.arange(1000) * np.pi * (3 - 5**0.5) % (2 * np.pi)
    found = from_astra(FLAT, astra.geom_2vec(astra.create_proj_geom("parallel", 1.0, 21, angles)))
    np.testing.assert_allclose(np.exp(1j * found.angles), np.exp(1j * angles), atol=1e-12)


def test_a_raised_volume_is_a_lowered_detector():
    raised = astra.create_vol_geom(12, 16, 5, -2, 2, -3, 3, -1, 9)
    assert from_astra(raised, astra.create_proj_geom(*PAIRS[2][1])).detector_offsets == (-4, 0)


@pytest.mark.parametrize(
    ("pair", "column", "change"),
    [(3, 2, ANGLES), (3, 5, ANGLES), (3, 8, 0.01), (3, 11, -3.0), (2, 2, 0.3), (1, 0, 1.0)],
    ids=["helix", "moving detector", "tilted columns", "reversed rows", "laminography", "fan"],
)
def test_other_trajectories_keep_their_vectors(pair, column, change):
    volume, arguments, _ = PAIRS[pair]
    projection = astra.geom_2vec(astra.create_proj_geom(*arguments))
    projection["Vectors"][:, column] += change
    geometry = from_astra(volume, projection)
    assert not geometry.is_circular
    np.testing.assert_equal(to_astra(geometry), (volume, projection))


def test_a_curved_detector_both_ways():
    geometry = PAIRS[3][2].curved()
    volume, projection = to_astra(geometry)
    np.testing.assert_equal(projection, astra.create_proj_geom("cyl_cone_vec", 7, 21, geometry.vectors))
    assert from_astra(volume, projection) == geometry


def test_a_grid_off_the_axis_under_wobbling_views_is_astras():
    volume = astra.create_vol_geom(12, 16, 0, 8, -4, 2)
    projection = astra.geom_2vec(astra.create_proj_geom("parallel", 0.7, 31, ANGLES))
    projection["Vectors"] += np.random.default_rng(0).normal(0, 0.05, (9, 6))
    image, identifier = (
        np.random.default_rng(1).random((12, 16), np.float32),
        astra.create_projector("linear", projection, volume),
    )
    expected = astra.projector.direct_FP(identifier, image, out=np.zeros((9, 31), np.float32))
    astra.projector.delete(identifier)
    np.testing.assert_allclose(Projector.from_astra(volume, projection)(image), expected, atol=1e-3)


def test_dictionaries_that_do_not_fit_are_refused():
    parallel = astra.create_proj_geom(*PAIRS[0][1])
    for volume, projection, message in [
        (parallel, FLAT, "first"),
        (SOLID, parallel, "2D volume"),
        (FLAT, {"type": "sparse_matrix"}, "not supported"),
        (FLAT, 3, "dictionaries"),
        (FLAT, parallel | {"ProjectionAngles": [np.nan]}, "finite"),
    ]:
        with pytest.raises(InputError, match=message):
            from_astra(volume, projection)


@pytest.mark.parametrize(("pair", "kind"), [(0, "linear"), (1, "line_fanflat")])
def test_the_cpu_back_end_is_astra(pair, kind):
    volume, arguments, _ = PAIRS[pair]
    projection = astra.geom_postalignment(astra.create_proj_geom(*arguments), 1.5)
    ours, theirs = (
        Projector.from_astra(volume, projection, "astra"),
        astra.create_projector(kind, projection, volume),
    )
    matrix = torch.from_numpy(astra.matrix.get(astra.projector.matrix(theirs)).toarray()).double()
    maps = torch.rand(3, 16, 12, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).mT
    sinograms = ours(maps)
    torch.testing.assert_close(sinograms.flatten(1), maps.flatten(1) @ matrix.T, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(
        ours.T(sinograms).flatten(1), sinograms.flatten(1) @ matrix, atol=1e-4, rtol=1e-4
    )


@pytest.mark.parametrize("geometry", [PAIRS[2][2], ParallelBeam((4, 5), ANGLES, 6, pixel_size=(1, 2))])
def test_the_cpu_back_end_refuses_what_astra_cannot_do(geometry):
    with pytest.raises(InputError, match="2D grids of square pixels"):
        Projector(geometry, "astra")(torch.ones(geometry.shape))
