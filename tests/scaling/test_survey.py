import random

import numpy as np
import pytest
import torch

from adjust_torch import Dictionary, ParallelBeam, Projector, reconstruct
from adjust_torch.measurements.measurements import Measurements
from adjust_torch.problem import checked_problem
from adjust_torch.scaling import survey as surveying
from adjust_torch.scaling.parts import share_of_views, slabs
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.scaling.source import RayBlock, Source
from adjust_torch.solvers.joint.naming import coarse_scan


def surveyed(source, dictionary):
    whole = share_of_views(source.geometry, 0, 1)
    return surveying.survey(source, whole, Ranks(torch.device("cpu")), dictionary, None, "auto")


def source_of(geometry, sinograms):
    def read(rows, views):
        return RayBlock(sinograms[:, rows, views], None, None)

    return Source(geometry, len(sinograms), read, block_values=len(sinograms) * 500)


def test_a_material_in_the_last_slice_alone_survives_the_averaging(monkeypatch):
    monkeypatch.setattr(coarse_scan, "_MOST_RAYS", 4000)
    geometry = ParallelBeam((50, 24, 24), np.linspace(0, np.pi, 20, endpoint=False), (50, 32))
    dictionary = Dictionary.from_materials("As..Zr", np.linspace(8, 25, 30))
    maps = torch.zeros(2, *geometry.shape)
    maps[0, :40, 6:18, 6:18], maps[1, -1, 9:15, 9:15] = 1, 1
    clean = torch.tensordot(dictionary.select(["Se", "Sr"]).spectra.T, Projector(geometry)(maps), 1)
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    coarse = surveyed(source_of(geometry, clean + noise), dictionary).coarse
    assert coarse.sinograms[0].numel() <= 4000
    named = reconstruct(
        coarse.sinograms, coarse.projector, dictionary, solver="quick", photons=coarse.photons
    )
    assert named.materials == ["Se", "Sr"]


def test_the_coarse_geometry_sees_the_object_where_the_scan_does(monkeypatch):
    monkeypatch.setattr(coarse_scan, "_MOST_RAYS", 3000)
    geometry = ParallelBeam((41, 41, 41), np.linspace(0, np.pi, 30), (41, 47), detector_offset=1.5)

    def blob(geometry):
        z, y, x = (
            (torch.arange(side) - (side - 1) / 2) * size
            for side, size in zip(geometry.shape, geometry.pixel_sizes, strict=True)
        )
        squares = (z[:, None, None] - 2) ** 2 + (y[:, None] + 3) ** 2 + (x - 4) ** 2
        return Projector(geometry)(0.05 * (-squares / 70).exp()[None])

    coarse = surveyed(source_of(geometry, blob(geometry)), Dictionary([[1.0]], ["one"])).coarse
    expected = blob(coarse.projector.geometry)
    assert coarse.sinograms.shape[1] < 20 and coarse.sinograms.shape[3] < 20
    assert (coarse.sinograms - expected).norm() < 0.05 * expected.norm()


@pytest.mark.parametrize("noise", [{}, {"noise": "poisson", "photons": 1e3}])
def test_the_noise_is_judged_as_in_one_piece(case, monkeypatch, noise):
    monkeypatch.setattr("adjust_torch.measurements.measurements._SAMPLE_RAYS", 3000)
    monkeypatch.setattr(coarse_scan, "_MOST_RAYS", 2000)
    scan = case("stack", dead_pixels=True, **noise)
    found = surveyed(scan.source(), scan.dictionary)
    arguments = (Projector(scan.geometry), scan.dictionary, 3, scan.photons, scan.mask)
    whole = Measurements(checked_problem(scan.sinograms, *arguments))
    assert found.sample.sinograms.numel() < scan.sinograms.numel() / 4
    assert found.masked == scan.mask.sum()
    for name in ("variance", "peak", "unusable_share", "unevenness"):
        torch.testing.assert_close(getattr(found.sample, name), getattr(whole, name))


def test_slabs_cover_what_is_left_once_and_give_every_rank_work():
    generator = random.Random(0)
    for _ in range(200):
        count, thickest, ranks = generator.randint(4, 60), generator.randint(1, 30), generator.randint(1, 4)
        geometry = ParallelBeam((count, 2, 2), [0.0], (count, 2))
        assert len(slabs(geometry, range(count), thickest, ranks)) >= ranks
        left = [row for row in range(count) if generator.random() < 0.8]
        parts = slabs(geometry, left, thickest, ranks)
        assert [row for part in parts for row in part.core] == left
        assert all(len(part.core) <= thickest and part.slices[part.inner] == part.core for part in parts)
