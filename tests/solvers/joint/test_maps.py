from dataclasses import replace

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.evaluation.metrics import score
from adjust_torch.phantoms import make_phantom
from adjust_torch.physics import source_spectrum
from adjust_torch.physics.detector import counting_response
from adjust_torch.simulation import simulate
from benchmarks.volume import Volume


@pytest.mark.parametrize("name", ["disks", "shepp_logan"])
def test_reaches_the_ceiling_of_the_grid_and_stops_by_itself(scan, name):
    phantom = make_phantom(name)
    made = scan(
        phantom, adj.Dictionary.from_materials("23..64", np.linspace(5, 35, 100)), 96, 60, photons=5e6
    )
    result, truth = made.solve(), torch.stack(list(made.truth.values()))
    assert result.materials == list(made.truth) and result.stop_reason == "converged"
    assert made.psnr(result) > score(phantom.area_fractions((96, 96)), truth).psnr - 1
    assert result.maps.min() >= 0 and result.maps.sum(0).max() <= 1 + 1e-5


def test_sinograms_from_astra_and_the_authors_table(reference_data):
    astra = pytest.importorskip("astra")
    table = np.loadtxt(reference_data / "adjust_authors/dictionary_42x100_5-35keV.csv", delimiter=",")
    phantom, angles = make_phantom("disks"), np.linspace(0, np.pi, 60, endpoint=False)
    volume = astra.create_vol_geom(128, 128, -32, 32, -32, 32)
    identifier = astra.create_projector("strip", astra.create_proj_geom("parallel", 1, 64, angles), volume)
    lengths = [
        astra.projector.direct_FP(identifier, image, out=np.zeros((60, 64), "f"))
        for image in phantom.rasterise((128, 128)).numpy()
    ]
    astra.projector.delete(identifier)
    sinograms = np.einsum("mc,mvd->cvd", table[10:18], lengths)
    dictionary = adj.Dictionary(table, [f"Z{number}" for number in range(23, 65)])
    result = adj.reconstruct(sinograms, adj.Projector(adj.ParallelBeam((64, 64), angles, 64)), dictionary, 8)
    assert result.materials == [f"Z{number}" for number in range(33, 41)]
    assert result.maps.dtype == torch.float64
    assert score(result.maps.float(), phantom.rasterise((64, 64))).psnr > 31


@pytest.mark.parametrize(
    "geometry",
    [
        adj.FanBeam(
            (40, 48), np.arange(60) * np.pi / 30, 64, 90, 60, detector_spacing=1.5, detector_offset=1.2
        ),
        adj.ParallelBeam((10, 32, 36), np.arange(30) * np.pi / 30, (10, 44)),
        adj.ConeBeam((10, 32, 36), np.arange(40) * np.pi / 20, (14, 44), 120, 60, detector_spacing=1.5),
    ],
    ids=["fan", "parallel3d", "cone"],
)
def test_other_geometries(elements, geometry):
    phantom = make_phantom("random", seed=3, n_materials=3, dimensions=geometry.ndim)
    made = simulate(phantom, geometry, elements, noise="paper", photons=1e6)
    result = adj.reconstruct(made.sinograms, adj.Projector(geometry), elements)
    assert result.materials == made.materials
    assert (
        score(result.maps, made.truth).psnr
        > score(phantom.area_fractions(geometry.shape), made.truth).psnr - 1.5
    )


def test_the_chosen_prior_beats_none_and_a_heavy_one(scan, elements, three_discs):
    made = scan(three_discs, elements, photons=100)
    chosen = made.psnr(made.solve(3))
    assert chosen > made.psnr(made.solve(3, tv_weight=0)) + 1
    assert chosen > made.psnr(made.solve(3, tv_weight=300)) + 1


def test_masked_measurements_do_not_matter(scan, elements, three_discs):
    clean = scan(three_discs, elements)
    mask = torch.rand(clean.sinograms.shape, generator=torch.Generator().manual_seed(0)) < 0.03
    mask[:, :, 20] = mask[7] = mask[:, 5] = True
    result = replace(clean, sinograms=clean.sinograms.masked_fill(mask, torch.nan)).solve(mask=mask)
    assert result.materials == ["Cu", "Se", "Mo"]
    assert clean.psnr(result) > clean.psnr(clean.solve()) - 0.5


@pytest.mark.parametrize("photons", [1e4, None])
def test_channels_that_no_photon_crosses(scan, elements, three_discs, photons):
    pixel = 6 * scan(three_discs, elements).projector.geometry.pixel_size
    made = scan(three_discs, elements, pixel=pixel)
    result = made.solve(photons=photons)
    assert result.materials == ["Cu", "Se", "Mo"] and made.psnr(result) > 26


def test_the_bound_on_the_sum_can_be_moved_or_lifted(scan, elements, three_discs):
    made = scan(three_discs, elements, photons=1e6)
    made.sinograms *= 1.4
    assert made.solve(3, sum_bound=1.2).maps.sum(0).max() == pytest.approx(1.2)
    assert made.solve(3, sum_bound=None).maps[2, 14:21, 28:36].mean() == pytest.approx(1.4, rel=0.01)


def test_the_default_bound_gives_way_to_a_denser_object_and_says_so(scan, elements, three_discs):
    made = scan(three_discs, elements, photons=1e6)
    made.sinograms *= 1.4
    result = made.solve()
    assert result.maps[2, 14:21, 28:36].mean() == pytest.approx(1.4, rel=0.01)
    assert result.details["sum_bound"] is None and "bound was lifted" in result.warnings[-1]
    assert not any(confidence.certain for confidence in result.confidence)
    assert made.solve(sum_bound=1).maps.sum(0).max() == pytest.approx(1)


@pytest.mark.parametrize(
    ("phantom", "setting"),
    [
        ("disks", {"views": 6}),
        ("disks", {"photons": 100}),
        ("shepp_logan", {}),
        ("shepp_logan", {"views": 8}),
    ],
)
def test_streaks_noise_and_a_cut_off_object_do_not_lift_the_bound(scan, elements, phantom, setting):
    phantom = make_phantom(phantom)
    result = scan(phantom, elements, 128, **setting).name(materials=phantom.materials)
    assert result.details["sum_bound"] == 1


@pytest.fixture(scope="module")
def cylinder(scan):
    energies = np.arange(15.5, 120)
    response = counting_response(
        energies, [20, 33, 45, 60, 80, 120], source_spectrum(energies, "W", 120, {"Al": 2})
    )
    names = ["water", "bone", "iodine", "Gd", "Au"]
    dictionary = adj.Dictionary.from_materials(names, energies, attenuation="linear").binned(response)
    return scan(make_phantom("water_cylinder"), dictionary, photons=1e6, pixel=2.0)


def test_the_polychromatic_term_removes_cupping(cylinder):
    def errors(result):
        water, _, iodine = result.maps
        cupping = water[28:36, 30:34].mean() / water[6:11, 30:34].mean() - 1
        return abs(cupping), abs(iodine[30:34, 44:48].mean() / cylinder.truth["iodine"].max() - 1)

    # The bound would hold the water at 1, and so hide any cupping.
    result = cylinder.solve(photons=1e6, sum_bound=None)
    assert result.materials == ["water", "bone", "iodine"] and result.details["data_term"] == "polychromatic"
    cupping, iodine = errors(result)
    # Noise alone moves the two patches of water by 0.3% each, and the iodine's by 0.4%.
    assert cupping < 0.01 and iodine < 0.01 and result.verdict.fits
    linear = cylinder.solve(photons=1e6, materials=result.materials, data_term="linear", sum_bound=None)
    assert errors(linear)[1] > 0.03 and linear.verdict.cause == "scanner"


def test_resuming_gives_the_same_result(scan, elements, three_discs, cylinder):
    for made in (scan(three_discs, elements, photons=300), cylinder):
        snapshots, options = [], {"materials": list(made.truth), "max_iterations": 25, "tolerance": 0}
        whole = made.solve(**options, callback=lambda status, kept=snapshots: kept.append(status.state()))
        resumed = made.solve(**options, resume=snapshots[2])
        assert torch.equal(resumed.maps, whole.maps) and resumed.history == whole.history


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda y: {"sinograms": y.transpose(1, 2)}, r"\(channels, views, detectors\)"),
        (lambda y: {"sinograms": y[:5]}, "5 channels but the dictionary has 48"),
        (lambda y: {"sinograms": y / 0}, "NaN or infinite"),
        (lambda y: {"sinograms": y * 0}, "no positive value"),
        (lambda y: {"n_materials": 43}, "more than the 42 entries"),
        (lambda y: {"solver": "adjsut"}, "Did you mean 'adjust'"),
        (lambda y: {"tv_wieght": 1}, "Did you mean 'tv_weight'"),
        (lambda y: {"tv_weight": -1}, "tv_weight must be"),
        (lambda y: {"materials": ["Kryptonite"]}, "is not in"),
        (lambda y: {"data_term": "polychromatic"}, r"binned\(response\)"),
        (lambda y: {"mask": y.isfinite()}, "every measurement"),
        (lambda y: {"photons": [1, 2]}, "one value per channel"),
    ],
)
def test_bad_input_names_its_cause(scan, elements, three_discs, change, cause):
    made = scan(three_discs, elements, 16, 8)
    arguments = {"sinograms": made.sinograms, "projector": made.projector, "dictionary": elements}
    with pytest.raises(adj.InputError, match=cause):
        adj.reconstruct(**arguments | change(made.sinograms))


def test_maps_that_cannot_explain_the_data_are_not_trusted(scan, elements, three_discs):
    made = scan(three_discs, elements, photons=1e6)
    made.sinograms *= 10
    result = made.solve(3, sum_bound=1)
    assert "unexplained" in result.warnings[-1] and "sum_bound" in result.warnings[-1]
    assert not any(confidence.certain for confidence in result.confidence)


def test_a_material_that_the_dictionary_lacks_does_not_spoil_other_regions(scan):
    names = ["water", "I@0.03", "Gd@0.03"]
    table = adj.Dictionary.from_materials([*names, "bone"], np.linspace(24, 64, 8), attenuation="linear")
    vials = [(-0.5, y, 0.2, {"water": 1, agent: 1}) for y, agent in zip((-0.4, 0.4), names[1:], strict=True)]
    made = scan([*vials, (0.4, 0, 0.4, {"bone": 1})], table, photons=1e7)
    result = made.solve(materials=names, sum_bound=None)
    for name, found in zip(names[1:], result.maps[1:], strict=True):
        assert found.sum() / made.truth[name].sum() == pytest.approx(1, abs=0.1)


def test_the_measured_vials_hold_what_their_table_says(reference_data):
    from scipy.optimize import nnls

    from experiments.vials import load, unmixed, vial_masks

    images, table = load(reference_data / "vials_photon_counting")
    with pytest.warns(adj.AdjustWarning):  # The table lacks the bone that is also in the slice.
        result = unmixed(images, table, coarseness=6)
    # The table misses the vials' spectra, so the answer depends on how the bins are weighted: by 10% for
    # iodine. Ours must lie between equal weights and those of the noise, but for 3% of the prior's bias.
    for name, mask in vial_masks(images.shape[-1]).items():
        values = images[:, mask].numpy()
        references = [
            nnls(table.spectra.T.numpy() * weights[:, None], values.mean(1) * weights)[0][table.index(name)]
            for weights in (np.ones(len(values)), 1 / values.std(1))
        ]
        assert 0.97 * min(references) < result.regions[name][name].mean < 1.03 * max(references)


def test_a_noisy_volume_stops_once_more_steps_would_not_lower_its_error():
    volume = Volume(6, 64, 64)
    errors = []
    for options in ({}, {"tolerance": 0.0, "max_iterations": 60}):
        volume.solve("adjust", **options)
        result = volume.results["adjust"]
        errors.append(volume.mouse.iodine_error(result.maps, result.materials))
        assert options or result.history["iteration"][-1] <= 25
    assert errors[0] < 1.03 * errors[1]
