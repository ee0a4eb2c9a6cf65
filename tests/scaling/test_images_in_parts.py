"""Reconstructed bins from the disk, in slabs."""

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.cli.config import compose_config
from adjust_torch.cli.job import run_job
from adjust_torch.solvers.joint.naming import coarse_scan

KEV, CANDIDATES = [25, 32, 35, 45, 70], ["water", "Al", "I", "Ba", "Gd"]


@pytest.fixture
def bins(tmp_path):
    """In HU: a body of water with a rod of aluminium, and iodine in its last slices alone."""
    z, y, x = np.indices((40, 24, 24))
    body, rod = np.hypot(y - 11.5, x - 11.5) < 10, np.hypot(y - 8, x - 8) < 3
    maps = np.stack([body & ~rod, rod, 0.003 * (z > 30) * (np.hypot(y - 15, x - 14) < 4)]).astype("f4")
    spectra = adj.Dictionary.from_materials(CANDIDATES[:3], KEV, attenuation="linear").spectra.numpy()
    values = 1000 * np.tensordot((spectra / spectra[0]).T, maps, 1) - 1000
    values += np.random.default_rng(0).normal(0, 15, values.shape)
    values[1, 20:24, 10:14, 10:14] = np.nan
    np.save(path := tmp_path / "bins.npy", values.astype("f4"))
    return path


def solved(path, **options):
    images = adj.open_images(path, energies=KEV, unit="HU", align=False, geometry={"pixel_size": 0.5})
    return adj.reconstruct_scan(images, CANDIDATES, attenuation="linear", device="cpu", **options)


@pytest.mark.parametrize(
    ("options", "slab", "split"),
    [
        ({"solver": "quick"}, 7, "passes"),
        ({"max_iterations": 10}, 20, "slices"),
        ({"max_iterations": 10}, 7, "passes"),
    ],
)
def test_slabs_match_the_whole(bins, difference, options, slab, split):
    rod = {"Ba": {"slices": [5, 30], "rows": [7, 10], "columns": [7, 10]}}
    whole, result = (solved(bins, slab=one, regions=rod, **options) for one in (None, slab))
    assert result.materials == whole.materials == ["water", "Al", "I"] and result.details["split"] == split
    assert max(map(difference, result.maps, whole.maps)) < 0.01
    assert result.warnings == whole.warnings == []
    assert [note for note in result.details["notes"] if "Masked 64 " in note]
    found, expected = (one.regions["Ba"]["Al"] for one in (result, whole))
    assert (found.mean, found.error) == pytest.approx((expected.mean, expected.error), rel=0.1)


@pytest.mark.filterwarnings("ignore:These bins cannot tell water from body")
def test_a_large_volume_is_named_on_a_coarse_copy_with_a_measured_entry(bins, monkeypatch):
    monkeypatch.setattr(coarse_scan, "_MOST_RAYS", 4000)
    measured = {"body": {"slices": [2, 18], "rows": [12, 18], "columns": [6, 10]}}
    options = {"measured": measured, "solver": "quick"}
    whole, result = (solved(bins, slab=one, **options) for one in (None, 7))
    torch.testing.assert_close(result.dictionary.spectra, whole.dictionary.spectra)
    assert solved(bins, slab=7, solver="quick").materials == ["water", "Al", "I"]


def test_the_command_goes_on_with_what_python_began(bins, tmp_path, capsys, difference):
    def stop(status):
        if len(seen := stop.__dict__.setdefault("seen", [])) == 1:
            raise KeyboardInterrupt
        seen.append(status)

    with pytest.raises(KeyboardInterrupt):
        solved(bins, slab=20, folder=tmp_path / "out", max_iterations=5, callback=stop)
    words = ["data=file", "data.domain=images", f"data.path={bins}", f"data.energies={KEV}", "data.unit=HU"]
    words += [
        "data.align=false",
        "geometry.pixel_size=0.5",
        f"dictionary.materials={CANDIDATES}",
        "device=cpu",
    ]
    words += ["dictionary.attenuation=linear", "n_materials=null", "solver.max_iterations=5", "slab=20"]
    run_job(compose_config(*words, f"output_dir={tmp_path / 'out'}"))
    printed = "".join(capsys.readouterr())
    assert "Resuming" in printed and "Round 1 of 1" in printed
    result = adj.load_result(tmp_path / "out" / "result.h5")
    assert difference(result.maps, solved(bins, max_iterations=5).maps) < 2e-3
