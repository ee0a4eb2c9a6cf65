import sys

import numpy as np
import pytest
import torch

from adjust_torch import InputError
from adjust_torch.physics import source, source_spectrum

ENERGIES = np.linspace(5, 35, 100)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "user_cache_path", lambda name: tmp_path / name)
    return tmp_path / "adjust_torch"


@pytest.mark.parametrize(("anode", "lowest", "kvp"), [("Mo", 5, 35), ("W", 20, 80)])
def test_unfiltered_tubes_resemble_the_authors_counts(reference_data, anode, lowest, kvp):
    theirs = np.loadtxt(reference_data / f"adjust_authors/photons_{anode.lower()}{kvp}.csv")
    ours = source_spectrum(np.linspace(lowest, kvp, 100), anode, kvp).numpy() * theirs.mean()
    assert np.median(np.abs(ours / theirs - 1)) < 0.01
    assert np.abs(np.cumsum(ours - theirs)).max() < 0.005 * theirs.sum()
    assert ours.min() > 1e4


def test_filters_match_spekpys_own():
    import spekpy

    tube = spekpy.Spek(kvp=80, th=12, dk=0.5).filter("Al", 2.0).filter("Cu", 0.1)
    theirs = tube.get_spectrum(diff=False)[1][-120:].reshape(6, 20).sum(1)
    ours = source_spectrum(bin_edges=range(20, 81, 10), filters={"Al": 2.0, "copper": 0.1})
    np.testing.assert_allclose(ours, theirs / theirs.mean(), rtol=0.02)


def test_no_photons_above_the_kvp():
    assert (source_spectrum([70, 80, 90], kvp=80) > 0).tolist() == [True, True, False]


def test_the_cache_spares_spekpy_and_mends_itself(cache, monkeypatch):
    first = source_spectrum(ENERGIES, "Mo", 35)
    (stored,) = cache.glob("*/*")
    stored.write_bytes(stored.read_bytes()[:-16])
    assert torch.equal(source_spectrum(ENERGIES, "Mo", 35), first)
    monkeypatch.setitem(sys.modules, "spekpy", None)
    assert torch.equal(source_spectrum(ENERGIES, "Mo", 35), first)


def test_a_cache_that_cannot_be_written_is_no_error(cache):
    cache.write_text("a file where the folder should be")
    assert source_spectrum(ENERGIES, "Rh", 35).mean() == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"anode": "Fe"}, "Unknown anode"),
        ({"anode": "Mo", "kvp": 80}, "10 to 50 kVp"),
        ({"filters": {"Al": -1}}, "millimetres"),
        ({"filters": ["Al"]}, "must map"),
        ({"filters": {"alumium": 1}}, "Did you mean"),
        ({"energies": [100, 110]}, "no photons"),
        ({"energies": [30, 20]}, "increase"),
    ],
)
def test_bad_tubes(options, message):
    with pytest.raises(InputError, match=message):
        source_spectrum(**{"energies": ENERGIES} | options)
