"""What the naming decides about single rays and channels must reach every part."""

import warnings

import numpy as np
import pytest
import torch

from adjust_torch import AdjustWarning, Dictionary, ParallelBeam, Projector, Scanner
from adjust_torch.physics.forward import polychromatic_model
from tests.scaling.conftest import Case

SIDE, SLICES, PHOTONS = 24, 20, 1e5
Y, X = np.mgrid[-1 : 1 : 2j * SIDE, -1 : 1 : 2j * SIDE]
BODY, SPOT = np.hypot(X, Y) < 0.8, np.hypot(X - 0.3, Y) < 0.14


def stack(folder, maps, width, dictionary, truth):
    """Each slice holds these maps. A pixel counts the photons of two rays."""
    angles, pixel = np.arange(24) * np.pi / 24, width / SIDE
    plane = ParallelBeam((2 * SIDE,) * 2, angles, 2 * SIDE, pixel_size=pixel / 2, detector_spacing=pixel / 2)
    lengths = Projector(plane)(torch.tensor(np.array(maps), dtype=torch.float32))
    passed = (-polychromatic_model(lengths, truth.fine_spectra, truth.response)).exp()
    expected = PHOTONS * passed.unflatten(-1, (SIDE, 2)).mean(-1)[:, None].expand(-1, SLICES, -1, -1)
    case = Case.__new__(Case)
    case.folder, case.reads, case.dictionary, case.mask = folder, [], dictionary, None
    case.geometry = ParallelBeam(
        (SLICES, SIDE, SIDE), angles, (SLICES, SIDE), pixel_size=pixel, detector_spacing=pixel
    )
    case.sinograms = (PHOTONS / torch.poisson(expected, torch.Generator().manual_seed(0))).log()
    case.photons = torch.full((10,), PHOTONS)
    return case


def with_a_pin(folder):
    scanner = Scanner.from_datasheet(np.linspace(30, 110, 11), 110, {"Al": 2}, uncertainty=0)
    table = scanner.dictionary(["H2O", "Fe"])
    return stack(folder, [BODY & ~SPOT, 7.87 * SPOT], 20, table, table), "has_metal"


def with_an_edge_in_a_channel(folder):
    names, fine = ["Al", "Mo"], np.arange(15.05, 25, 0.1)
    truth = Dictionary.from_materials(names, fine, attenuation="linear")
    table = Dictionary.from_materials(names, bin_edges=np.arange(15.5, 26), attenuation="linear")
    truth = truth.shifted(0.5).binned(torch.eye(10).repeat_interleave(10, 1) / 10)
    return stack(folder, [BODY & ~SPOT, SPOT], 0.1, table, truth), "left_out_channels"


@pytest.mark.parametrize("make", [with_a_pin, with_an_edge_in_a_channel])
def test_parts_match_the_whole(tmp_path, difference, make):
    case, choice = make(tmp_path / "parts")
    with warnings.catch_warnings(action="ignore", category=AdjustWarning):
        whole, (parts, _) = case.whole(2, max_iterations=12), case.in_parts(1, 4, None, 2, max_iterations=12)
    assert whole.details[choice] and parts.details[choice] == whole.details[choice]
    assert difference(parts.maps, whole.maps) < 3e-3
