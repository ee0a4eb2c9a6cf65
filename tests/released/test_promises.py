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
from tests.released import interface

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "0.1.0.json").read_text())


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


def test_released_names_keep_their_paths_and_signatures():
    faults = []
    for path, members in RELEASED["names"].items():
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


def test_released_choices_keep_their_keys():
    for name, keys in RELEASED["keys"].items():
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


def test_a_stored_layer_loads():
    projector = adj.Projector(adj.ParallelBeam((8, 8), np.arange(6) * np.pi / 6, 8))
    table = adj.Dictionary.from_materials(["Fe", "Se", "Zr"], np.linspace(10, 30, 6))
    layer, state = adj.ADJUSTLayer(projector, table, 2, iterations=3), torch.load(HERE / "layer_0.1.0.pt")
    layer.load_state_dict(state)
    assert all(torch.equal(layer.state_dict()[name], value) for name, value in state.items())
