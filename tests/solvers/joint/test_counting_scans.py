"""The default solver in wide bins, on scans that the product's own models did not make."""

import dataclasses
import warnings

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.physics.source import source_spectrum
from experiments import vials
from experiments.scanner import sources
from experiments.scanner.scans import CANDIDATES, FRAMES, Detector, step_wedge
from experiments.scanner.sources import cdte_datasheet, exact_scanner, schlomka_detector

EDGES = [25, 34, 42, 51, 65, 81, 95, 120]
RODS = [{"I": 0.004}, {"I": 0.01}, {"Gd": 0.004}, {"Gd": 0.01}, {"Au": 0.008}, {"Ca": 0.1}]


def test_a_datasheet_is_enough_for_thresholds_that_are_off():
    scan = schlomka_detector(EDGES).scan(50, RODS, 48).noisy(0)
    result = scan.solve(cdte_datasheet(EDGES).dictionary(CANDIDATES))
    assert set(result.materials) == scan.materials and scan.error(result) < 2
    assert 0.5 < result.scanner.parameters["threshold_offset"] < 2.5
    fixed = scan.solve(cdte_datasheet(EDGES).dictionary(CANDIDATES), calibrate=False, max_iterations=30)
    assert scan.error(fixed) > 2 and fixed.warnings and not any(one.certain for one in fixed.confidence)


def test_thresholds_far_off_do_not_turn_agents_into_their_neighbours():
    edges = [25, 33, 42, 50, 58, 68, 81, 95, 120]
    rods = [{"I": 0.01}, {"Gd": 0.01}, {"Ca": 0.1}]
    scan = schlomka_detector(edges, offset=4.0).scan(50, rods, 48, size=0.22).noisy(0, dose=10)
    result = scan.solve(cdte_datasheet(edges).dictionary(["H2O", "Ca", "Sn", "I", "Ba", "Sm", "Gd", "Dy"]))
    assert set(result.materials) == scan.materials and scan.error(result) < 1


def test_a_wrong_voltage_shows_in_the_flat_field():
    scan = schlomka_detector(EDGES, detectors=32).scan(50, [{"Gd": 0.01}], 32).noisy(0)
    scanner = adj.Scanner.from_datasheet(EDGES, kvp=100, filters={"Al": 2.0}, sensor="CdTe")
    result = scan.solve(scanner.dictionary(["H2O", "Gd"]), materials=["H2O", "Gd"], max_iterations=10)
    assert any("share of counts in channel 6" in warning for warning in result.warnings)


def test_slabs_and_the_scan_take_up_spread_pile_up_and_scatter():
    detector, slabs = schlomka_detector(EDGES, spread=0.7, pile_up=0.05), step_wedge(50)
    counts, flat = detector.slabs(slabs, seed=0)
    scanner = cdte_datasheet(EDGES).calibrated(counts, slabs, flat=flat, frames=FRAMES)
    scan = detector.scan(50, RODS, 48).scattered(0.05).noisy(0)
    result = scan.solve(scanner.dictionary(CANDIDATES))
    assert set(result.materials) == scan.materials and scan.error(result) < 1
    assert result.scanner.scatters and not scanner.scatters
    thick = detector.scan(120, RODS, 24).noisy(0).solve(scanner.dictionary(["H2O"]), max_iterations=1)
    assert any("do not cover" in warning for warning in thick.warnings + thick.cautions)
    one_step = scan.solve(scanner.dictionary(["H2O", "I"]), solver="weidinger", max_iterations=1)
    assert any("differing pixels and pile-up" in warning for warning in one_step.warnings)


def test_a_known_region_narrows_the_scanner():
    scan = schlomka_detector(EDGES, detectors=32).scan(50, [{"Gd": 0.01}], 32).noisy(0)
    water = np.hypot(*(np.indices((32, 32)) - [[[15.5]], [[12]]])) < 7
    dictionary = cdte_datasheet(EDGES).dictionary(["H2O", "Gd"])
    options = {"materials": ["H2O", "Gd"], "max_iterations": 40}
    free, known = scan.solve(dictionary, **options), scan.solve(dictionary, known={"H2O": water}, **options)
    assert known.regions["0"]["H2O"].error < 0.7 * free.regions["0"]["H2O"].error
    assert known.maps[0][water].mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("edges", "rods"),
    [
        pytest.param(
            [30, 51, 62, 72, 83, 120], RODS, id="iodine beside calcium, with no threshold at its edge"
        ),
        pytest.param(EDGES, [{"Ca": 0.08}, {"Au": 0.02}], id="a little bone beside gold"),
        pytest.param(
            np.arange(20.5, 111, 6),
            [{"Ba": 0.004}, {"I": 0.01}, {"Ca": 0.2}],
            id="barium beside iodine",
        ),
    ],
)
def test_wide_bins_give_up_what_they_hold(edges, rods):
    detector = schlomka_detector(edges, offset=0)
    scan = detector.scan(50, rods, 48).noisy(0, dose=10)
    result = scan.solve(exact_scanner(detector).dictionary(CANDIDATES))
    assert set(result.materials) == scan.materials and scan.error(result) < 1


def test_inserts_of_three_pixels_are_named():
    detector = schlomka_detector(EDGES, offset=0)
    scan = detector.scan(50, RODS[1:], 48, size=0.07).noisy(0, dose=10)
    assert (
        set(scan.solve(exact_scanner(detector).dictionary(CANDIDATES), max_iterations=1).materials)
        == scan.materials
    )


def test_a_metal_that_stops_the_soft_channels_leaves_its_neighbours_alone():
    angles, places = np.arange(48) * np.pi / 48, np.arange(32) - 15.5
    discs = np.array([(0, 0, 13), (-5, 4, 4), (5, 4, 3.5)])
    offsets = places - (discs[:, :2] @ [np.cos(angles), np.sin(angles)])[..., None]
    lengths = 2 * np.sqrt((discs[:, 2, None, None] ** 2 - offsets**2).clip(0))
    lengths[0] -= lengths[1:].sum(0)
    dictionary = adj.Dictionary.from_materials(
        ["water", "Al", "Ti"], np.linspace(25, 80, 12), attenuation="linear"
    )
    counts = np.random.default_rng(0).poisson(1e5 * np.exp(-np.tensordot(dictionary.spectra.T, lengths, 1)))
    assert (counts == 0).mean() > 0.02
    with warnings.catch_warnings(action="ignore"):
        result = adj.reconstruct(
            np.log(1e5 / counts.clip(0.5)),
            adj.Projector(adj.ParallelBeam((32, 32), angles, 32)),
            dictionary,
            3,
            photons=1e5,
        )
    middles = [result.maps[0, 20:24, 14:18], result.maps[1, 10:14, 9:13], result.maps[2, 11:13, 20:22]]
    assert [float(one.mean()) for one in middles] == pytest.approx([1, 1, 1], abs=0.15)


def test_several_weak_agents_are_not_taken_for_artefacts():
    detector = schlomka_detector(EDGES, offset=0)
    scan = detector.scan(60, [{"Bi": 0.008}, {"Ba": 0.008}, {"Yb": 0.008}, {"Gd": 0.008}], 48).noisy(
        0, dose=0.05
    )
    assert (
        set(scan.solve(exact_scanner(detector).dictionary(CANDIDATES), max_iterations=1).materials)
        == scan.materials
    )


def test_an_element_whose_edge_does_not_show_is_not_certain():
    detector = schlomka_detector(EDGES, offset=0)
    scan = detector.scan(80, [{"Ca": 0.2}, {"Gd": 0.01}], 48).noisy(0, dose=0.02)
    result = scan.solve(exact_scanner(detector).dictionary(["H2O", "Ag", "Gd", "Au"]), max_iterations=1)
    assert not result.confidence[result.materials.index("Ag")].certain and result.grade != "green"


@pytest.mark.parametrize("seed", range(8))
def test_the_polychromatic_solve_never_diverges(seed):
    """Thick bodies, as many materials as bins, starved rays, and spectra that are nearly alike."""
    random = np.random.default_rng(seed)
    edges = [[20, 50, 80, 120], [20, 70, 120], [30, 45, 60, 80, 120]][seed % 3]
    names = [["H2O", "Ca", "I"], ["H2O", "C5H8O2"], ["H2O", "C5H8O2", "Ca", "Al"]][seed % 3]
    detector = dataclasses.replace(
        schlomka_detector(edges, offset=0, detectors=32), photons=10 ** random.uniform(4, 7)
    )
    clean = detector.scan(random.uniform(250, 450), [{names[-1]: 0.01}, {names[1]: 0.4}], 32)
    scan = clean.noisy(seed)
    dictionary = exact_scanner(detector).dictionary(names)
    result = scan.solve(dictionary, materials=names, tolerance=0, max_iterations=100)
    noise = np.linalg.norm(scan.sinograms - np.log(clean.flat[:, None] / clean.counts)) / np.linalg.norm(
        scan.sinograms
    )
    # A grid of 32 pixels misses exact chords by 2%.
    assert max(result.history["residual"][-6:]) < 1.1 * np.hypot(noise, 0.02)
    assert torch.isfinite(result.maps).all()


def test_xcist_s_bowtie_scan_with_its_slabs(reference_data):
    scan = sources.xcist_scan(reference_data, "bowtie").noisy(0, dose=100)
    counts, flat, slabs = sources.xcist_slabs(reference_data, "bowtie")
    scanner = sources.xcist_datasheet().calibrated(
        counts, slabs, flat=flat, geometry=scan.geometry, frames=1000
    )
    result = scan.solve(scanner.dictionary(CANDIDATES))
    assert set(result.materials) == scan.materials and scan.error(result) < 1


def test_the_measured_vials_are_named_from_a_datasheet_and_its_water(reference_data):
    images, table = vials.load(reference_data / "vials_photon_counting")
    with warnings.catch_warnings(action="ignore"):
        dictionary = vials.scanner_from_water(table, aluminium=3.0).dictionary(vials.CANDIDATES)
        result = vials.unmixed(images, dictionary, coarseness=5, max_iterations=40)
    assert result.materials == ["H2O", "bone", "I", "Ba", "Gd"]
    for name, reference in vials.least_squares(images, table).items():
        found = result.regions[name][name]
        assert abs(found.mean - reference) < 2 * found.error < 0.5 * reference


def test_a_region_of_water_recovers_the_hidden_filters_of_two_tubes():
    kev = np.arange(10.0, 121)
    scans = []
    for kvp, hidden in ((60, 2.5), (120, 3.0)):
        spectrum = source_spectrum(kev, "W", kvp, {"Al": hidden}).double().numpy()
        detector = Detector(kev, spectrum, kev[None], np.tile([0.0, 2.0], (48, 1)), 1e6)
        scans.append(detector.scan(50, [{"Ca": 0.3}, {"Ca": 0.1}], 48))
    both = {name: np.concatenate([getattr(one, name) for one in scans]) for name in ("counts", "flat")}
    scan = dataclasses.replace(scans[0], **both).noisy(0)
    tubes = [{"kvp": kvp, "filters": {"Al": 1.0}} for kvp in (60, 120)]
    dictionary, water = (
        adj.Scanner.from_tubes(tubes).dictionary(["H2O", "Ca"]),
        np.hypot(*np.indices((48, 48)) - 23.5) < 6,
    )
    stated = scan.solve(dictionary, materials=["H2O", "Ca"], calibrate=False)
    fitted = scan.solve(dictionary, materials=["H2O", "Ca"], known={"H2O": water})
    assert abs(stated.regions["0"]["Ca"].mean - 0.3) > 0.05
    assert fitted.regions["0"]["Ca"].mean == pytest.approx(0.3, abs=0.025)


def test_a_volume_in_double_precision_with_dead_pixels():
    detector = schlomka_detector(EDGES, spread=0.7, detectors=32)
    scan = detector.scan(50, [{"Gd": 0.01}], 32).noisy(0)
    size, mask = scan.geometry.pixel_sizes[0], np.arange(32) == 12
    geometry = adj.ParallelBeam(
        (2, 32, 32), scan.geometry.angles, (2, 32), pixel_size=size, detector_spacing=size
    )
    sinograms = np.where(mask, 0, scan.sinograms.astype(float))[:, None].repeat(2, 1)
    result = adj.reconstruct(
        sinograms,
        adj.Projector(geometry),
        exact_scanner(detector).dictionary(CANDIDATES),
        photons=np.where(mask, 0, scan.flat)[:, None].repeat(2, 1),
        mask=mask,
    )
    assert result.materials == ["H2O", "Gd"] and result.maps.dtype == torch.float64
    assert result.maps[1][:, scan.rods[0][0]].mean() == pytest.approx(0.01, abs=1e-3)
