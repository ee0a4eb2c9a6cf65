"""What a release offered still works, and what it stored still opens."""

import json
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.cli.config import compose_config
from adjust_torch.cli.folder import is_finished
from adjust_torch.cli.gather import gather
from adjust_torch.io.results import load_geometry, load_provenance
from adjust_torch.physics.model import SpectralModel
from tests.released import interface

HERE = Path(__file__).parent
every_release = pytest.mark.parametrize(
    "released",
    [pytest.param(json.loads(path.read_text()), id=path.stem) for path in sorted(HERE.glob("*.json"))],
)


def breaks(old, new):
    """The ways in which a call that suited the `old` parameters can fail, or mean something else."""
    if old is None:
        return []
    old, new = (
        [(*text.split("=")[0].split(":"), text.partition("=")[2]) for text in one] for one in (old, new or [])
    )
    now, faults = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}, []
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("var_"):
            faults += [f"*{name} is gone"] * all(other != kind for _, other, _ in new)
        elif name not in now:
            faults.append(f"{name} is gone")
        elif kind != "keyword_only" and now[name][:2] != (place, kind):
            faults.append(f"{name} has moved")
        elif default and now[name][2] != default and (default != "..." or not now[name][2]):
            faults.append(f"{name} has another default")
    added = [one for one in new if one[0] not in {name for name, *_ in old} and not one[1].startswith("var_")]
    return faults + [f"{name} is new and has no default" for name, _, default in added if not default]


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, None),
        (lambda a, b=1, c=2: 0, None),
        (lambda a, b=1: 0, "c is gone"),
        (lambda a, d=0, b=1, *, c=2: 0, "b has moved"),
        (lambda a, b=2, *, c=2: 0, "b has another default"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and has no default"),
    ],
)
def test_the_guard_sees_each_kind_of_break(changed, fault):
    old = interface.parameters(lambda a, b=1, *, c=2: 0)
    assert breaks(old, interface.parameters(changed)) == [fault] * bool(fault)


@every_release
def test_released_names_keep_their_paths_and_signatures(released):
    faults = []
    for path, members in released["names"].items():
        module, name = path.split(":")
        try:
            now = interface.members(getattr(import_module(module), name))
        except (ImportError, AttributeError):
            faults.append(f"{path} is gone")
            continue
        for member, old in members.items():
            if member not in now:
                found = ["is gone"]
            else:  # A method may become a property that gives something to call, as `Projector.T` has.
                found = breaks(old, now[member]) if now[member] is not None or not member else []
            faults += [f"{path} {member}: {fault}" for fault in found]
    assert not faults, "\n".join(faults)


@every_release
def test_released_choices_keep_their_keys(released):
    for name, keys in released["keys"].items():
        if elsewhere := set(keys) - set(interface.file_keys(name)):
            assert elsewhere <= set(interface.composed_keys(name)), name


def test_a_stored_run_opens_gathers_and_counts_as_finished(tmp_path, monkeypatch):
    folder = shutil.copytree(HERE / "run_0.1.0", tmp_path / "0")
    summary, result = json.loads((folder / "summary.json").read_text()), adj.load_result(folder / "result.h5")
    assert result.materials == summary["materials"] and result.history == summary["history"]
    assert result.maps.shape == (2, *load_geometry(folder / "result.h5").shape)
    assert load_provenance(folder / "result.h5")["config"]["solver"]["name"] == "aapm"
    adj.save_result(tmp_path / "again.h5", result)
    assert torch.equal(adj.load_result(tmp_path / "again.h5").maps, result.maps)

    monkeypatch.setattr("adjust_torch.cli.gather._plot", lambda *_: None)
    assert f"{summary['psnr']:.4g}" in gather(tmp_path)
    words = summary["overrides"]
    assert is_finished(folder, compose_config(*words), words)
    for other in ("seed=1", "export=[nifti]"):
        assert not is_finished(folder, compose_config(*words, other), [*words, other])


def test_a_stored_counting_run_opens_whole(tmp_path):
    folder = HERE / "run_e071153"
    summary = json.loads((folder / "summary.json").read_text())
    adj.save_result(tmp_path / "again.h5", adj.load_result(folder / "result.h5"))
    for result in map(adj.load_result, (folder / "result.h5", tmp_path / "again.h5")):
        assert result.materials == ["water", "I", "Gd"] and result.details == summary["details"]
        assert result.verdict.fits and result.verdict.spatial_misfit == summary["verdict"]["spatial_misfit"]
        assert [one.probability for one in result.confidence] == [
            one["probability"] for one in summary["confidence"]
        ]
        assert vars(result.regions["left"]["I"]).items() >= summary["regions"]["left"]["I"].items()
        assert result.maps[1][result.region_labels == 1].mean() == pytest.approx(0.00989, abs=1e-5)
        assert result.deviations.shape == result.maps.shape and set(result.detection_limits) == {"Ba"}
        assert result.scanner.detector_shape == (52,)
    assert is_finished(folder, compose_config(*summary["overrides"]), summary["overrides"])


def test_a_stored_scanner_gives_the_attenuation_that_it_gave():
    scanner = adj.Scanner.load(HERE / "run_e071153" / "scanner.h5")
    model = SpectralModel.of(scanner.dictionary(["water", "I", "Gd"]), torch.eye(3))
    attenuation = model(torch.tensor([30.0, 0.1, 0.05]).view(3, 1, 1).expand(3, 1, 52))[:, 0]
    at_the_edge = [0.93976, 0.95437, 0.8957, 0.79546, 0.74128, 0.68724, 0.73877]
    in_the_middle = [1.01056, 0.98646, 0.90607, 0.79413, 0.73948, 0.68937, 0.77089]
    np.testing.assert_allclose(attenuation[:, [0, 26]].T, [at_the_edge, in_the_middle], atol=2e-5)
    assert scanner.uncertainties["threshold_offset"] == pytest.approx(0.6016, abs=1e-4)


def test_a_stored_layer_loads():
    projector = adj.Projector(adj.ParallelBeam((8, 8), np.arange(6) * np.pi / 6, 8))
    table = adj.Dictionary.from_materials(["Fe", "Se", "Zr"], np.linspace(10, 30, 6))
    layer, state = adj.ADJUSTLayer(projector, table, 2, iterations=3), torch.load(HERE / "layer_0.1.0.pt")
    layer.load_state_dict(state)
    assert all(torch.equal(layer.state_dict()[name], value) for name, value in state.items())
