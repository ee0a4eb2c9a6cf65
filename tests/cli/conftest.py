import sys

import pytest

from adjust_torch import run


@pytest.fixture
def tiny():
    """A simulation that takes a fraction of a second to solve."""
    scan = ["size=16", "views=12", "detector.channels=20", "phantom.materials=[Se,Zr]", "device=cpu"]
    return [*scan, "dictionary.materials=[Fe,Se,Zr,Ag]", "solver=aapm", "solver.max_iterations=20"]


@pytest.fixture
def command(monkeypatch, tmp_path):
    """Runs the command line in this process and an empty folder. Returns what it exits with, or None."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")

    def call(*words):
        monkeypatch.setattr(sys, "argv", ["adjust-run", *words])
        try:
            run.main()
        except SystemExit as stop:
            return stop.code
        return None

    return call


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a tiny run."""
    for name in ("overview.overview_figure", "overview.overlay_figure", "figures.png"):
        monkeypatch.setattr(f"adjust_torch.evaluation.{name}", lambda *arguments: b"")
