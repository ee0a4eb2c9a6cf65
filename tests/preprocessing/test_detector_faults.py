"""Faults of the detector are found by default, in any part of a scan, and never in a sound one."""

import numpy as np
import pytest

import adjust_torch as adj
from adjust_torch.io.scan import open_scan, read_scan
from adjust_torch.preprocessing.zingers import ZingerTest
from tests.preprocessing.discs import AGENT, BODY, BONE, TISSUE, TURN, attenuation, grains, said, save

TRUTH, BEAM = attenuation(), 40000
EXPECTED = BEAM * np.exp(-TRUTH)
COURSE = np.linspace(0.4, 1.6, 90)[:, None]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.npz"


def assert_parts_agree(path, whole, **options):
    source = open_scan(path, **options)
    for views in (slice(0, 7), slice(41, 90, 5)):
        part = source.read(views=views)
        np.testing.assert_allclose(part.sinograms, whole.sinograms[..., views, :], atol=1e-6)
        if whole.mask is not None:
            np.testing.assert_array_equal(
                False if part.mask is None else part.mask, whole.mask[..., views, :]
            )


@pytest.mark.parametrize(("views", "beam"), [(90, 1e8), (32, 1e6), (180, 3e4), (90, 30), (90, 1)])
def test_grains_vessels_pores_and_few_counts_are_no_faults(path, views, beam):
    random, angles = np.random.default_rng(views), np.arange(views) * np.pi / views
    counts = random.poisson(beam * np.exp(-attenuation(grains(views), angles) / 2))
    flats = random.poisson(beam, (5, 40, 96))
    scan = read_scan(save(path, counts, flats, angles))
    assert scan.mask is None  # Among few counts a zero is measured, as half a photon.
    expected = np.log(flats.mean(1, keepdims=True) / counts.clip(0.5))
    np.testing.assert_allclose(scan.sinograms, expected, atol=1e-5)
    assert scan.suspects == [] and all(line.startswith("Masked") for line in scan.warnings)


def test_zingers_in_the_views_are_masked_and_counted(path):
    random = np.random.default_rng(0)
    is_hit = random.random((5, 3, 90, 96)) < 0.002
    is_hit[1, 0, 30, 50:52] = is_hit[:, 2, 60, 4] = True
    counts = random.poisson(np.stack([EXPECTED] * 3, 1)) + is_hit * random.integers(9000, 30000, is_hit.shape)
    scan = read_scan(save(path, counts, BEAM))
    mask = scan.mask.numpy()
    assert not (mask & ~is_hit).any() and mask.sum() > 0.97 * is_hit.sum()
    assert mask[1, 0, 30, 50:52].all() and mask[:, 2, 60, 4].all()
    assert said(scan.notes, f"Masked {mask.sum()} of") and said(scan.notes, "hit by zingers")
    assert not scan.warnings and not said(scan.notes, "Normalised")
    assert_parts_agree(path, scan)
    np.testing.assert_array_equal(open_scan(path).read(rows=slice(1, 2)).mask, mask[:, 1:2])


@pytest.mark.parametrize("frames", [2, 7])
def test_zingers_are_left_out_of_flat_and_dark_fields(path, frames):
    random = np.random.default_rng(1)
    flats, darks = random.poisson(BEAM + 100, (5, frames, 96)), random.poisson(100, (5, frames, 96))
    counts = random.poisson(EXPECTED + 100)
    clean = read_scan(save(path, counts, flats, dark=darks))
    flats[[0, 2, 4], [0, 1, 1], [10, 48, 70]] += [5000, 20000, 9000]
    darks[1, 0, 40] += 3000
    scan = read_scan(save(path, counts, flats, dark=darks))
    np.testing.assert_allclose(scan.sinograms, clean.sinograms, atol=0.012)
    assert said(scan.notes, "Left 4 zingers out") and (scan.mask, scan.warnings) == (None, [])


@pytest.mark.parametrize(("left", "channels"), [(0, slice(None)), (0.1, slice(None)), (0.002, slice(3, 4))])
def test_lost_views_are_left_out_and_named(path, left, channels):
    is_lost = np.zeros(TRUTH.shape, bool)
    is_lost[channels, 20:24] = is_lost[channels, 89] = True
    counts = np.random.default_rng(2).poisson(np.where(is_lost, left, 1) * EXPECTED)
    scan = read_scan(save(path, counts, BEAM))
    np.testing.assert_array_equal(scan.mask, is_lost)
    np.testing.assert_allclose(scan.sinograms, np.log(BEAM / counts.clip(1)) * ~is_lost, atol=1e-5)
    assert said(scan.notes, "5 of 90 views (20 to 23, 89)") and not scan.warnings
    assert_parts_agree(path, scan)


def test_a_plate_that_darkens_whole_views_has_lost_none(path):
    plate = 40 * TISSUE[:, None, None] / np.abs(np.cos(TURN)).clip(0.15)[:, None] + TRUTH / 4
    scan = read_scan(save(path, np.random.default_rng(0).poisson(1e6 * np.exp(-plate)), 1e6))
    assert scan.mask is None


@pytest.mark.parametrize("ceiling", [32767, 36000])
def test_saturated_readings_are_masked_and_a_saturated_flat_field_is_named(path, ceiling):
    counts = np.random.default_rng(3).poisson(EXPECTED).clip(0, ceiling)
    for flat, is_unknown in ((BEAM, False), (np.full((5, 96), ceiling), True)):
        scan = read_scan(save(path, counts, flat))
        np.testing.assert_array_equal(scan.mask, counts == ceiling)
        assert f"saturates: up to {(counts == ceiling).mean((1, 2)).max():.0%}" in scan.warnings[0]
        assert ("open beam is then unknown" in scan.warnings[0]) == is_unknown
        assert all(line.startswith("Masked") for line in scan.warnings[1:])


def test_the_air_of_a_simulation_without_noise_is_not_saturated(path):
    scan = read_scan(save(path, (65535 * np.exp(-TRUTH)).round().astype(np.uint16), 65535))
    assert (scan.mask, scan.warnings) == (None, [])


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_faint_part_beside_a_dense_one_is_not_air_with_stripes(path, noise):
    angles, maps = np.arange(40) * np.pi / 40, np.zeros((2, 48, 48), np.float32)
    maps[0, 10:30, 10:20] = maps[1, 20:36, 26:36] = 1
    lengths = adj.Projector(adj.ParallelBeam((48, 48), angles, 48))(maps).numpy()
    sinograms = np.tensordot([[0.02, 0.3], [0.01, 0.2], [0.005, 0.1]], lengths, 1)
    np.savez(path, sinograms=np.random.default_rng(0).normal(sinograms, noise), angles=angles)
    scan = read_scan(path)
    assert scan.warnings == scan.suspects == []
    np.testing.assert_allclose(scan.sinograms, sinograms, atol=1e-3)


def test_single_drifting_pixels_are_masked(path):
    truth = attenuation([(2 * at, 2 * radius, mu / 2) for at, radius, mu in BODY], columns=192)
    drift = np.zeros((5, 1, 192))
    drift[[0, 2, 3, 4], 0, [3, 70, 110, 140]], drift[..., 35] = [0.05, -0.08, 0.07, 0.06], 0.08
    counts = np.random.default_rng(4).poisson(BEAM * np.exp(-truth) * (1 + drift * COURSE))
    scan = read_scan(save(path, counts, BEAM))
    np.testing.assert_array_equal(scan.mask, np.broadcast_to(drift != 0, truth.shape))
    assert said(scan.notes, "810 from drifting pixels") and not scan.warnings
    assert_parts_agree(path, scan)


def test_a_drift_of_all_pixels_is_lessened_and_named(path):
    random, truth = np.random.default_rng(5), attenuation(columns=112)
    gains = 1 + random.normal(0, 0.02, (5, 1, 112)) * COURSE
    scan = read_scan(save(path, random.poisson(BEAM * np.exp(-truth) * gains), BEAM))
    assert (scan.sinograms.numpy() - truth).mean(1).std() < 0.6 * gains.mean(1).std()
    assert len(scan.warnings) == 1 and "rings" in scan.warnings[0]
    assert_parts_agree(path, scan)


def test_ring_suppression_adds_no_agent_to_a_tube_around_the_axis(path):
    truth = attenuation([(0, 30, BONE / 2), (0, 27, TISSUE - BONE / 2), (9, 5, AGENT)])
    scan = read_scan(save(path, np.random.default_rng(6).poisson(1e6 * np.exp(-truth)), 1e6), rings=True)
    added = np.linalg.pinv(np.array([TISSUE, BONE, AGENT]).T) @ (scan.sinograms.numpy() - truth).mean(1)
    assert np.abs(added[2]).max() < 0.03  # Of a rod that is 10 thick.


def test_a_faint_drift_is_left_alone_but_named_beside_a_misfit(path):
    random = np.random.default_rng(7)
    truth = attenuation([(1, 14, 2 * TISSUE), (6j, 4, BONE)], TURN, 48)
    counts = random.poisson(BEAM * np.exp(-truth) * random.normal(1, 0.004, (5, 1, 48)))
    np.testing.assert_allclose(
        read_scan(save(path, counts, BEAM)).sinograms, np.log(BEAM / counts), atol=1e-5
    )
    table = adj.Dictionary(np.array([2 * TISSUE, AGENT]), ["tissue", "agent"])
    with pytest.warns(adj.AdjustWarning):
        result = adj.reconstruct_scan(path, table, 2)
    assert "possible cause" in result.warnings[0] and "rings" in result.warnings[0]


def test_a_valley_that_narrows_for_one_view_is_no_zinger():
    """Where the edges of two organs cross in the mouse. A burst of the same depth elsewhere is one."""
    views = [
        [0.73, 0.72, 0.70, 0.67, 0.64, 0.57, 0.54, 0.55, 0.57, 0.60, 0.62, 0.63, 0.64],
        [0.73, 0.73, 0.71, 0.69, 0.66, 0.63, 0.55, 0.59, 0.62, 0.62, 0.63, 0.64, 0.64],
        [0.73, 0.73, 0.72, 0.70, 0.68, 0.65, 0.63, 0.62, 0.62, 0.63, 0.63, 0.64, 0.64],
    ]
    values = np.pad(np.float32(views), ((0, 0), (20, 20)), "edge")[None, None]
    values[0, 0, 1, 45] -= 0.07
    ones = np.ones((1, 1, 1, 1), np.float32)
    found = ZingerTest(0.5 * ones, ones, reach=4).find(values, 1e6 * ones)
    assert np.argwhere(found[0, 0]).tolist() == [[1, 45]]
