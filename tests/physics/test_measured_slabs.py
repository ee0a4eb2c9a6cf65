"""Wedges on an energy-integrating panel whose spectrum and background its datasheet does not know."""

import numpy as np
import pytest
import torch
import xraylib

import adjust_torch as adj
from adjust_torch.physics.model import SpectralModel
from adjust_torch.physics.scanner.calibration import calibrate

TUBES = [{"kvp": 60, "filters": {"Al": 1.0}}, {"kvp": 120, "filters": {"Cu": 0.4}}]
KEV = np.arange(10.5, 120)
WATER, METAL, COPPER, SCREEN = (
    np.array([xraylib.CS_Total_CP(formula, kev) for kev in KEV]) * density / 10
    for formula, density in (("H2O", 1), ("Al", 2.699), ("Cu", 8.96), ("CsI", 4.51))
)
WEDGES = np.array(
    [(0, mm) for mm in (1, 3, 6, 10, 15, 21, 28, 36, 45)] + [(mm, 0) for mm in range(8, 120, 18)]
)
HELD_OUT = np.array([(15.0, 2), (40, 0.5), (35, 7), (70, 4)])
# Kramers' law, times each photon's energy. The far ones have other filters and voltages, and a thin screen.
NEAR = np.array([(60 - KEV).clip(0) * np.exp(-1.2 * METAL), (120 - KEV) * np.exp(-0.4 * COPPER)])
FAR = np.array([(56 - KEV).clip(0) * np.exp(-5 * METAL), (112 - KEV).clip(0) * np.exp(-2 * METAL)])
FAR *= 1 - np.exp(-0.2 * SCREEN)


def transmission(spectra, paths):
    return spectra / spectra.sum(1, keepdims=True) @ np.exp(-paths @ [WATER, METAL]).T


def calibrated(spectra, background, water="H2O@1", gains=(1.0,), exposure=1.0):
    through, flat = transmission(spectra, WEDGES), 1e7 * np.array([gains, gains])
    counts = np.random.default_rng(0).poisson(
        (through + background * (1 - through))[..., None] * flat[:, None]
    )
    slabs = [{water: plastic, "Al": metal} for plastic, metal in WEDGES.tolist()]
    return calibrate(adj.Scanner.from_tubes(TUBES), counts, slabs, flat=exposure * flat)


def held_out_error(scanner, spectra, background):
    through, paths = transmission(spectra, HELD_OUT), torch.from_numpy(HELD_OUT.T * [[1], [2.699]])
    model = SpectralModel.of(scanner.dictionary(["H2O", "Al"]), torch.eye(2, dtype=torch.float64))
    modelled = model(paths[..., None].expand(-1, -1, *scanner.detector_shape or (1,))).numpy()
    return np.abs(modelled + np.log(through + background * (1 - through))[..., None]).max()


@pytest.mark.parametrize(
    ("spectra", "background", "noted"),
    [
        (NEAR, 0.0, []),
        (NEAR, 0.02, ["2.0%"]),
        (FAR, 0.0, ["spectrum"]),
        (FAR, np.array([[0.03], [0.01]]), ["spectrum", "1.0% to 3.0%"]),
    ],
)
def test_a_spectrum_and_a_background_are_found_only_where_they_are(spectra, background, noted):
    record = calibrated(spectra, background)
    assert not record.warnings and record.misfit < 0.004
    assert held_out_error(record.scanner, spectra, background) < 0.005
    assert len(record.notes) == len(noted) and all(map(str.__contains__, record.notes, noted))


def test_the_background_is_a_share_of_each_pixel_s_own_flat_field():
    record = calibrated(NEAR, 0.02, gains=1 + 0.1 * np.sin(np.arange(12)))
    assert held_out_error(record.scanner, NEAR, 0.02) < 0.005


def test_a_background_that_falls_with_the_thickness_stays_out_of_the_spectrum():
    record = calibrated(NEAR, 0.01 + 0.02 * np.exp(-WEDGES.sum(1) / 35))
    assert not record.warnings and record.misfit < 0.004 and "changes with the slab" in record.notes[-1]
    nothing = {name: 0 * record.scanner.parameters[name] for name in ("scatter", "level")}
    assert held_out_error(record.scanner.with_parameters(**nothing), NEAR, 0.0) < 0.035


@pytest.mark.parametrize(("density", "factor"), [(1.1, "0.9"), (0.88, "1.1")])
def test_a_wrong_density_does_not_pass_for_scatter(density, factor):
    said = " ".join(calibrated(NEAR, 0.02, water=f"H2O@{density}").warnings)
    assert f"H2O@{density} attenuates {factor}" in said


@pytest.mark.parametrize("spectra", [NEAR, FAR])
def test_a_flat_field_of_another_exposure_does_not_pass_for_a_soft_spectrum(spectra):
    assert "flat field seems 1.0" in " ".join(calibrated(spectra, 0.0, exposure=1.06).warnings)
