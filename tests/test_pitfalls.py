"""Mistakes and needs that users of other tomography libraries report, where no other test meets them."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.io.scan import read_scan

ANGLES = np.linspace(0, 2 * np.pi, 30, endpoint=False)
FAN = adj.FanBeam((14, 17), ANGLES, 44, 40, 20)
ENERGIES = np.linspace(20, 80, 8)
DICTIONARY = adj.Dictionary.from_materials(["water", "I@0.1", "Gd@0.1"], ENERGIES, attenuation="linear")
MAPS = torch.zeros(2, 14, 17)
MAPS[0, 2:7, 3:13], MAPS[1, 8:12, 5:10] = 1, 1


@pytest.fixture(scope="module")
def sinograms():
    clean = torch.tensordot(DICTIONARY.spectra[:2].T, adj.Projector(FAN)(MAPS), 1)
    return clean + 1e-3 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))


def largest_error(result):
    return (result.maps[[result.materials.index(name) for name in DICTIONARY.names[:2]]] - MAPS).abs().max()


def test_gradients_may_be_broadcast_or_transposed():
    projector, maps = adj.Projector(FAN), MAPS.clone().requires_grad_()
    for gradient in (torch.ones(1).expand(2, 30, 44), torch.rand(44, 30, 2).permute(2, 1, 0)):
        (found,) = torch.autograd.grad(projector(maps), maps, gradient)
        torch.testing.assert_close(found, projector.T(gradient.contiguous()))


def test_the_unit_of_length_does_not_change_the_maps(sinograms):
    in_metres = replace(FAN, source_origin=0.04, origin_detector=0.02, pixel_size=1e-3, detector_spacing=1e-3)
    result = adj.reconstruct(sinograms, adj.Projector(in_metres), DICTIONARY.scaled(1000), 2)
    assert largest_error(result) < 0.1


def test_masked_outliers_leave_no_trace(sinograms):
    mask = torch.rand(sinograms.shape, generator=torch.Generator().manual_seed(1)) < 0.02
    result = adj.reconstruct(sinograms.masked_fill(mask, 50), adj.Projector(FAN), DICTIONARY, 2, mask=mask)
    assert largest_error(result) < 0.1


def test_angles_last_names_the_expected_axes(sinograms):
    with pytest.raises(adj.InputError, match=r"\(channels, views, detectors\) = \(8, 30, 44\)"):
        adj.reconstruct(sinograms.mT, adj.Projector(FAN), DICTIONARY, 2)


def test_channels_last_in_a_file_suggests_the_order_that_fits(sinograms, tmp_path):
    np.savez(path := tmp_path / "scan.npz", sinograms=sinograms.permute(1, 2, 0), angles=ANGLES)
    with pytest.raises(adj.InputError, match="data.axes=views:detectors:channels"):
        read_scan(path)
    assert torch.equal(read_scan(path, axes="views:detectors:channels").sinograms, sinograms)


@pytest.mark.parametrize(("angles", "cause"), [(30, "a single number"), (np.zeros(30), "All angles are 0")])
def test_a_count_or_placeholders_for_angles_are_refused(sinograms, tmp_path, angles, cause):
    np.savez(path := tmp_path / "scan.npz", sinograms=sinograms, angles=angles)
    with pytest.raises(adj.InputError, match=cause):
        read_scan(path)
    assert read_scan(path, angle_range=(0, 360)).geometry.angles == pytest.approx(ANGLES)


def test_a_dark_field_that_is_not_used_is_reported(sinograms, tmp_path):
    np.savez(path := tmp_path / "scan.npz", transmission=(-sinograms).exp(), angles=ANGLES, dark=0.1)
    assert any("dark field is unused" in warning for warning in read_scan(path).warnings)
