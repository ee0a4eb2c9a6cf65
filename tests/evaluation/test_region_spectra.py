from dataclasses import replace

import numpy as np
import pytest
import torch
import xraylib

import adjust_torch as adj
from adjust_torch.evaluation.region_spectra import region_spectra
from adjust_torch.result import Estimate
from adjust_torch.solvers import Confidence

ANGLES = np.arange(48) * np.pi / 24
PLANE = adj.ParallelBeam((32, 32), ANGLES / 2, 48, pixel_size=0.5, detector_spacing=0.5)
FAN = adj.FanBeam((32, 32), ANGLES, 48, 60, 30, pixel_size=0.5, detector_spacing=0.75)
# The residual is read to 3%, and between the edges of iodine and barium it is 45% of the value.
TOLERANCE = 0.03 * 0.45
ENERGIES = np.linspace(28, 44, 9)


@pytest.fixture
def misnamed(result_with):
    """A rod of iodine in water, and a result that has 20% too little of it and calls it barium."""
    dictionary = adj.Dictionary.from_materials(["water", "Ba", "I"], ENERGIES, attenuation="density")
    y, x = np.mgrid[-15.5:16, -15.5:16]
    body, rod = torch.tensor(np.hypot(x, y) < 14), torch.tensor(np.hypot(x - 5, y) < 6)
    labels = torch.tensor((np.hypot(x + 6, y) < 4) + 2 * (np.hypot(x - 5, y) < 2.5), dtype=torch.int16)
    means = {"background": (1, 0), "rod": (1, 0.008)}
    result = result_with(
        dictionary,
        torch.stack([1.0 * body, 0.008 * rod]),
        confidence=[Confidence(None, 1e9, True), Confidence("I", 1, False)],
        regions={
            region: {
                name: Estimate(mean, 0, 0, 0, 0) for name, mean in zip(["water", "Ba"], pair, strict=True)
            }
            for region, pair in means.items()
        },
        region_labels=labels,
    )
    images = torch.tensordot(dictionary.spectra[[0, 2]].T, torch.stack([1.0 * body, 0.01 * rod]), 1)
    return result, images


def residual_of(result, images, projector):
    return projector(images - torch.tensordot(result.spectra.T, result.maps, 1))


@pytest.mark.parametrize("geometry", [PLANE, FAN])
def test_the_measured_spectrum_is_the_objects_and_not_the_results(misnamed, geometry):
    (result, images), projector = misnamed, adj.Projector(geometry)
    residual = residual_of(result, images, projector)
    background, rod = region_spectra(result, [(slice(None), projector, residual)])
    assert (background.subject, rod.subject, rod.runner_up, background.rival) == (0, 1, "I", None)
    true = images[:, 16, 20].numpy()
    np.testing.assert_allclose(background.measured, images[:, 16, 9], rtol=TOLERANCE)
    np.testing.assert_allclose(rod.measured, true, rtol=TOLERANCE)
    np.testing.assert_allclose(rod.rival, true, rtol=TOLERANCE)
    assert np.abs(rod.named / true - 1).max() > 0.2

    background_only = replace(result, regions={"background": result.regions["background"]})
    found = region_spectra(background_only, [(slice(None), projector, residual)])
    assert found[1].region == "where Ba is strongest"
    np.testing.assert_allclose(found[1].measured, true, rtol=TOLERANCE)


def test_the_errors_are_those_of_the_noise_and_a_masked_channel_is_left_out(misnamed):
    result, projector = misnamed[0], adj.Projector(PLANE)
    channels = 400
    wide = replace(result, spectra=torch.ones(2, channels), confidence=[])
    noise = torch.randn(channels, *PLANE.sinogram_shape, generator=torch.Generator().manual_seed(0)) / 100
    noise[0] = 0
    rod = region_spectra(wide, [(slice(None), projector, noise)])[1]
    assert np.isnan(rod.measured[0]) and np.isfinite(rod.named).all()
    assert np.std((rod.measured[1:] - 1.008) / rod.error[1:]) == pytest.approx(1, abs=0.11)


def test_slabs_give_what_the_whole_volume_gives(misnamed):
    flat, images = misnamed
    heights = torch.tensor([0.0, 1, 2])[:, None, None]
    result = replace(
        flat, maps=flat.maps[:, None] * heights, region_labels=flat.region_labels.expand(3, -1, -1)
    )

    def part(slices):
        count = len(range(3)[slices])
        projector = adj.Projector(adj.ParallelBeam((count, 32, 32), ANGLES / 2, (count, 48)))
        piece = replace(result, maps=result.maps[:, slices])
        return slices, projector, residual_of(piece, (images[:, None] * heights)[:, slices], projector)

    whole = region_spectra(result, [part(slice(None))])[1]
    pieces = region_spectra(result, [part(slice(0, 2)), part(slice(2, 3))])[1]
    np.testing.assert_allclose([pieces.measured, pieces.error], [whole.measured, whole.error], 1e-4, 1e-9)
    np.testing.assert_allclose(whole.measured, images[:, 16, 20], rtol=TOLERANCE)


def test_light_tissue_is_measured_and_fitted_as_what_it_is(misnamed):
    result, projector = misnamed[0], adj.Projector(PLANE)
    water, details = result.maps[0], {"tissue_in": "water", "tissue_factor": 1.0}
    fatty = replace(result, maps=torch.stack([water, 0 * water]), tissue=water / 2, details=details)
    residual = torch.zeros(len(ENERGIES), *PLANE.sinogram_shape)
    background = region_spectra(fatty, [(slice(None), projector, residual)])[0]
    true = [(xraylib.CS_Total_CP("H2O", kev) + xraylib.CS_Total_CP("C2H4", kev)) / 20 for kev in ENERGIES]
    np.testing.assert_allclose([background.measured, background.named], [true] * 2, rtol=1e-3)
