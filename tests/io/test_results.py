import csv
import math
import os
from dataclasses import fields
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch

import adjust_torch as adj
from adjust_torch.io.checkpoints import fingerprint, load_checkpoint, save_checkpoint
from adjust_torch.io.results import load_geometry, load_provenance, load_result, save_result
from adjust_torch.io.results_export import file_name_part, save_csv, save_tiff
from adjust_torch.solvers import Confidence
from adjust_torch.storage import atomic_path, write_text

CPU = torch.device("cpu")
CONE = adj.ConeBeam((2, 3, 4), [0.0, 1.0], (3, 5), 50, 20, pixel_size=(0.5, 0.25, 0.125))


@pytest.fixture
def result():
    fine = adj.Dictionary.from_materials({"a/b é": "I", "NaN": "water"}, np.linspace(20, 60, 6))
    dictionary = fine.binned(np.kron(np.eye(3), [1, 2])).scaled([1, 1.1, 1.2]).with_entry("x", [3, 2, 1])
    coefficients = torch.eye(2, 3, dtype=torch.float64)
    return adj.Result(
        torch.arange(48, dtype=torch.float64).reshape(2, *CONE.shape),
        dictionary.spectra[:2].double(),
        coefficients,
        dictionary.names[:2],
        {"iteration": [10, 20], "residual": [0.1, 1 / 3]},
        "converged",
        dictionary,
        [Confidence("x", 2.5, False), Confidence(None, math.inf, True)],
        ["Doubt é."],
        {"a/b": {"weights": [1.5, None]}},
    )


def test_a_result_comes_back_whole(result, tmp_path):
    path = tmp_path / "résultat 1.h5"
    save_result(path, result, CONE, {"who": "me"})
    loaded = load_result(path)
    for field in fields(result):
        found, expected = getattr(loaded, field.name), getattr(result, field.name)
        if isinstance(expected, torch.Tensor):
            torch.testing.assert_close(found, expected, rtol=0, atol=0)
        elif field.name != "dictionary":
            assert found == expected
    for name in ("spectra", "energies", "response", "fine_spectra"):
        assert torch.equal(getattr(loaded.dictionary, name), getattr(result.dictionary, name))
    assert torch.equal(loaded.dictionary.shifted(1).spectra, result.dictionary.shifted(1).spectra)
    assert loaded.dictionary.densities == result.dictionary.densities
    assert load_geometry(path) == CONE and load_provenance(path) == {"who": "me"}
    with pytest.raises(adj.InputError, match="already exists"):
        save_result(path, result)


def test_format_1_stays_readable():
    path = Path(__file__).with_name("result_format_1.h5")
    result = load_result(path)
    assert sorted(result.materials) == ["bone", "iodine", "water"] and result.maps.shape == (3, 16, 16)
    assert len(result.confidence) == 3 and result.dictionary.response.shape[0] == 5
    torch.testing.assert_close(result.spectra, result.coefficients @ result.dictionary.spectra)
    assert load_geometry(path).views == 10 and load_provenance(path)["config"]["size"] == 16


def test_files_that_are_no_result_are_refused(result, tmp_path):
    path = tmp_path / "result.h5"
    save_result(path, result)
    content = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(adj.InputError, match="format version 2.*Upgrade"):
        load_result(path)
    h5py.File(path, "w").close()
    with pytest.raises(adj.InputError, match="not a result"):
        load_result(path)
    for damaged in (b"", b"text", content[: len(content) // 2]):
        path.write_bytes(damaged)
        with pytest.raises(adj.InputError, match="result.h5"):
            load_result(path)


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "file.txt"
    write_text(path, "earlier")
    with pytest.raises(KeyboardInterrupt), atomic_path(path, overwrite=True) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]
    with pytest.raises(adj.InputError, match="Cannot write"):
        write_text(path / "below", "")


@pytest.mark.parametrize("has_links", [True, False])
def test_a_file_that_appears_during_a_write_is_kept(tmp_path, monkeypatch, has_links):
    def refuse(*paths):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    path = tmp_path / "file.txt"
    with pytest.raises(adj.InputError, match="already exists"), atomic_path(path):
        write_text(path, "other")
    assert path.read_text() == "other" and list(tmp_path.iterdir()) == [path]


def test_a_checkpoint_belongs_to_its_inputs(tmp_path):
    path, scan = tmp_path / "checkpoint.h5", torch.ones(2, 3)
    state = {"a/b": torch.arange(6.0).reshape(2, 3).T, "step": torch.tensor(3), "none": torch.ones(0).bool()}
    save_checkpoint(path, state, fingerprint(scan=scan, seed=0))
    torch.testing.assert_close(load_checkpoint(path, fingerprint(scan=scan, seed=0), CPU), state)
    for other in (scan.T, scan + 1e-6, None):
        with pytest.raises(adj.InputError, match="differs in its scan\\."):
            load_checkpoint(path, fingerprint(scan=other, seed=0), CPU)
    torch.save(state, path)
    with pytest.raises(adj.InputError, match="not a checkpoint"):
        load_checkpoint(path, {}, CPU)


def test_a_tiff_carries_its_voxel_size(result, tmp_path):
    save_tiff(tmp_path / "map.tif", result.maps[0], CONE, "é\nslices=9")
    with tifffile.TiffFile(tmp_path / "map.tif") as file:
        np.testing.assert_array_equal(file.asarray(), result.maps[0])
        assert file.pages[0].resolution == (8, 4) and file.series[0].axes == "ZYX"
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (0.5, "mm")


def test_text_stays_text_in_tables_and_file_names(tmp_path):
    save_csv(tmp_path / "table.csv", [["=A1", "@x", " +1", "-A1", 'a,"b"\né', -1.5, "-2"]])
    with (tmp_path / "table.csv").open(encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [["'=A1", "'@x", "' +1", "'-A1", 'a,"b"\né', "-1.5", "-2"]]
    assert file_name_part("../C:\\é <x>*\0") == "C_é_x"
    assert len(file_name_part("𠀀" * 500).encode()) < 200
