"""Solid metals harden the beam even within a narrow channel. The counts are sums over fine energies."""

import warnings

import numpy as np
import pytest
import torch
import xraylib

import adjust_torch as adj
from adjust_torch.physics.narrow_channels import hardening

SIDE, PIXEL, EDGES = 48, 8e-4, np.linspace(6.3, 33.3, 37)
KEV = np.arange(6.3125, 33.3, 0.025)
DISCS = {"Ni": (-9, 4, 7), "Mo": (10, -6, 6)}
NAMES = ["Fe", "Co", "Ni", "Cu", "Zn", "Zr", "Nb", "Mo", "Ru"]
BEAM = adj.ParallelBeam(
    (SIDE, SIDE), np.arange(60) * np.pi / 60, SIDE, pixel_size=PIXEL, detector_spacing=PIXEL
)


def per_mm(name):
    number = xraylib.SymbolToAtomicNumber(name)
    return np.array([xraylib.CS_Total(number, kev) for kev in KEV]) * xraylib.ElementDensity(number) / 10


@pytest.fixture(scope="module")
def scan():
    exponent = 0
    for name, (x, y, radius) in DISCS.items():
        offsets = (
            BEAM.detector_positions() / PIXEL - (x * np.cos(BEAM.angles) + y * np.sin(BEAM.angles))[:, None]
        )
        chords = 2 * np.sqrt(np.maximum(radius**2 - (offsets[..., None] + np.r_[-2:3] / 5) ** 2, 0)).mean(-1)
        exponent = exponent + per_mm(name)[:, None, None] * chords * PIXEL
    expected = 2e5 * np.exp(-exponent).reshape(36, -1, *BEAM.sinogram_shape).mean(1)
    y, x = np.mgrid[:SIDE, :SIDE] - (SIDE - 1) / 2
    return {
        "sinograms": -np.log(np.random.default_rng(0).poisson(expected) / 2e5).astype(np.float32),
        "projector": adj.Projector(BEAM),
        "dictionary": adj.Dictionary.from_materials(NAMES, bin_edges=EDGES, attenuation="linear"),
        "photons": 2e5,
        "regions": {name: np.hypot(x - at[0], -y - at[1]) < at[2] - 2.5 for name, at in DISCS.items()},
    }


def test_the_loss_is_that_of_a_mean_over_fine_energies(scan):
    errors = scan["dictionary"].select(["Ni"]).channel_errors().double()
    lost, at_edges = hardening(errors, torch.tensor([0.004], dtype=torch.float64))
    exponent = 0.004 * per_mm("Ni").reshape(36, -1)
    true = exponent.mean(1) + np.log(np.exp(-exponent).mean(1))
    np.testing.assert_allclose(lost[4:], true[4:], rtol=0.05)
    assert at_edges.nonzero().flatten().tolist() == [2] and 0.5 * at_edges[2] < true[2] < at_edges[2]


@pytest.mark.parametrize("solver", ["adjust", "quick"])
def test_the_channels_with_the_edges_are_left_out_and_add_no_neighbour(scan, solver):
    with warnings.catch_warnings(action="ignore", category=adj.AdjustWarning):
        result = adj.reconstruct(**scan, solver=solver)
    assert result.materials == ["Ni", "Mo"] and result.grade != "red"
    assert {2, 18} <= set(result.choices.left_out_channels) <= {0, 1, 2, 3, 18}
    for name in DISCS:
        found = result.regions[name][name]
        assert abs(found.mean - 1) < 3 * found.error < 0.06


def test_of_few_channels_at_most_one_is_left_out(scan):
    few = [1, 2, 3, 17, 18, 19]
    scan = scan | {"sinograms": scan["sinograms"][few], "dictionary": scan["dictionary"].select_channels(few)}
    with warnings.catch_warnings(action="ignore", category=adj.AdjustWarning):
        assert len(adj.reconstruct(**scan, materials=[*DISCS]).choices.left_out_channels or []) <= 1
