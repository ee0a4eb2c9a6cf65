"""Pins in a soft object, on the finer grid and the foreign sensor of `test_specimens`."""

import numpy as np
import pytest
import torch

from adjust_torch.measurements.measurements import bridged
from adjust_torch.solvers.joint.naming.metal import Metal
from experiments.scanner.sources import exact_scanner, schlomka_detector
from tests.solvers.joint.test_specimens import BODY, MUSCLE, SIDE, coarse, disc, scanned

PIN = disc(0.35, 0.25, 0.07)


def with_a_pin(metal, density):
    maps = {"H2O": BODY & ~PIN, metal: density * PIN, "I": 0.008 * MUSCLE}
    detector = schlomka_detector([25, 34, 45, 58, 72, 120], offset=0, detectors=SIDE)
    return maps, scanned(maps, 34, [MUSCLE], detector)[0], exact_scanner(detector)


@pytest.mark.parametrize(
    ("metal", "density"), [("Ti", 4.5), ("Fe", 7.874), ("Cu", 8.96), ("W", 2.0), ("Au", 6.0)]
)
def test_a_pin_stays_in_its_own_map(metal, density):
    maps, scan, scanner = with_a_pin(metal, density)
    result = scan.solve(scanner.dictionary(list(maps)), materials=list(maps))
    water, own, iodine = result.maps.numpy()
    assert iodine.max() < 0.012 and iodine.sum() == pytest.approx(coarse(maps["I"]).sum(), rel=0.1)
    assert own.sum() == pytest.approx(coarse(maps[metal]).sum(), rel=0.12)
    assert np.abs(water - 1)[coarse(disc(0, 0, 0.75) & ~disc(0.35, 0.25, 0.2)) == 1].mean() < 0.03
    assert result.grade != "red"


@pytest.mark.parametrize(("metal", "density"), [("Ti", 4.5), ("Cu", 8.96)])
def test_a_pin_neither_hides_an_agent_nor_invents_one(metal, density):
    _, scan, scanner = with_a_pin(metal, density)
    metals = {"Ti", "Fe", "Cu"}
    result = scan.solve(scanner.dictionary(["H2O", *sorted(metals), "Sn", "I", "Ce", "Gd", "W"]))
    assert set(result.materials) - metals == {"H2O", "I"}
    (name,) = metals & set(result.materials)
    assert metal in {name, *result.confidence[result.materials.index(name)].group}


def test_reading_around_metal_is_reading_the_bridged_rays():
    generator = torch.Generator().manual_seed(0)
    rays, *readouts = torch.randn(4, 6, 20, generator=generator, dtype=torch.float64)
    behind, readouts = torch.rand(6, 20, generator=generator) < 0.4, torch.stack(readouts)
    around = Metal(behind, behind, rays).around(readouts)
    assert not around[:, behind].any()
    expected = (readouts * bridged(rays, behind)).sum((1, 2))
    torch.testing.assert_close((around * rays).sum((1, 2)), expected, atol=1e-5, rtol=0)
