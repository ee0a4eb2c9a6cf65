import numpy as np
import pytest
import torch

from adjust_torch import AdjustWarning, Dictionary, InputError, ParallelBeam
from adjust_torch.phantoms import make_phantom
from adjust_torch.physics.detector import counting_response
from adjust_torch.simulation import simulate

ANGLES = np.linspace(0, np.pi, 7, endpoint=False)
GEOMETRY = ParallelBeam((96, 96), ANGLES, 110, pixel_size=0.5, detector_spacing=0.45)
PHANTOM = make_phantom("disks", materials=["Al", "water", "bone"])
ENERGIES = np.arange(20.0, 80, 2)
DICTIONARY = Dictionary.from_materials(["Fe", "bone", "water", "Al"], ENERGIES, attenuation="linear")


def chords():
    """(3, views, detectors) millimetres through the discs, which lie 18 mm from the axis."""
    directions = 2 * np.pi * np.arange(3) / 3
    centres = 18 * np.sin(directions[:, None] - ANGLES)
    return 2 * np.sqrt((3.2**2 - (GEOMETRY.detector_positions() - centres[..., None]) ** 2).clip(min=0))


def relative_error(found, expected):
    return np.linalg.norm(found.numpy() - expected) / np.linalg.norm(expected)


def test_sinograms_approach_the_analytic_line_integrals():
    expected = np.tensordot(DICTIONARY.spectra.numpy()[[3, 2, 1]].T, chords(), 1)
    scans = [simulate(PHANTOM, GEOMETRY, DICTIONARY, oversampling=factor) for factor in (1, 2, 8)]
    coarse, default, fine = (relative_error(scan.sinograms, expected) for scan in scans)
    assert fine < 0.01 and fine < default < coarse
    assert (
        torch.equal(scans[1].truth, PHANTOM.rasterise((96, 96))) and scans[1].materials == PHANTOM.materials
    )


def test_a_response_hardens_the_beam():
    binned = DICTIONARY.binned(counting_response(ENERGIES, [19, 49, 79]))
    narrow = simulate(PHANTOM, GEOMETRY, DICTIONARY).sinograms.numpy()
    expected = -np.log(np.exp(-narrow).reshape(2, 15, 7, 110).mean(1))
    np.testing.assert_allclose(simulate(PHANTOM, GEOMETRY, binned).sinograms, expected, atol=1e-5)


def test_photons_are_returned_only_when_they_give_the_variance():
    def scan(**options):
        return simulate(PHANTOM, GEOMETRY, DICTIONARY, photons=1e5, **options)

    clean, noisy = scan(), scan(noise="poisson")
    variance = clean.sinograms.exp() / noisy.photons[:, None, None]
    assert ((noisy.sinograms - clean.sinograms) ** 2 / variance).mean() == pytest.approx(1, abs=0.04)
    assert torch.equal(noisy.sinograms, scan(noise="poisson").sinograms)
    assert not torch.equal(noisy.sinograms, scan(noise="poisson", seed=1).sinograms)
    paper = scan(noise="paper", gaussian_percent=10)
    assert relative_error(paper.sinograms, clean.sinograms.numpy()) == pytest.approx(0.1, rel=0.03)
    assert clean.photons is paper.photons is scan(noise="poisson", gaussian_percent=1).photons is None


def test_an_opaque_object_is_warned_of_and_stays_finite():
    with pytest.warns(AdjustWarning, match="opaque"):
        scan = simulate(PHANTOM, GEOMETRY, DICTIONARY.scaled(1000), noise="poisson", photons=1e4)
    assert scan.sinograms.isfinite().all()


def test_a_volume_with_merged_truth():
    phantom = make_phantom("thorax")
    geometry = ParallelBeam((3, 20, 24), ANGLES, (4, 30))
    scan = simulate(phantom, geometry, Dictionary.from_materials(phantom.substances, [30, 60]))
    assert scan.sinograms.shape == (2, 4, 7, 30) and scan.truth.shape == (3, 3, 20, 24)
    assert scan.materials == ["bone", "iodinated blood", "soft tissue"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "gauss"}, "Unknown noise model"),
        ({"noise": "paper"}, "needs photons"),
        ({"oversampling": 0}, "oversampling"),
        ({"dictionary": DICTIONARY.select(["Al"])}, "water, bone, which the dictionary lacks"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        simulate(**{"phantom": PHANTOM, "geometry": GEOMETRY, "dictionary": DICTIONARY} | options)
