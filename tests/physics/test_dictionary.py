import pickle

import numpy as np
import pytest
import torch
import xraylib
from scipy.integrate import quad
from torch.testing import assert_close

from adjust_torch import Dictionary, InputError
from adjust_torch.physics.detector import counting_response

NAMES = ["water", "I", "Gd"]
FINE = np.arange(20.5, 90)
RESPONSE = counting_response(FINE, [20, 33, 50, 65, 90], fwhm=5.0)


def binned(names=NAMES, energies=FINE):
    return Dictionary.from_materials(names, energies).binned(RESPONSE)


def test_close_to_the_authors_table(reference_data):
    theirs = np.loadtxt(reference_data / "adjust_authors/dictionary_42x100_5-35keV.csv", delimiter=",")
    ratio = Dictionary.from_materials("23..64", np.linspace(5, 35, 100)).spectra.numpy() / theirs
    # Theirs is interpolated linearly on a coarse grid, which overestimates a convex curve.
    assert 0.9 < np.median(ratio) < 1 and np.abs(ratio - 1).max() < 0.25


def test_bin_averages_match_quadrature_across_an_edge():
    edges = [25, 30, 36, 50]
    dictionary = Dictionary.from_materials("I", bin_edges=edges)
    for value, low, high in zip(dictionary.spectra[0], edges, edges[1:], strict=False):
        integral = quad(lambda energy: xraylib.CS_Total(53, energy), low, high, points=[33.1694])[0]
        assert float(value) == pytest.approx(integral / (high - low), rel=0.01)
    assert dictionary.energies.tolist() == [27.5, 33, 43] and dictionary.response is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((3, 2)), ["a", "b"]), "Transpose"),
        ((np.ones(3), ["a"]), "one row per entry"),
        ((np.ones((2, 3)), "ab"), "list of non-empty strings"),
        ((np.ones((2, 3)), ["a", "a"]), "'a' more than once"),
        ((np.ones((0, 3)), []), "at least one"),
        (([[1, 2], [1, np.nan]], ["a", "b"]), "'b' holds NaN"),
        (([[0, 0], [1, 1]], ["a", "b"]), "'a' is zero"),
        ((np.ones((1, 3)), ["a"], [10, 20]), "one energy per channel"),
    ],
)
def test_bad_tables(arguments, message):
    with pytest.raises(InputError, match=message):
        Dictionary(*arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.select(["watter"]), "Did you mean 'water'"),
        (lambda d: d.select([3]), "position below 3"),
        (lambda d: d.select([]), "at least one"),
        (lambda d: d.select_channels([70]), "channels 0 to 69"),
        (lambda d: d.scaled([1, 2]), "gain"),
        (lambda d: d.scaled(0), "gain"),
        (lambda d: d.shifted(-30), "shifted by -30"),
        (lambda d: d.with_entry("I", FINE), "more than once"),
        (lambda d: d.with_entry("new", [1, 2]), "70 values"),
        (lambda d: d.binned(RESPONSE.T), "one column"),
        (lambda d: d.binned(-RESPONSE), "not negative"),
        (lambda d: d.binned(np.zeros((1, 70))), "no signal"),
        (lambda d: d.independent_channels(71), "between 1 and 70"),
        (lambda d: Dictionary(d.spectra, d.names).shifted(1), "no energies"),
        (lambda d: Dictionary(d.spectra, d.names, FINE).resampled([95]), "out of range"),
        (lambda d: Dictionary.from_materials(NAMES), "either energies"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(InputError, match=message):
        call(Dictionary.from_materials(NAMES, FINE))


def test_shifting_tabulates_again():
    assert_close(binned().shifted(0.8).spectra, binned(energies=FINE + 0.8).spectra)
    edges = np.array([20.0, 30, 40, 60])
    moved = Dictionary.from_materials(NAMES, bin_edges=edges).select_channels([2, 1]).shifted(-1.5)
    assert_close(moved.spectra, Dictionary.from_materials(NAMES, bin_edges=edges - 1.5).spectra[:, [2, 1]])


def test_measured_spectra_follow_a_power_law_between_and_beyond_their_energies():
    energies = np.array([50.0, 20, 30, 80])
    measured = Dictionary(energies[None] ** -3, ["photo"], energies)
    np.testing.assert_allclose(measured.shifted(2).spectra[0], (energies + 2) ** -3)
    np.testing.assert_allclose(measured.resampled([25, 70]).spectra[0], np.array([25.0, 70]) ** -3)


@pytest.mark.parametrize("seed", range(10))
def test_any_chain_of_changes_keeps_the_response_consistent(seed):
    rng = np.random.default_rng(seed)
    changes = [
        lambda d: d.select(rng.permutation(len(d))[1:]),
        lambda d: d.select_channels(rng.permutation(d.channels)[1:]),
        lambda d: d.scaled(rng.uniform(0.8, 1.2, d.channels)),
        lambda d: d.shifted(rng.uniform(-1, 1)),
        lambda d: d.with_entry("measured", rng.uniform(1, 2, d.channels)),
        lambda d: pickle.loads(pickle.dumps(d)),
        lambda d: Dictionary.from_dict(d.to_dict()),
    ]
    dictionary = binned()
    for step in rng.permutation(len(changes)):
        dictionary = changes[step](dictionary)
        assert_close(dictionary.fine_spectra @ dictionary.response.T, dictionary.spectra)
        assert_close(dictionary.response.sum(1), torch.ones(dictionary.channels))
        assert_close(dictionary.response.double() @ dictionary.fine_energies, dictionary.energies)
        assert_close(dictionary.shifted(0).spectra, dictionary.spectra)
        assert len(dictionary.densities) == len(dictionary)


def test_a_measured_entry_can_replace_a_tabulated_one():
    replaced = binned().select(["water"]).with_entry("I", [4.0, 3, 2, 1])
    assert replaced.shifted(0).spectra[1].tolist() == [4, 3, 2, 1]


def test_independent_channels_keep_the_dictionary_well_conditioned():
    dictionary = Dictionary.from_materials("As..Zr", np.linspace(5, 35, 100))
    chosen = dictionary.independent_channels()
    evenly = np.linspace(0, 99, 8).astype(int)
    condition = [torch.linalg.cond(dictionary.select_channels(c).spectra.double()) for c in (chosen, evenly)]
    assert len(set(chosen)) == 8 and chosen == sorted(chosen)
    assert condition[0] < 100 < condition[1]


def test_gradients_reach_the_given_spectra():
    spectra = torch.ones(2, 3, requires_grad=True)
    Dictionary(spectra, ["a", "b"]).select("b").scaled([1, 2, 3]).spectra.sum().backward()
    assert spectra.grad.tolist() == [[0, 0, 0], [1, 2, 3]]
