"""The test of fit, and what follows from it. Objects are projected analytically, not by the projector."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.measurements.measurements import Measurements
from adjust_torch.physics import poisson_noise
from adjust_torch.physics.model import SpectralModel
from adjust_torch.problem import checked_problem

SIDE, PIXEL = 40, 0.75
NAMES = ["water", "Al", "I", "Ba", "Gd"]
# (x, y, radius) in mm, and what each disc adds to those before it.
BODY, ROD, VIAL = (0.5, -0.5, 12), (5, 3, 3.5), (-5, 3, 3.5)
OBJECT = [(BODY, {"water": 1}), (ROD, {"water": -1, "Al": 1}), (VIAL, {"water": -0.005, "I": 0.005})]
GIVEN = {"materials": ["water", "Al", "I"], "tv_weight": 0.7}


def table(channels=16, names=NAMES):
    return adj.Dictionary.from_materials(names, np.linspace(24, 70, channels), attenuation="linear")


def geometry(detectors=SIDE, views=40, side=SIDE):
    angles, pixel = np.arange(views) * np.pi / views, PIXEL * SIDE / side
    return adj.ParallelBeam((side, side), angles, detectors, pixel_size=pixel, detector_spacing=pixel)


def attenuation(discs=OBJECT, dictionary=None, beam=None, shift=0.0):
    dictionary, beam = dictionary or table(), beam or geometry()
    sinograms = 0
    for (x, y, radius), content in discs:
        centre = x * np.cos(beam.angles) + y * np.sin(beam.angles) + shift
        offsets = (
            beam.detector_positions() - centre[:, None] + PIXEL * np.array([-1, 0, 1])[:, None, None] / 3
        )
        chords = torch.from_numpy(2 * np.sqrt(np.maximum(radius**2 - offsets**2, 0)).mean(0)).float()
        spectrum = sum(share * dictionary.spectra[dictionary.index(name)] for name, share in content.items())
        sinograms = sinograms + spectrum[:, None, None] * chords
    return sinograms


def inside(disc, margin=1.2):
    y, x = (np.mgrid[:SIDE, :SIDE] - (SIDE - 1) / 2) * PIXEL
    return np.hypot(x - disc[0], -y - disc[1]) < disc[2] - margin


def solve(clean, dictionary=None, beam=None, dose=1e4, seed=0, **options):
    options.setdefault("photons", dose)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", adj.AdjustWarning)
        projector = adj.Projector(beam or geometry())
        return adj.reconstruct(poisson_noise(clean, dose, seed), projector, dictionary or table(), **options)


@pytest.fixture(scope="module")
def control():
    return solve(attenuation(), tv_weight=0.7)


def test_a_right_model_fits_and_its_names_are_probable():
    result = solve(attenuation(dictionary=table(24)), table(24))
    assert result.materials == ["water", "Al", "I"] and result.verdict.fits and result.grade == "green"
    assert all(one.certain and 0.99 < one.probability < 1 and not one.group for one in result.confidence)


def test_an_element_that_was_not_listed_and_fits_as_well_is_named_in_a_caution(control):
    """No channel lies between the edges of tellurium and iodine."""
    assert control.grade == "amber" and control.cautions[0].startswith("Te, which was not listed")
    assert [one.certain for one in control.confidence] == [True, True, False]
    assert solve(attenuation(), **GIVEN).grade == "green"


def test_uniform_regions_are_found_and_measured(control):
    assert list(control.regions) == ["1", "2", "3"]
    for disc, name, true in ((ROD, "Al", 1), (VIAL, "I", 0.005)):
        (number,) = control.region_labels[inside(disc, 2.5)].unique().tolist()
        assert inside(disc, 0)[control.region_labels == number].all()
        estimate = control.regions[str(number)][name]
        assert abs(estimate.mean - true) < 3 * estimate.error < 0.1 * true


def _gain(sinograms):
    return sinograms * (1 + 0.02 * torch.linspace(0, 6, len(sinograms)).sin())[:, None, None]


FAULTS = {
    "geometry": lambda: solve(attenuation(shift=2 * PIXEL), **GIVEN),
    "flux": lambda: solve(attenuation() + torch.linspace(0, 0.08, 40)[:, None], **GIVEN),
    "truncation": lambda: solve(attenuation(beam=geometry(24)), beam=geometry(24), **GIVEN),
    "scanner": lambda: solve(_gain(attenuation()), **GIVEN),
    "material": lambda: solve(attenuation([*OBJECT, ((0, -6, 2.5), {"Gd": 0.002})]), **GIVEN),
    "bound": lambda: solve(1.03 * attenuation(), dose=1e5, **GIVEN),
    "iterations": lambda: solve(attenuation(), **GIVEN | {"tv_weight": 300}),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_each_fault_gets_one_warning_with_its_own_cause(cause):
    result = FAULTS[cause]()
    (message,) = result.warnings + result.cautions
    assert result.verdict.cause == cause
    assert cause != "material" or "without a map: Gd," in message
    assert cause != "truncation" or "The spectra leave" not in message


def test_a_small_misfit_is_amber_and_widens_the_errors():
    regions = {"vial": inside(VIAL)}
    right, wrong = (
        solve(y, calibrate=False, tv_weight=0.7, regions=regions)
        for y in (attenuation(), _gain(attenuation()))
    )
    assert wrong.grade == "amber" and "It could move" in wrong.cautions[-1]
    assert right.regions["vial"]["I"].calibration < right.regions["vial"]["I"].noise
    assert wrong.regions["vial"]["I"].error > 1.5 * right.regions["vial"]["I"].error


def test_a_faint_error_of_the_table_is_no_missing_material():
    """With one channel to spare, any entry explains any misfit. This one follows the water."""
    few = table(4)
    wrong = 1 + 4e-4 * torch.tensor([1.0, -1, 1, -1])[:, None, None]
    for sign in (1, -1):
        result = solve(attenuation(dictionary=few) * wrong**sign, few, dose=1e8, sum_bound=None, **GIVEN)
        assert result.verdict.fits and result.verdict.spectral_misfit > 0


@pytest.mark.parametrize("options", [{"max_iterations": 3}, {"solver": "nnls"}])
def test_short_runs_and_other_solvers_are_judged_too(options):
    result = solve(attenuation(shift=4 * PIXEL), materials=GIVEN["materials"], **options)
    assert result.verdict.cause == "geometry"


@pytest.mark.parametrize(("data_term", "dose"), [("linear", 1e6), ("polychromatic", 1e6), ("linear", 2e4)])
def test_tissue_three_percent_above_the_bound_is_not_clipped_in_silence(data_term, dose):
    fine = adj.Dictionary.from_materials(["water", "bone"], [40, 80], attenuation="linear")
    clean = attenuation([(BODY, {"water": 1.03}), (ROD, {"water": -1.03, "bone": 1})], fine)
    options = {"materials": fine.names, "tv_weight": 0.7, "data_term": data_term, "dose": dose}
    result = solve(clean, fine.binned(np.eye(2)), **options)
    assert result.verdict.cause == "bound" and "a sum of about 1.03," in result.warnings[0]
    water = result.regions["1"]["water"]
    assert 1.03 - water.mean < 2 * water.error
    assert solve(clean, fine.binned(np.eye(2)), sum_bound=None, **options).verdict.fits


def test_errors_and_deviations_are_the_scatter_of_repeated_scans():
    options = GIVEN | {
        "tv_weight": 0,
        "sum_bound": None,
        "regions": {"vial": inside(VIAL)},
        "max_iterations": 15,
    }
    results = [solve(attenuation(), dose=2e3, seed=seed, **options) for seed in range(12)]
    estimates = [result.regions["vial"]["I"] for result in results]
    assert estimates[0].mean == pytest.approx(float(results[0].maps[2][inside(VIAL)].mean()))
    # The root mean square of 12 normal values lies within these bounds 99 times in 100.
    assert 0.5 < math.sqrt(np.mean([((one.mean - 0.005) / one.error) ** 2 for one in estimates])) < 1.54
    projector = adj.Projector(geometry())
    unmix = torch.linalg.pinv(table().select(GIVEN["materials"]).spectra.T)
    noisy = torch.stack([poisson_noise(attenuation(), 2e3, seed) for seed in range(12)])
    scatter = projector.fbp(torch.einsum("c,scvd->svd", unmix[2], noisy)).var(0)[inside(BODY)].mean().sqrt()
    assert results[0].deviations[2][inside(BODY)].mean() == pytest.approx(float(scatter), rel=0.15)


def test_photons_in_a_detectors_own_units_raise_no_false_alarm(control):
    result = solve(attenuation(), photons=1e6, **GIVEN)
    assert result.verdict.fits
    assert result.deviations.mean() == pytest.approx(float(control.deviations.mean()), rel=0.2)


def test_a_rod_shows_at_its_detection_limit_and_not_at_a_quarter_of_it(control):
    assert set(control.detection_limits) == {"Ba", "Gd"}
    rod, limit = (0.2 * SIDE * PIXEL, -4, 0.05 * SIDE * PIXEL), control.detection_limits["Gd"]
    causes = [
        solve(attenuation([*OBJECT, (rod, {"Gd": share * limit})]), seed=1, **GIVEN).verdict.cause
        for share in (0.25, 1.2)
    ]
    assert causes == [None, "material"]


def test_what_two_channels_cannot_tell_has_no_limit():
    result = solve(attenuation(OBJECT[:2], table(2)), table(2), materials=["water", "Al"], tv_weight=0.7)
    assert result.detection_limits["I"] == math.inf


def test_truncation_does_not_hide_a_fault_of_the_spectra():
    result = solve(_gain(attenuation(beam=geometry(24))), beam=geometry(24), **GIVEN)
    (warning,) = result.warnings
    assert result.verdict.cause == "truncation" and "the model of the scanner is off" in warning


def test_a_material_too_weak_for_a_direction_is_found_where_it_lies(control):
    spot = ((0, -6, 3.5), {"Gd": 0.3 * control.detection_limits["Gd"]})
    result = solve(attenuation([*OBJECT, spot]), max_iterations=1, tv_weight=0.7)
    assert result.details["spectral_rank"] == 3 and result.materials == ["water", "Al", "I", "Gd"]


@pytest.mark.parametrize(("side", "density", "dose"), [(40, 4, 1e5), (160, 1, 60)])
def test_noise_behind_a_dense_rod_is_not_a_weak_material(side, density, dose):
    """The softest channels are the noisiest there, and silver's edge lies among them."""
    candidates = adj.Dictionary.from_materials(
        ["water", "Al", "Ag", "I", "Gd"], np.linspace(24, 100, 48), attenuation="linear"
    )
    beam = geometry(detectors=side, views=side, side=side)
    clean = attenuation([(BODY, {"water": 1}), ((4, 3, 2), {"water": -1, "Al": density})], candidates, beam)
    for seed in range(2):
        result = solve(clean, candidates, beam, dose, seed, solver="quick", sum_bound=None)
        assert result.materials == ["water", "Al"]


def test_neighbours_that_blend_into_a_missing_element_are_not_certain():
    elements = adj.Dictionary.from_materials("29..42", bin_edges=np.linspace(6, 35, 13))
    clean = attenuation([(BODY, {"Kr": 0.002}), (ROD, {"Kr": -0.002, "Mo": 0.002})], elements)
    lacking = elements.select([name for name in elements.names if name != "Kr"])
    result = solve(clean, lacking, dose=2e3, max_iterations=1, tv_weight=0.7, calibrate=False)
    certain = [name for name, one in zip(result.materials, result.confidence, strict=True) if one.certain]
    assert set(certain) <= {"Mo"} and any("Kr, which the dictionary lacks" in one for one in result.warnings)


def test_eight_photons_a_channel_need_no_rebinning():
    fine = table(180)
    clean = attenuation([*OBJECT[:2], (VIAL, {"water": -0.01, "I": 0.01})], fine)
    result = solve(clean, fine, dose=8, tv_weight=2.8, max_iterations=40)
    assert result.materials == ["water", "Al", "I"] and result.details["likelihood"] == "poisson"
    areas = math.pi * np.array([12**2 - 3.5**2, 3.5**2, 0.01 * 3.5**2])
    np.testing.assert_allclose(result.maps.sum((1, 2)) * PIXEL**2, areas, rtol=0.12)


def test_counts_of_zero_may_be_infinite_and_whole_counts_give_away_the_open_beam():
    clean = attenuation(dictionary=table(24))
    counts = torch.poisson(6 * (-clean).exp(), torch.Generator().manual_seed(0))

    def unbiased(sinograms, photons):
        data = Measurements(
            checked_problem(sinograms, adj.Projector(geometry()), table(24), None, photons, None)
        )
        return torch.cat([piece.unbiased for piece in data.pieces()], 1)

    values = unbiased(-(counts / 6).log(), 6)
    torch.testing.assert_close(unbiased(-(counts.clamp_min(0.5) / 6).log(), None), values, atol=0.01, rtol=0)
    is_few = (clean > 1) & (clean < 2)
    assert abs((values - clean)[is_few].mean()) < 0.03
    assert abs((-((counts + 0.5) / 6).log() - clean)[is_few].mean()) > 0.06


def test_few_counts_of_an_unknown_open_beam_are_reported():
    flat = 12 * (1 + 0.1 * torch.rand(SIDE, generator=torch.Generator().manual_seed(0)))
    counts = torch.poisson(flat * (-attenuation()).exp(), torch.Generator().manual_seed(0))
    with pytest.warns(adj.AdjustWarning) as caught:
        sinograms = -(counts.clamp_min(0.5) / flat).log()
        adj.reconstruct(sinograms, adj.Projector(geometry()), table(), max_iterations=1, **GIVEN)
    assert any("Pass photons" in str(warning.message) for warning in caught)


def test_a_stored_result_keeps_its_verdict(control, tmp_path):
    twins = [replace(one, group=("I", "Ba")) for one in control.confidence]
    result = replace(control, confidence=twins, detection_limits={"Ba": math.inf, "Gd": 0.5})
    adj.save_result(tmp_path / "result.h5", result)
    loaded = adj.load_result(tmp_path / "result.h5")
    for name in ("verdict", "confidence", "regions", "detection_limits"):
        assert getattr(loaded, name) == getattr(result, name)
    assert torch.equal(loaded.deviations, result.deviations) and torch.equal(
        loaded.region_labels, result.region_labels
    )


def test_resuming_at_the_last_check_changes_nothing():
    states = []
    whole = solve(attenuation(), callback=lambda status: states.append(status.state()), **GIVEN)
    resumed = solve(attenuation(), resume=states[-1], **GIVEN)
    assert resumed.stop_reason == "converged" and resumed.history == whole.history
    assert torch.equal(resumed.maps, whole.maps) and resumed.regions == whole.regions


def test_a_mask_that_fits_channels_and_pixels_alike_is_reported():
    result = solve(
        attenuation(dictionary=table(SIDE)), table(SIDE), mask=np.arange(SIDE) == 3, max_iterations=1, **GIVEN
    )
    assert "taken to be channels" in result.warnings[0]


@pytest.mark.parametrize(
    ("regions", "cause"),
    [
        ([inside(VIAL)], "map names to boolean masks"),
        ({1: inside(VIAL)}, "must be text"),
        ({"a": inside(VIAL)[1:]}, r"grid is \(40, 40\)"),
        ({"a": 3 * inside(VIAL)}, "label image"),
        ({"a": inside(VIAL, 9)}, "no voxel"),
    ],
)
def test_bad_regions_name_their_cause(regions, cause):
    with pytest.raises(adj.InputError, match=cause):
        solve(attenuation(), regions=regions)


def test_errors_include_what_the_scan_leaves_open_of_the_scanner():
    nominal = adj.Scanner.from_datasheet([25, 34, 46, 62, 85, 120], kvp=120, filters={"Al": 2.0})
    drifted = nominal.with_parameters(threshold_offset=0.7, filter=0.5)
    seen, pure = drifted.dictionary(["H2O", "I"]), adj.Dictionary(torch.eye(2), ["H2O", "I"])
    lengths = attenuation([(BODY, {"H2O": 1}), (VIAL, {"I": 0.02})], pure)
    clean, flat = SpectralModel.of(seen, torch.eye(2))(lengths), 5e4 * drifted.response.sum(1).float()

    def iodine(scanner):
        options = {"materials": seen.names, "tv_weight": 0.7, "regions": {"vial": inside(VIAL)}}
        return solve(clean, scanner.dictionary(seen.names), dose=flat, **options).regions["vial"]["I"]

    known, guessed = iodine(replace(drifted, covariance=0 * drifted.covariance)), iodine(nominal)
    assert known.calibration < known.noise and abs(known.mean - 0.02) < 3 * known.error
    assert guessed.calibration > guessed.noise and abs(guessed.mean - 0.02) < 3 * guessed.error < 0.004


def test_a_slight_misfit_of_the_spectra_does_not_hide_a_wrong_axis():
    gain = 1 + 0.008 * torch.linspace(0, 6, 16).sin()[:, None, None]
    alone, both = (
        solve(attenuation(shift=one) * gain, dose=1e6, calibrate=False, **GIVEN) for one in (0, 2 * PIXEL)
    )
    assert (alone.grade, alone.verdict.cause) == ("amber", "scanner")
    assert (both.grade, both.verdict.cause) == ("red", "geometry")


@pytest.mark.parametrize(("share", "is_certain"), [(1.0, True), (0.4, False)])
def test_a_mineral_without_an_edge_is_certain_only_if_it_shows_its_density(share, is_certain):
    entries = table(names=["water", "calcite", "Gd"])
    result = solve(
        attenuation([(BODY, {"water": 1}), (ROD, {"water": -share, "calcite": share})], entries), entries
    )
    assert result.materials == ["water", "calcite"] and result.confidence[1].certain == is_certain
    assert any("its own density" in message for message in result.cautions) != is_certain


def test_a_compound_that_is_richer_in_its_heavy_element_lacks_no_entry():
    truth = table(24, ["water", "I", "KI@3.1"])
    rods = [(BODY, {"water": 1}), (ROD, {"KI@3.1": 0.02}), (VIAL, {"I": 0.01})]
    result = solve(attenuation(rods, truth), table(24, ["water", "KI@3.1", "Gd"]), dose=1e6)
    assert not any(message.startswith("I,") for message in result.warnings + result.cautions)
    assert result.materials == ["water", "KI@3.1"]


def test_a_faint_agent_that_is_like_a_solid_does_not_make_a_small_misfit_red():
    entries = adj.Dictionary.from_materials(
        ["water", "Ti", "Au"], np.linspace(35, 79, 16), attenuation="linear"
    )
    discs = [(BODY, {"water": 1}), (ROD, {"water": -1, "Ti": 0.3}), (VIAL, {"Au": 0.003})]
    gain = 1 + 0.003 * torch.linspace(0, 6, 16).sin()[:, None, None]
    options = {"materials": entries.names, "calibrate": False, "sum_bound": None, "dose": 1e7}
    result = solve(attenuation(discs, entries) * gain, entries, **options)
    assert result.grade == "amber"
