"""Real channels and real tissues differ a little from any table. That must invent nothing, and hide nothing.

The counts come from xraylib on fine energies, under a source with a line, along analytic chords.
"""

import warnings

import numpy as np
import pytest
import xraylib

import adjust_torch as adj
from experiments.trust.scans import random_scan

SIDE, PIXEL, EDGES = 40, 1.2, np.linspace(24, 96, 37)
KEV = np.arange(24.125, 96, 0.25)
BODY, ROD = (0.5, -0.5, 20), (7, 5, 6)
NAMES = ["water", "bone", "I", "Gd", "Ta", "W", "Au"]
BEAM = adj.ParallelBeam(
    (SIDE, SIDE), np.arange(48) * np.pi / 48, SIDE, pixel_size=PIXEL, detector_spacing=PIXEL
)


def solve(body, agent, **options):
    """A body of 1 g/ml, with 15 mg/ml of an agent in a rod."""
    source = (110 - KEV) * np.exp(-((30 / KEV) ** 3)) * (1 + 3 * (np.abs(KEV - 66.9) < 0.3))
    exponent = 0
    for (x, y, radius), name, density in ((BODY, body, 1), (ROD, agent, 0.015)):
        offsets = BEAM.detector_positions() - (x * np.cos(BEAM.angles) + y * np.sin(BEAM.angles))[:, None]
        chords = 2 * np.sqrt(np.maximum(radius**2 - (offsets[..., None] + PIXEL * np.r_[-1:2] / 3) ** 2, 0))
        per_mm = np.array([xraylib.CS_Total_CP(name, kev) for kev in KEV]) * density / 10
        exponent = exponent + per_mm[:, None, None] * chords.mean(-1)
    photons = 4e6 * source / source.sum()
    flat = photons.reshape(36, -1).sum(1)
    expected = (photons[:, None, None] * np.exp(-exponent)).reshape(36, -1, *BEAM.sinogram_shape).sum(1)
    sinograms = -np.log(np.random.default_rng(0).poisson(expected) / flat[:, None, None]).astype(np.float32)
    y, x = (np.mgrid[:SIDE, :SIDE] - (SIDE - 1) / 2) * PIXEL
    regions = {"rod": np.hypot(x - ROD[0], -y - ROD[1]) < 4, "body": np.hypot(x + 7, -y + 5) < 6}
    table = adj.Dictionary.from_materials(NAMES, bin_edges=EDGES, attenuation="density")
    with warnings.catch_warnings(action="ignore", category=adj.AdjustWarning):
        return adj.reconstruct(
            sinograms, adj.Projector(BEAM), table, photons=flat, regions=regions, **options
        )


def test_a_line_of_the_source_beside_an_edge_adds_no_neighbour():
    result = solve("H2O", "Ta")
    assert result.materials == ["water", "Ta"] and result.grade != "red"
    assert all(one.certain for one in result.confidence)
    tantalum = result.regions["rod"]["Ta"]
    assert abs(tantalum.mean - 0.015) < 3 * tantalum.error < 0.0015


def test_the_channels_are_refined_unless_the_table_is_held():
    refined, held = (solve("H2O", "Ta", materials=["water", "Ta"], calibrate=one) for one in ("auto", False))
    assert refined.verdict.spectral_misfit < 0.3 * held.verdict.spectral_misfit
    assert held.grade == "amber" and "varies within a channel" in held.cautions[0]


def test_refined_channels_do_not_turn_a_given_element_into_its_neighbour():
    assert solve("H2O", "W", materials=["water", "Ta"]).grade == "red"


@pytest.mark.parametrize("tissue", ["Blood (ICRP)", "Brain (ICRP)"])
def test_the_salts_of_a_tissue_are_no_bone(tissue):
    result = solve(tissue, "Gd")
    assert result.materials == ["water", "Gd"] and result.grade != "red"
    bone = solve(tissue, "Gd", materials=["water", "bone", "Gd"]).regions["body"]["bone"]
    assert bone.mean < 3 * bone.error < 0.06


def test_a_channel_s_error_is_that_of_moving_it_by_a_share_of_its_width():
    errors = adj.Dictionary.from_materials(["H2O", "I"], bin_edges=EDGES).channel_errors().numpy()
    slope = xraylib.CS_Total_CP("H2O", 26) - xraylib.CS_Total_CP("H2O", 24)
    jump = xraylib.CS_Total(53, 34) - xraylib.CS_Total(53, 32)
    np.testing.assert_allclose([errors[0, 0], errors[1, 4]], [0.15 * slope, 0.15 * jump], rtol=0.05)


def test_a_neighbour_that_only_occurs_with_a_metal_is_not_certain(tmp_path):
    """Discs of cobalt, nickel and palladium. Their channels are wider than the gaps between the edges."""
    with warnings.catch_warnings(action="ignore", category=adj.AdjustWarning):
        result = adj.reconstruct(**random_scan(500035, tmp_path).arguments)
    assert any(message.startswith("Cu occurs only with Ni") for message in result.cautions)
    assert not result.confidence[result.materials.index("Cu")].certain


def test_a_slight_error_of_an_edge_calls_for_no_element_that_was_not_listed(tmp_path):
    """A mouse with iodine and barium in 64 channels. Xenon lies between them."""
    with warnings.catch_warnings(action="ignore", category=adj.AdjustWarning):
        result = adj.reconstruct(**random_scan(600375, tmp_path).arguments)
    assert result.materials == ["water", "fat", "bone", "I", "Ba"] and result.grade != "red"
