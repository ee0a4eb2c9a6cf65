"""Channels with geometries of their own, given as arrays."""

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.projectors.coverage import field_of_view, scanned_share
from tests.preprocessing.discs import BONE, TISSUE, attenuation

TURN = np.arange(60) * np.pi / 30
DISCS = [(1j, 12, TISSUE), (5 - 3j, 4, BONE)]


def fan(angles=TURN, columns=36, source=80.0, axis=0.0, shape=(32, 32)):
    """With the detector at the axis, as `attenuation` has it."""
    return adj.FanBeam(shape, angles, columns, source, 0.0, detector_offset=-axis)


def test_shared_views_are_held_once_and_only_new_angles_keep_a_scan_circular():
    turned, later = np.roll(TURN, 7) + 2 * np.pi, TURN[:45] + 0.05
    geometries = [fan(), fan(turned, source=80.0003), fan(later), fan(np.tile(TURN[:2], 2))]
    values = [torch.rand(one.views, 36, generator=torch.Generator().manual_seed(0)) for one in geometries]
    merged = adj.merge_channels(values, geometries, photons=[1e3, 2e3, 3e3, 4e3])
    assert merged.projector.geometry == fan(np.r_[TURN, later, TURN[:2]])
    assert torch.equal(merged.sinograms[1, :60], values[1].roll(-7, 0))
    assert torch.equal(merged.sinograms[3, [0, 1, 105, 106]], values[3])
    assert (~merged.mask).all(2).sum(1).tolist() == [60, 60, 45, 4] == (~merged.mask).any(2).sum(1).tolist()
    assert merged.photons.tolist() == [[[1e3]], [[2e3]], [[3e3]], [[4e3]]]
    assert adj.merge_channels(values[:2], geometries[:2]).mask is None


@pytest.mark.parametrize("dimensions", [2, 3])
def test_every_channel_keeps_its_own_rays(dimensions):
    if dimensions == 2:
        geometries = [fan(), fan(TURN[::2], source=60, axis=1.5), fan(TURN[1::3], columns=21, axis=0.5)]
    else:
        cone = adj.ConeBeam((6, 12, 12), TURN[::4], (8, 16), 40, 10)
        geometries = [cone, cone.with_volume_at(x=0.7, z=0.4), cone.with_detector((5, 11), start=(1, 4))]
    image = torch.rand(geometries[0].shape, generator=torch.Generator().manual_seed(1))
    values = [adj.Projector(one)(image) for one in geometries]
    flats = [100 + torch.rand(one.detector_shape) for one in geometries]
    merged = adj.merge_channels(values, [adj.Projector(one) for one in geometries], flats)
    # The smaller detector is a part of the first, and so needs no views of its own.
    assert merged.projector.geometry.views == geometries[0].views + geometries[1].views
    whole = merged.projector(image)
    for channel, (own, flat) in enumerate(zip(values, flats, strict=True)):
        has_ray = ~merged.mask[channel]
        assert torch.equal(merged.sinograms[channel][has_ray], own.flatten())
        torch.testing.assert_close(whole[has_ray], own.flatten(), atol=1e-3, rtol=1e-4)
        photons = merged.photons[channel].expand_as(whole)[has_ray]
        assert torch.equal(photons, flat.unsqueeze(-2).expand_as(own).flatten())


def test_each_channel_is_back_projected_from_its_own_views():
    settings = [{}, {"angles": TURN[:50] + 0.05, "source": 60, "axis": 0.8, "columns": 32}]
    values = [
        attenuation(DISCS, **{"angles": TURN, "columns": 36, "source": 80} | one)[0] for one in settings
    ]
    merged = adj.merge_channels(values, [fan(**one) for one in settings])
    images = merged.projector.fbp(merged.sinograms, merged.mask)
    for image in images:
        assert image[17:20, 19:22].mean() == pytest.approx(BONE[0] + TISSUE[0], rel=0.03)
        assert image[9:17, 8:14].mean() == pytest.approx(TISSUE[0], rel=0.03)
    geometry, narrow = merged.projector.geometry, field_of_view(fan(**settings[1]))
    assert (
        torch.equal(field_of_view(geometry, merged.mask), narrow)
        and field_of_view(fan()).sum() > narrow.sum()
    )
    wedge = adj.merge_channels([values[0], values[0][:15]], [fan(), fan(TURN[:15])])
    assert scanned_share(wedge.projector.geometry, wedge.mask) == pytest.approx(0.5, abs=0.02)


def test_masks_and_masked_arrays_follow_their_channels():
    first = np.ma.array(np.ones((2, 60, 36)))
    first[1, 5, 6] = np.ma.masked
    merged = adj.merge_channels([first, np.ones((60, 36))], [fan(), fan()], 50, [None, np.arange(36) == 3])
    assert merged.mask[:2].nonzero().tolist() == [[1, 5, 6]] and merged.mask[2].sum(0)[3] == 60
    assert merged.photons.shape == (3, 1, 1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"projectors": [fan(), fan(shape=(30, 30))]}, "same grid"),
        ({"projectors": [fan(), adj.ParallelBeam((32, 32), TURN, 36)]}, "beam is fan"),
        ({"projectors": [fan(), fan(TURN[:9])]}, r"sinograms\[1\] has shape \(60, 36\)"),
        ({"projectors": [fan()] * 3}, "list of 3"),
        ({"projectors": [fan(), "fan"]}, "must hold a Projector"),
        ({"photons": [1, 2, 3]}, "each of the 2 projectors"),
        ({"mask": [None, np.ones(7)]}, r"mask\[1\] has shape"),
    ],
)
def test_lists_that_do_not_fit_name_the_cause(change, cause):
    with pytest.raises(adj.InputError, match=cause):
        adj.merge_channels(**{"sinograms": [np.ones((60, 36))] * 2, "projectors": [fan()] * 2} | change)


def test_the_solver_and_the_layer_take_lists():
    groups = [(slice(0, 3), TURN), (slice(3, 5), TURN[::2] + 0.05)]
    random = np.random.default_rng(0)
    expected = [1e5 * np.exp(-attenuation(DISCS, angles, 36, source=80)[own]) for own, angles in groups]
    values = [torch.tensor(np.log(1e5 / random.poisson(one)), dtype=torch.float32) for one in expected]
    projectors = [adj.Projector(fan(angles)) for _, angles in groups]
    table = adj.Dictionary(np.array([TISSUE, TISSUE + BONE]), ["tissue", "bone"])
    result = adj.reconstruct(values, projectors, table, materials=table.names, photons=1e5)
    batch = [one[None].requires_grad_() for one in values]
    maps = adj.ADJUSTLayer(projectors, table, iterations=30)(batch, photons=[1e5, 1e5])
    for found in (result.maps, maps[0].detach()):
        assert (found[1, 17:20, 19:22].mean(), found[0, 9:17, 8:14].mean()) == pytest.approx((1, 1), abs=0.1)
    assert all(one.abs().sum() > 0 for one in torch.autograd.grad(maps[0, 1].sum(), batch))
