import numpy as np
import pytest

import adjust_torch as adj
from adjust_torch.errors import InputError
from adjust_torch.geometry.detector import centre_column
from adjust_torch.io.scan import read_scan
from adjust_torch.phantoms import make_phantom
from adjust_torch.preprocessing.opposite_rays import find_alignment

DETECTORS = 96
FAN = {"source_origin": 150, "source_detector": 300, "detector_spacing": 2}


def write(folder, arc, views, centre, is_fan, seed=0, sense=1):
    """Noisy chords through random discs, along rays built from the source's and each pixel's position."""
    random = np.random.default_rng(seed)
    degrees = 30 + np.arange(views) * arc / views
    turn = np.exp(1j * np.deg2rad(sense * degrees))[:, None]
    columns = np.arange(DETECTORS) - centre
    start, end = (
        (-150j * turn, (2 * columns + 150j) * turn) if is_fan else (columns * turn, (columns + 1j) * turn)
    )
    discs = [(2 + 1j, 36)] + [(complex(*random.uniform(-20, 20, 2)), random.uniform(3, 7)) for _ in range(8)]
    direction = (end - start) / abs(end - start)
    chords = sum(
        np.sqrt((radius**2 - ((place - start) / direction).imag ** 2).clip(0)) for place, radius in discs
    )
    np.savez(folder / "scan.npz", sinograms=random.normal(chords / 30, 0.005)[None], angles=degrees)
    return folder / "scan.npz"


@pytest.mark.parametrize("is_fan", [False, True])
@pytest.mark.parametrize(("arc", "views"), [(180, 120), (230, 115), (360, 91)])
@pytest.mark.parametrize("centre", [41.3, 47.5, 52.75])
def test_the_centre_is_found_and_a_centred_scan_is_left_alone(tmp_path, is_fan, arc, views, centre):
    scan = read_scan(write(tmp_path, arc, views, centre, is_fan, seed=views), geometry=FAN if is_fan else {})
    assert centre_column(scan.geometry) == pytest.approx(centre, abs=0 if centre == 47.5 else 0.2)
    assert not scan.warnings


@pytest.mark.parametrize(("arc", "views"), [(180, 120), (360, 120)])
def test_a_reversed_fan_is_reported_and_can_be_corrected(tmp_path, arc, views):
    path = write(tmp_path, arc, views, 44.0, is_fan=True, sense=-1)
    assert "looks reversed" in read_scan(path, geometry=FAN).warnings[0]
    corrected = read_scan(path, geometry=FAN, reverse=True)
    assert not corrected.warnings
    assert centre_column(corrected.geometry) == pytest.approx(44, abs=0.2)


def test_no_row_of_a_narrow_cone_looks_reversed():
    angles, source = np.arange(60) * np.pi / 30, 1500
    cone = adj.ConeBeam((192, 48, 48), angles, (192, 48), source_origin=source, origin_detector=0)
    column = make_phantom("shepp_logan_3d").area_fractions((48, 48, 48)).sum(0).repeat(4, 1, 1)
    found = [find_alignment(row, angles, source) for row in adj.Projector(cone)(column[None])[0, ::3].numpy()]
    assert sum(map(bool, found)) > 30 and not any(one.looks_reversed for one in found if one)


def test_a_stated_centre_is_kept_but_checked(tmp_path):
    scan = read_scan(write(tmp_path, 360, 90, 44.0, is_fan=False), geometry={"centre": 47})
    assert centre_column(scan.geometry) == 47
    assert "geometry.centre=auto" in scan.warnings[0]


@pytest.mark.parametrize(("arc", "views"), [(120, 80), (180, 20)])
def test_a_scan_without_opposite_rays_is_not_guessed_at(tmp_path, arc, views):
    path = write(tmp_path, arc, views, 44.0, is_fan=False)
    scan = read_scan(path)
    assert centre_column(scan.geometry) == 47.5
    assert any("cannot confirm" in note for note in scan.notes)
    with pytest.raises(InputError, match="Cannot find the centre"):
        read_scan(path, geometry={"centre": "auto"})
