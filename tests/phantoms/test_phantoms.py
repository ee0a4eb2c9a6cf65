import pickle

import numpy as np
import pytest
import torch
from scipy.io import loadmat

from adjust_torch import Dictionary, InputError
from adjust_torch.phantoms import make_phantom, phantom_names

FULL = (512, 512)
DISC_AREA = np.pi * (2 / 15) ** 2 / 4


def areas(maps):
    return maps.flatten(1).mean(1).numpy()


@pytest.mark.parametrize("name", phantom_names())
@pytest.mark.parametrize("shape", [(1, 1), (37, 50), (5, 18, 23)])
def test_every_phantom_draws_fractions_on_any_grid(name, shape):
    phantom = pickle.loads(pickle.dumps(make_phantom(name)))
    maps = phantom.area_fractions(shape)
    assert maps.shape == (len(phantom.materials), *shape) and maps.dtype == torch.float32
    assert maps.min() >= 0 and maps.sum(0).max() <= 1 + 1e-6
    assert (
        Dictionary.from_materials(phantom.substances, [50], attenuation="linear").names == phantom.materials
    )
    average = torch.nn.functional.avg_pool2d if len(shape) == 2 else torch.nn.functional.avg_pool3d
    torch.testing.assert_close(maps, average(phantom.oversampled(shape, 2), 2))


def test_disks():
    phantom = make_phantom("disks")
    maps = phantom.rasterise(FULL)
    assert phantom.materials == ["As", "Se", "Br", "Kr", "Rb", "Sr", "Y", "Zr"]
    np.testing.assert_allclose(areas(maps), DISC_AREA, rtol=0.01)
    assert maps[0, 448, 256] == maps[2, 256, 448] == maps[4, 64, 256] == maps[6, 256, 64] == 1
    np.testing.assert_allclose(
        areas(make_phantom("disks", materials="As..Ag").rasterise(FULL)), DISC_AREA, 0.01
    )


def test_mixed_disks_hold_every_pair_once():
    maps = make_phantom("mixed_disks").rasterise(FULL).flatten(1)
    halves = (maps == 0.5).float()
    np.testing.assert_allclose(areas((maps == 1).float()), DISC_AREA, rtol=0.01)
    np.testing.assert_allclose(halves @ halves.T / 512**2, DISC_AREA * (1 + 3 * np.eye(5)), rtol=0.01)


def test_shepp_logan_has_the_papers_areas_and_scikit_images_layout():
    from skimage.data import shepp_logan_phantom

    maps = make_phantom("shepp_logan").rasterise((400, 400))
    np.testing.assert_allclose(100 * areas(maps), [4.4, 4.6, 33.2, 7.7, 50.1], atol=0.06)
    grey = np.tensordot([1, 0.3, 0.2, 0, 0], maps, 1)
    assert (np.abs(grey - shepp_logan_phantom()) < 0.01).mean() > 0.99


def test_shepp_logan_3d_has_the_volume_of_its_ellipsoids():
    skull, features, brain = areas(make_phantom("shepp_logan_3d").rasterise((70, 80, 90))) * 6 / np.pi
    inner = 0.6624 * 0.874 * 0.78
    assert skull == pytest.approx(0.69 * 0.92 * 0.81 - inner, rel=0.02)
    assert features == pytest.approx(0.21 * 0.25 * 0.41, rel=0.03)
    assert features + brain == pytest.approx(inner - 0.11 * 0.31 * 0.22 - 0.16 * 0.41 * 0.28, rel=0.01)


def test_thorax_overlaps_the_authors(reference_data):
    picture = loadmat(reference_data / "adjust_authors/thorax_512.mat")["J"]
    levels = np.unique(picture)[::-1]
    ours = make_phantom("thorax").rasterise(FULL).numpy() > 0
    for drawn, members in zip(ours, ([0, 1], [2, 3], [4, 6], [5], [7]), strict=True):
        theirs = np.isin(picture, levels[members])
        assert drawn.sum() == pytest.approx(theirs.sum(), rel=0.01)
        assert (drawn & theirs).sum() > 0.9 * theirs.sum()


def test_thorax_is_scored_with_its_soft_materials_as_one():
    maps = torch.tensor([1.0, 2, 4, 8]).reshape(4, 1, 1)
    merged, names = make_phantom("thorax").merge(maps, ["lung", "bone", "Fe", "blood"])
    assert (merged.flatten().tolist(), names) == ([9, 2, 4], ["soft tissue", "bone", "Fe"])


def test_a_pixelated_thorax_repeats_its_pixels():
    phantom = make_phantom("thorax", pixelated=True)
    picture = make_phantom("thorax").rasterise((40, 50))
    assert np.array_equal(phantom.oversampled((40, 50), 3), np.kron(picture, np.ones((3, 3))))
    assert torch.equal(phantom.area_fractions((40, 50)), picture)


@pytest.mark.parametrize("in_water", [False, True])
def test_mory(in_water):
    expected = torch.zeros(3, 8, 8)
    expected[0, 2, 2] = expected[1, 4, 5] = expected[2, 1:7, 1:7] = 1
    if not in_water:
        expected[2] -= expected[:2].sum(0)
    phantom = make_phantom("mory", in_water=in_water)
    assert torch.equal(phantom.rasterise((8, 8)), expected)
    assert [substance.density for substance in phantom.substances] == [0.01, 0.01, 1]


def test_the_water_cylinder_holds_the_iodine_asked_for():
    phantom = make_phantom("water_cylinder", iodine_mg_per_ml=25)
    assert phantom.rasterise((32, 32))[2].max() * phantom.substances[2].density == pytest.approx(0.025)


@pytest.mark.parametrize("shape", [(64, 64), (32, 32, 32)])
def test_random_objects_show_every_material_within_the_field_of_view(shape):
    centres = np.meshgrid(*[(np.arange(side) + 0.5) * 2 / side - 1 for side in shape])
    outside = np.linalg.norm(centres, axis=0) > 0.95
    phantoms = [make_phantom("random", seed=seed, dimensions=len(shape)) for seed in range(60)]
    for phantom in phantoms:
        maps = phantom.rasterise(shape)
        assert maps.flatten(1).sum(1).min() >= 4 and not maps[:, outside].any()
    assert {len(phantom.materials) for phantom in phantoms} == {2, 3, 4, 5, 6}
    assert make_phantom("random", seed=1, dimensions=len(shape)) == phantoms[1] != phantoms[2]


def test_random_objects_keep_the_order_of_their_materials():
    materials = ["water", "I", "bone"]
    assert make_phantom("random", materials=materials, n_materials=3).materials == materials
    assert make_phantom("random", n_materials=12).rasterise((128, 128)).flatten(1).any(1).all()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("disk", {}, "Did you mean 'disks'"),
        ("disks", {"material": "Fe"}, "Did you mean 'materials'"),
        ("disks", {"materials": "23..64"}, "1 to 15 materials, not 42"),
        ("disks", {"materials": ["Fe", "Fe"]}, "must differ"),
        ("shepp_logan", {"materials": "Fe"}, "takes 5 materials"),
        ("random", {"materials": ["Fe"], "n_materials": 2}, "from 1 to 1"),
        ("random", {"seed": 0.5}, "seed"),
        ("water_cylinder", {"iodine_mg_per_ml": -1}, "iodine_mg_per_ml"),
    ],
)
def test_bad_options(name, options, message):
    with pytest.raises(InputError, match=message):
        make_phantom(name, **options)


@pytest.mark.parametrize("shape", [64, (64,), (0, 4), (2.5, 4), (2, 2, 2, 2)])
def test_bad_shapes(shape):
    with pytest.raises(InputError, match="shape must be"):
        make_phantom("disks").rasterise(shape)
