import h5py
import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.cli.config import compose_config
from adjust_torch.cli.stages import load, solve

pytestmark = pytest.mark.filterwarnings("ignore::adjust_torch.errors.AdjustWarning")

ENERGIES, NAMES = np.linspace(25, 60, 12), ["water", "Al", "I"]
TABLE = adj.Dictionary.from_materials(NAMES, ENERGIES, attenuation="linear")
GEOMETRY = adj.ParallelBeam((3, 16, 16), np.arange(20) * np.pi / 20, (3, 16))
QUICK = {"max_iterations": 15, "tolerance": 0, "tv_weight": 0.7, "device": "cpu"}


@pytest.fixture
def path(tmp_path):
    """Counts of a block of water with an aluminium core, and one dead pixel."""
    maps = torch.zeros(2, *GEOMETRY.shape)
    maps[0, :, 4:12, 3:12], maps[1, :, 6:10, 6:9] = 1, 1
    maps[0] -= maps[1]
    attenuation = torch.tensordot(TABLE.spectra[:2].T, adj.Projector(GEOMETRY)(maps), 1).numpy()
    counts = np.random.default_rng(0).poisson(1e5 * np.exp(-attenuation))
    counts[:, 1, :, 4] = 0
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.update(counts=counts, flat=np.full((12, 3, 16), 1e5), angles=GEOMETRY.angles, energies=ENERGIES)
        file["counts"].attrs["axes"] = "channels:rows:views:detectors"
    return tmp_path / "scan.h5"


def test_python_gives_the_command_lines_result(path):
    words = [
        "data=file",
        f"data.path={path}",
        "data.rebin=2",
        "dictionary.materials=[water,Al,I]",
        "device=cpu",
    ]
    words += [
        "dictionary.attenuation=linear",
        "solver.max_iterations=15",
        "solver.tolerance=0",
        "solver.tv_weight=0.7",
    ]
    config = compose_config(*words)
    inputs = load(config)
    expected = solve(config, inputs)
    result = adj.reconstruct_scan(adj.open_scan(path, rebin=2), NAMES, attenuation="linear", **QUICK)
    assert sorted(result.materials) == ["Al", "water"] and torch.equal(result.maps, expected.maps)
    assert result.details["notes"] == inputs.notes


def test_a_dictionary_or_a_table_on_other_energies_is_brought_onto_the_scans(path):
    fine = adj.Dictionary.from_materials(NAMES[:2], np.linspace(20, 70, 201), attenuation="linear")
    rows, table = np.c_[fine.energies, 10 * fine.spectra.T], path.with_name("table.csv")
    np.savetxt(table, rows, delimiter=",", header="keV,water,Al", comments="")
    for given, more in ((fine, {}), (str(table), {"unit": "1/cm"})):
        result = adj.reconstruct_scan(path, given, materials=NAMES[:2], max_iterations=1, **more)
        torch.testing.assert_close(result.spectra, TABLE.spectra[:2], rtol=1e-3, atol=0)


@pytest.mark.parametrize("candidates", [None, ["I"], ["Al", "I"]])
def test_given_materials_are_typed_once_and_may_be_measured(path, candidates):
    known = {"materials": ["body", "Al"], "measured": {"body": {"rows": [6, 10], "columns": [10, 11]}}}
    result = adj.reconstruct_scan(path, candidates, attenuation="linear", max_iterations=1, **known)
    assert result.materials == ["body", "Al"]
    torch.testing.assert_close(result.spectra[1], TABLE.spectra[1])


def test_slabs_give_the_same_maps_and_leave_no_files(path, tmp_path, monkeypatch):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(temporary))
    whole, parts = (adj.reconstruct_scan(path, TABLE, slab=slab, **QUICK) for slab in (None, 2))
    assert parts.details["slabs"] == 2 and not list(temporary.glob("tmp*"))
    assert any(note.startswith("Masked 240 ") for note in parts.details["notes"])
    torch.testing.assert_close(parts.maps, whole.maps, rtol=0, atol=1e-3)


def test_a_callback_stops_all_slabs_at_the_same_iteration(path):
    seen = []

    def callback(status):
        seen.append(status.iteration)
        return len(seen) < 2

    result = adj.reconstruct_scan(path, TABLE, slab=2, callback=callback, **QUICK)
    assert seen == [5, 10, 5, 10] and result.stop_reason == "callback"


def test_doubts_about_the_file_are_warned_of(path):
    with pytest.warns(adj.AdjustWarning, match="Masked"):
        adj.reconstruct_scan(adj.open_scan(path, min_transmission=0.9), TABLE, max_iterations=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dictionary": None}, "Give the candidates"),
        ({"scan": np.ones(3)}, "must come from open_scan"),
        ({"detector": {"resolutoin": 2}}, "Did you mean 'resolution'"),
        ({"spectrum": {"filters": {"Al": 1}}, "detector": {"resolution": 2}}, "kVp"),
        ({"memory_gb": "4"}, "memory_gb must be a positive number or null"),
        ({"memory_gb": 0.5}, "memory_gb allows"),
        ({"max_iteration": 4}, "Did you mean 'max_iterations'"),
        ({"unit": "1/mm"}, "unit describes a table"),
        ({"distributed": True}, "needs a folder"),
    ],
)
def test_bad_arguments_are_named(path, arguments, message):
    with pytest.raises(adj.InputError, match=message):
        adj.reconstruct_scan(**{"scan": path, "dictionary": NAMES} | arguments)
