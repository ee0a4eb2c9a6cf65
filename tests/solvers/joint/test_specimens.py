"""Objects that are not rods.

They are drawn on a finer grid, and counted by a sensor that is not the product's.
"""

import numpy as np
import pytest
from scipy.ndimage import binary_erosion, gaussian_filter, rotate

import adjust_torch as adj
from experiments.scanner.scans import CANDIDATES, FRAMES, Scan, step_wedge
from experiments.scanner.sources import cdte_datasheet, exact_scanner, schlomka_detector

EDGES, SIDE, FINER = [25, 34, 42, 51, 65, 81, 95, 120], 64, 2
FAT, BONE = "C57H104O6", "Ca5(PO4)3OH"
Y, X = np.mgrid[-1 : 1 : SIDE * FINER * 1j, -1 : 1 : SIDE * FINER * 1j]


def texture(seed, width):
    field = gaussian_filter(np.random.default_rng(seed).standard_normal(X.shape), width)
    return field / field.std()


def disc(x, y, radius):
    return np.hypot(X - x, Y - y) < radius


def coarse(values):
    return values.reshape(SIDE, FINER, SIDE, FINER).mean((1, 3))


def core(mask):
    return binary_erosion(coarse(mask) > 0.99)


def scanned(maps, width, regions=(), detector=None, dose=1.0):
    """From maps in g/ml on a grid of `width` mm. SciPy's rotation is the projector."""
    detector = detector or schlomka_detector(EDGES, offset=0, detectors=SIDE)
    degrees, pixel = np.arange(72) * 2.5, width / SIDE
    lengths = np.array(
        [
            [rotate(one.astype(float), -turn, reshape=False, order=1).sum(0) for turn in degrees]
            for one in maps.values()
        ]
    )
    per_mm = np.array([detector.per_mm(name, 1.0) for name in maps])
    passed = np.exp(-np.tensordot(lengths * pixel / FINER, per_mm, (0, 0)))
    counts = detector.recorded(passed.reshape(len(degrees), SIDE, FINER, -1).mean(2))
    geometry = adj.ParallelBeam(
        (SIDE, SIDE), np.radians(degrees), SIDE, pixel_size=pixel, detector_spacing=pixel
    )
    return Scan(counts, detector.flat, geometry, [(core(one), {}) for one in regions]).noisy(
        0, dose
    ), detector


BODY, MUSCLE, TUMOUR, RIB = disc(0, 0, 0.85), disc(-0.3, -0.2, 0.2), disc(0.3, 0.1, 0.25), disc(0, 0.55, 0.1)


def animal(agent="Au"):
    """Fat under the skin, a bone, thin vessels of iodine, and a tumour whose uptake is uneven."""
    fat = (BODY & ~disc(0, 0, 0.7)) * (0.7 + 0.15 * texture(0, 4)).clip(0, 1)
    vessels = (np.abs(texture(1, 12)) < 0.12) & disc(0, 0, 0.68) & ~(MUSCLE | TUMOUR | RIB)
    return {
        "H2O": BODY * (1.04 * (1 - fat) - 0.25 * RIB),
        FAT: 0.92 * fat,
        BONE: 0.8 * RIB,
        "I": 0.015 * vessels,
        agent: 0.005 * TUMOUR * np.exp(0.4 * texture(2, 4)),
    }


@pytest.fixture(scope="module")
def mouse():
    """With slabs, on a detector whose thresholds are off and differ from pixel to pixel."""
    flawed = schlomka_detector(EDGES, offset=1.0, spread=0.5, detectors=SIDE)
    scan, slabs = scanned(animal(), 30, [MUSCLE, TUMOUR], flawed)[0], step_wedge(35)
    counts, flat = flawed.slabs(slabs, seed=0)
    return scan, cdte_datasheet(EDGES).calibrated(counts, slabs, flat=flat, frames=FRAMES)


def test_a_textured_animal_is_named_and_mapped(mouse):
    scan, scanner = mouse
    result = scan.solve(scanner.dictionary(["H2O", FAT, BONE, *CANDIDATES[4:]]))
    assert set(result.materials) == set(animal()) and result.grade != "red"
    for name, most in {"I": 1e-3, "Au": 5e-4}.items():
        error = result.maps[result.materials.index(name)].numpy() - coarse(animal()[name])
        assert np.sqrt(np.mean(error[core(BODY)] ** 2)) < most


def test_fat_that_was_not_listed_moves_neither_the_scanner_nor_the_agents(mouse):
    (scan, scanner), names = mouse, ["H2O", BONE, "I", "Au"]
    result = scan.solve(scanner.dictionary(names), materials=names)
    assert result.grade == "green" and result.materials == names and not result.scanner.scatters
    assert result.tissue[core(BODY & ~disc(0, 0, 0.7))].mean() > 5 * result.tissue[core(MUSCLE)].mean()
    assert result.regions["0"]["H2O"].mean == pytest.approx(1.04, abs=0.015)
    gold, true = result.regions["1"]["Au"], coarse(animal()["Au"])[core(TUMOUR)].mean()
    assert abs(gold.mean - true) < 3 * gold.error < 0.25 * true
    assert adj.measure(result, {"tumour": core(TUMOUR)})["tumour"]["Au"] == gold


def test_an_agent_that_was_not_listed_is_named_and_listing_it_clears_the_warning(mouse):
    scan, scanner = mouse
    lacking = scan.solve(scanner.dictionary(["H2O", BONE, "I", "Gd", "Yb"]), solver="quick")
    assert lacking.grade == "red" and not any(one.certain for one in lacking.confidence)
    assert any(name in lacking.warnings[0] for name in ("Pt", "Au", "Hg"))
    assert scan.solve(scanner.dictionary(["H2O", BONE, "I", "Gd", "Yb", "Au"])).grade != "red"


def test_held_parameters_stay_and_add_nothing_to_the_errors():
    maps = {"H2O": BODY, "Gd": 0.01 * TUMOUR}
    scan = scanned(maps, 30, [TUMOUR], schlomka_detector(EDGES, detectors=SIDE))[0]
    scanner = cdte_datasheet(EDGES)
    free, held = (
        scan.solve(scanner.dictionary(list(maps)), materials=list(maps), hold=hold, solver="quick")
        for hold in ([], ["filter", "scatter"])
    )
    stated = scanner.parameters["filter"]
    assert held.scanner.parameters["filter"] == stated != free.scanner.parameters["filter"]
    assert held.regions["0"]["Gd"].calibration < 1.1 * free.regions["0"]["Gd"].calibration
    with pytest.raises(adj.InputError, match="Did you mean 'scatter'"):
        scan.solve(scanner.dictionary(list(maps)), hold=["scater"])


@pytest.mark.parametrize(
    ("edges", "names", "words"),
    [
        ([25, 60, 120], ["H2O", "I", "Gd"], "2 channels cannot separate the 3 materials"),
        (EDGES, ["H2O", "H4O2"], "cannot separate H2O from H4O2"),
    ],
)
def test_materials_that_the_bins_cannot_separate_are_named(edges, names, words):
    detector = schlomka_detector(edges, offset=0, detectors=32)
    scan = detector.scan(40, [{"I": 0.01}], 24).noisy(0)
    result = scan.solve(exact_scanner(detector).dictionary(names), materials=names, solver="quick")
    assert words in result.warnings[0]


def test_a_rock_s_dense_minerals_are_named_and_those_without_an_edge_grouped():
    densities = {
        "SiO2": 2.65,
        "CaCO3": 2.71,
        "FeS2": 5.01,
        "ZnS": 4.1,
        "BaSO4": 4.5,
        "CePO4": 5.2,
        "PbS": 7.6,
    }
    solid = BODY & (texture(3, 2) < 1.3)
    barite = solid & (texture(4, 1.2) > 2.1)
    pyrite = solid & ~barite & (texture(5, 1.2) > 1.5)
    shares = {"SiO2": solid & ~barite & ~pyrite, "FeS2": pyrite, "BaSO4": barite}
    scan, detector = scanned({name: densities[name] * one for name, one in shares.items()}, 4)
    entries = [f"{name}@{density}" for name, density in densities.items()]
    table = adj.Dictionary.from_materials(entries, detector.energies, attenuation="linear")
    result = scan.solve(exact_scanner(detector).dictionary(table))
    found = {
        name.partition("@")[0]: pair
        for name, *pair in zip(result.materials, result.maps, result.confidence, strict=True)
    }
    assert set(found) in ({"SiO2", "FeS2", "BaSO4"}, {"SiO2", "ZnS", "BaSO4"})
    assert "ZnS" not in found or "FeS2@5.01" in found["ZnS"][1].group
    assert float(found["BaSO4"][0].sum()) == pytest.approx(coarse(barite).sum(), rel=0.1)


def test_a_datasheet_does_not_make_an_agent_certain_against_its_neighbours():
    """The sensor is not the datasheet's, so its thresholds are no better known than the rest of it."""
    maps, detector = {"H2O": BODY, "W": 0.015 * TUMOUR}, schlomka_detector(EDGES, offset=0, detectors=SIDE)
    scan, names = scanned(maps, 30, [TUMOUR], detector)[0], ["H2O", "I", "Gd", "Ta", "W", "Au"]
    guessed = scan.solve(cdte_datasheet(EDGES).dictionary(names), solver="quick")
    assert {"Ta", "W"} <= set(guessed.confidence[1].group) and guessed.grade != "green"
    known = scan.solve(exact_scanner(detector).dictionary(names), solver="quick")
    assert known.materials == list(maps) and known.confidence[1].certain


def test_the_errors_of_a_bone_allow_for_the_fat_in_it(mouse):
    """Water, fat and bone span only two directions, so the maps may give the marrow's fat to the others."""
    maps = animal() | {"H2O": animal()["H2O"] - 0.35 * RIB, FAT: animal()[FAT] + 0.3 * RIB}
    flawed = schlomka_detector(EDGES, offset=1.0, spread=0.5, detectors=SIDE)
    result = scanned(maps, 30, [RIB], flawed)[0].solve(mouse[1].dictionary(list(maps)), materials=list(maps))
    for name in ("H2O", FAT, BONE):
        found = result.regions["0"][name]
        assert abs(found.mean - coarse(maps[name])[core(RIB)].mean()) < 3 * found.error


def test_a_steel_pin_makes_no_agent_certain(tmp_path):
    """Behind it, the softest bin often counts nothing. Those zeros are measurements."""
    pin, detector = disc(0.3, 0.2, 0.08), schlomka_detector([20, 36, 52, 70, 120], offset=0, detectors=SIDE)
    maps = {"H2O": BODY & ~pin, "Fe": 7.874 * pin, "Gd": 0.02 * MUSCLE}
    scan = scanned(maps, 40, [pin], detector, dose=0.001)[0]
    assert (scan.counts == 0).any()
    arrays = {"counts": scan.counts, "flat": scan.flat, "angles": np.degrees(scan.geometry.angles)}
    np.savez(
        tmp_path / "scan.npz", **arrays, axes="channels:views:detectors", bin_edges=[20, 36, 52, 70, 120]
    )
    assert adj.open_scan(tmp_path / "scan.npz").read().mask is None
    scan = scanned(maps, 40, [pin], detector, dose=0.03)[0]
    dictionary = exact_scanner(detector).dictionary(["H2O", "Fe", "I", "Ba", "Gd"])
    blind = scan.solve(dictionary, solver="quick")
    certain = {name for name, one in zip(blind.materials, blind.confidence, strict=True) if one.certain}
    assert certain <= set(maps) <= set(blind.materials)
    given = scan.solve(dictionary, materials=list(maps))
    assert given.regions["0"]["Fe"].mean == pytest.approx(7.874, rel=0.15)


@pytest.mark.parametrize(("agent", "amount"), [("I", 0.02), ("Xe", 0.004)])
def test_xenon_is_a_rival_of_iodine_only_in_amounts_that_a_gas_can_have(agent, amount):
    """Both edges lie in one bin."""
    detector = schlomka_detector([30, 51, 62, 83, 120], offset=0, detectors=SIDE)
    scan = scanned({"H2O": BODY, agent: amount * TUMOUR}, 40, detector=detector, dose=0.01)[0]
    result = scan.solve(exact_scanner(detector).dictionary(["H2O", "I", "Xe", "Gd"]), solver="quick")
    (name,), rival = set(result.materials) - {"H2O"}, result.confidence[-1]
    assert (name == "I" and rival.margin > 5) if agent == "I" else "Xe" in (name, *rival.group)
