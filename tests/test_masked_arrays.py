"""What a NumPy masked array hides counts as `mask=`, or is refused; it is never used."""

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.problem import checked_problem

PROJECTOR = adj.Projector(adj.ParallelBeam((12, 12), np.arange(10) * np.pi / 10, 12))
DICTIONARY = adj.Dictionary.from_materials(["water", "Al"], [25, 35, 50, 70], attenuation="linear")


@pytest.fixture
def images():
    radius = np.hypot(*np.indices((12, 12)) - 5.5)
    clean = np.tensordot(
        DICTIONARY.spectra.numpy().T, np.stack([(radius > 2) & (radius < 5), radius <= 2]), 1
    )
    return (clean + np.random.default_rng(0).normal(0, 1e-3, clean.shape)).astype(np.float32)


def spoiled(values, *place):
    bad = np.zeros(values.shape, bool)
    bad[place] = True
    return np.ma.array(np.where(bad, 1e20, values).astype(np.float32), mask=bad), bad


@pytest.mark.parametrize("form", [lambda values: values, list], ids=["array", "list of channels"])
def test_the_masks_of_sinograms_and_of_mask_add_up(form, images):
    sinograms = PROJECTOR(images).numpy()
    masked, bad = spoiled(sinograms, ..., 3)
    flat = spoiled(np.full((4, 12), 1e5), ..., 3)[0]
    views = np.ma.array(np.arange(10) == 2, mask=np.arange(10) == 7)[:, None]
    bad[:, [2, 7]] = True
    problem = checked_problem(form(masked), PROJECTOR, DICTIONARY, None, flat, views)
    np.testing.assert_array_equal(problem.mask, bad)
    np.testing.assert_array_equal(problem.sinograms, np.where(bad, 0, sinograms))
    assert problem.photons.max() == 1e5


def test_images(images):
    masked, bad = spoiled(images, 1, slice(2, 4))
    found, expected = (
        adj.reconstruct_images(values, DICTIONARY, mask=mask, materials=["water", "Al"]).maps
        for values, mask in ((masked, None), (images, bad))
    )
    torch.testing.assert_close(found, expected)


def test_the_layer(images):
    sinograms, layer = PROJECTOR(images).numpy()[None], adj.ADJUSTLayer(PROJECTOR, DICTIONARY, iterations=2)
    masked, bad = spoiled(sinograms, ..., 3)
    torch.testing.assert_close(layer(masked), layer(sinograms, mask=bad))
    assert layer(masked, photons=spoiled(np.full((4, 12), 1e5), ..., 3)[0]).isfinite().all()


def test_elsewhere_it_is_refused(images):
    with pytest.raises(adj.InputError, match="maps cannot have masked values"):
        PROJECTOR(spoiled(images, 0, 0)[0])
    assert torch.equal(PROJECTOR(np.ma.array(images)), PROJECTOR(images))
