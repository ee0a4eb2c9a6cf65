"""The package as users get it: built into a wheel, and run from another folder."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from adjust_torch.cli.config import group_choices

ROOT = Path(__file__).parents[2]
WITHOUT = """
import runpy, sys
sys.modules.update(dict.fromkeys(sys.argv.pop(1).split(",")))
import adjust_torch
assert "installed" in adjust_torch.__file__
runpy.run_module("adjust_torch.run", run_name="__main__")
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    source, target = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("installed")
    for name in ("adjust_torch", "configs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(target)
    return target


def run_without(modules, installed, folder, *words):
    command = [sys.executable, "-c", WITHOUT, modules, *words]
    environment = os.environ | {"PYTHONPATH": str(installed)}
    finished = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def test_the_wheel_holds_every_file(installed):
    def files(folder):
        return {path.relative_to(folder) for path in folder.rglob("*.*") if "__pycache__" not in path.parts}

    expected = files(ROOT / "adjust_torch") | {"configs" / path for path in files(ROOT / "configs")}
    assert files(installed / "adjust_torch") == expected


def test_help_lists_everything_without_torch(installed, tmp_path):
    text = run_without("torch,numpy", installed, tmp_path, "--help")
    assert all(word in text for group, choices in group_choices().items() for word in (group, *choices))
    assert "output_dir" in text


def test_a_simulation_imports_no_optional_package_and_no_reader(installed, tmp_path, tiny):
    readers = "adjust_torch.io.scan,adjust_torch.io.images,adjust_torch.io.tables,adjust_torch.scaling.solve"
    run_without(
        f"astra,triton,tomosipo,skimage,nibabel,{readers}", installed, tmp_path, *tiny, "output_dir=out"
    )
    assert sorted(json.loads((tmp_path / "out/summary.json").read_text())["materials"]) == ["Se", "Zr"]
