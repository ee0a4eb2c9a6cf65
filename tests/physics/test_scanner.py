import dataclasses
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.physics.model import SpectralModel
from adjust_torch.physics.scanner.slopes import attenuation_slopes, error_directions
from experiments.scanner.scans import CANDIDATES
from experiments.scanner.sources import cdte_datasheet, exact_scanner, schlomka_detector

EDGES = [25, 34, 51, 65, 81, 120]


@pytest.fixture(scope="module")
def nominal():
    return cdte_datasheet(EDGES)


@pytest.fixture(scope="module")
def flawed(nominal):
    place = torch.linspace(-1, 1, 12)
    thresholds = 0.7 * torch.randn(12, 6, generator=torch.Generator().manual_seed(0))
    scanner = nominal.with_parameters(threshold_offset=1.0, pile_up=[0.05, 0.02], scatter=0.03)
    return scanner.with_pixels(filter=3 * place**2, anode=0.002 * (place + 1), thresholds=thresholds)


def model_of(scanner, names=("H2O", "I")):
    return SpectralModel.of(scanner.dictionary(list(names)), torch.eye(len(names), dtype=torch.float64))


def paths(views=3, detectors=12):
    lengths = torch.rand(2, views, detectors, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    return lengths * torch.tensor([60, 0.2])[:, None, None]


def test_each_pixel_s_own_response_gives_the_independent_simulator_s_counts():
    detector = schlomka_detector(EDGES, spread=0.7, detectors=12)
    lengths = paths().numpy()
    depths = lengths[0, ..., None] * detector.per_mm("H2O", 1.0) + lengths[1, ..., None] * detector.per_mm(
        "Gd", 1.0
    )
    expected = np.log(detector.flat[:, None] / detector.counts(depths))
    modelled = model_of(exact_scanner(detector), ("H2O", "Gd"))(torch.from_numpy(lengths))
    # The two average the K edge over its keV in different ways.
    np.testing.assert_allclose(modelled, expected, atol=6e-3)
    assert np.ptp(expected[1, 0] / lengths[0, 0]) > 0.1 * np.mean(expected[1, 0] / lengths[0, 0])


def test_pile_up_follows_a_paralysable_counter():
    clean = schlomka_detector(EDGES, offset=0, detectors=1)
    piled = dataclasses.replace(clean, pile_up=0.05)
    lengths = torch.linspace(0, 80, 9, dtype=torch.float64).view(1, -1, 1)
    depths = lengths[0].numpy()[..., None] * clean.per_mm("H2O", 1.0)
    without, expected = (np.log(one.flat[:, None] / one.counts(depths)) for one in (clean, piled))
    scanner = exact_scanner(clean)
    change = model_of(scanner.with_parameters(pile_up=[0.05, 0.02]), ["H2O"])(lengths) - model_of(
        scanner, ["H2O"]
    )(lengths)
    assert np.abs(change.numpy() - (expected - without)).max() < 0.35 * np.abs(expected - without).max()


@pytest.mark.parametrize("sensor", ["CdTe", "CZT", "GaAs", "Si"])
def test_a_sensor_moves_counts_down_and_never_up(sensor):
    scanner = adj.Scanner.from_datasheet(EDGES, 120, {"Al": 2}, sensor)
    at_70 = scanner.response[:, (scanner.energies - 73).abs().argmin()]
    assert at_70[:3].sum() > 0.2 * at_70[3] and at_70[4] < 0.05 * at_70[3]
    assert scanner.response.min() >= 0 and scanner.response.sum() == pytest.approx(1)


def test_slopes_and_gradients_match_finite_differences(flawed):
    model, lengths = model_of(flawed), paths()
    measured = model(lengths)
    at = model.at(measured)
    step = torch.tensor([0, 1e-6], dtype=torch.float64)[:, None, None]
    torch.testing.assert_close(
        at.with_slopes(lengths)[1][:, 1], (at(lengths + step) - at(lengths - step)) / 2e-6
    )

    def attenuation(values):
        return dataclasses.replace(model, scanner=dataclasses.replace(flawed, values=values)).at(measured)(
            lengths
        )

    directions = error_directions(flawed)
    direction = (
        directions @ torch.randn(directions.shape[1], generator=torch.Generator().manual_seed(2)).double()
    )
    change = (
        attenuation(flawed.values + 1e-4 * direction) - attenuation(flawed.values - 1e-4 * direction)
    ) / 2e-4
    slopes = attenuation_slopes(
        flawed, flawed.rays(measured), lengths, model.fine_spectra, direction[:, None]
    )
    # The slopes take the change of the mean pixel's response for every pixel's.
    assert (slopes[:, 0] - change).norm() < 0.1 * change.norm()
    values = flawed.values.clone().requires_grad_()
    attenuation(values).sum().backward()
    assert float(values.grad @ direction) == pytest.approx(float(change.sum()), rel=1e-3)


def test_a_scanner_that_moves_keeps_the_differences_between_its_pixels(flawed):
    values = flawed.with_parameters(threshold_offset=1.3, resolution=0.2).values
    moved = adj.Scanner.from_dict(flawed.moved_to(values).to_dict())
    factors = moved.pixel_responses(flawed.pixels) / flawed.pixel_responses(flawed.pixels)
    is_lit = flawed.response > 1e-4
    assert factors[:, is_lit].std(0).max() < 1e-4 < 0.1 < factors[0, is_lit].std()


def test_kept_tables_follow_values_that_change_in_place_and_serve_gradients(flawed):
    scanner = flawed.with_parameters()
    with torch.inference_mode():
        before = model_of(scanner)(paths())
    model_of(scanner)(paths().requires_grad_()).sum().backward()
    scanner.parameters["filter"].fill_(1.0)
    after = model_of(scanner)(paths())
    assert torch.equal(after, model_of(flawed.with_parameters(filter=1.0))(paths()))
    assert (after - before).abs().max() > 1e-3


def test_the_mean_pixel_stands_for_all(flawed):
    mean = flawed.averaged()
    assert mean.detector_shape is None and mean.covariance is flawed.covariance
    torch.testing.assert_close(mean.response, flawed.response, atol=1e-7, rtol=1e-3)


def test_a_large_detector_takes_a_few_numbers_for_each_pixel(nominal):
    scanner = nominal.with_pixels(filter=torch.rand(4, 32))
    assert scanner.pixels[0, 0].nbytes * 2048**2 < 256e6
    assert scanner.select_rows(2).detector_shape == (32,)


def test_a_scanner_survives_its_file_and_a_result_s_dictionary(flawed, tmp_path):
    flawed.save(tmp_path / "scanner.h5")
    dictionary = adj.Dictionary.from_dict(flawed.dictionary(CANDIDATES[:2]).to_dict())
    for copy in (adj.Scanner.load(tmp_path / "scanner.h5"), dictionary.scanner):
        assert torch.equal(model_of(copy)(paths()), model_of(flawed)(paths()))
        assert torch.equal(copy.covariance, flawed.covariance)
    with pytest.raises(adj.InputError, match="exists"):
        flawed.save(tmp_path / "scanner.h5")


def test_a_stored_file_of_format_1_gives_the_model_that_it_was_saved_with(flawed):
    stored = adj.Scanner.load(Path(__file__).with_name("scanner_format_1.h5"))
    torch.testing.assert_close(model_of(stored)(paths()), model_of(flawed)(paths()), atol=1e-3, rtol=0)


def test_files_that_are_no_scanner_are_refused(flawed, tmp_path):
    flawed.save(path := tmp_path / "scanner.h5")
    (tmp_path / "cut.h5").write_bytes(path.read_bytes()[:3000])
    with h5py.File(path, "r+") as file:
        file.attrs["scanner_format_version"] = 99
    for name, message in {
        "scanner.h5": "Upgrade",
        "cut.h5": "cut short",
        "none.h5": "no scanner file",
    }.items():
        with pytest.raises(adj.InputError, match=message):
            adj.Scanner.load(tmp_path / name)


@pytest.mark.parametrize("zeros", [64, 4096, 40000, 75000, 90000])
def test_a_file_that_ends_in_zeros_is_refused(flawed, tmp_path, zeros):
    flawed.save(tmp_path / "new.h5")
    here = Path(__file__).parent
    for path in (
        tmp_path / "new.h5",
        here / "scanner_format_1.h5",
        here.parent / "released/run_e071153/scanner.h5",
    ):
        whole = path.read_bytes()
        (tmp_path / "damaged.h5").write_bytes(whole.rstrip(b"\0")[:-zeros].ljust(len(whole), b"\0"))
        with pytest.raises(adj.InputError, match="damaged|cut short"):
            adj.Scanner.load(tmp_path / "damaged.h5")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: adj.Scanner.from_datasheet([25e3, 50e3, 120e3], 120), "keV"),
        (lambda: adj.Scanner.from_datasheet(EDGES, 70), "gets no photons"),
        (lambda: adj.Scanner.from_datasheet(EDGES, 120, sensor="CdZnTe"), "CZT"),
        (lambda: adj.Scanner.from_datasheet(EDGES, 120, uncertainty=-1), "uncertainty"),
        (lambda: adj.Scanner.from_response(np.ones((9, 3)), np.arange(20, 29)), "last axis"),
        (lambda: adj.Scanner.from_response(np.full((2, 3), np.nan), [20, 30, 40]), "finite"),
        (lambda: adj.Scanner.from_tubes([{"kv": 80}]), "kvp"),
    ],
)
def test_bad_descriptions_are_refused(build, message):
    with pytest.raises(adj.InputError, match=message):
        build()
