import itertools
import re
from functools import partial
from types import SimpleNamespace

import pytest
import torch

from adjust_torch import Dictionary, InputError, Projector, measure
from adjust_torch.evaluation.misfit import misfit
from adjust_torch.scaling import parts
from adjust_torch.scaling.budget import Budget, Portions

pytestmark = pytest.mark.filterwarnings("ignore::adjust_torch.errors.AdjustWarning")

NOISY = {"noise": "paper", "photons": 1e5, "gaussian_percent": 10}
COUNTED = {"noise": "poisson", "photons": 2e3}


@pytest.mark.parametrize(
    ("name", "ranks", "scan"),
    [
        ("stack", 2, {}),
        ("stack", 3, NOISY),
        ("stack", 2, {"dead_pixels": True}),
        ("cone", 2, {}),
        ("cone", 1, COUNTED),
        ("fan", 3, NOISY),
        ("fan", 2, COUNTED | {"dead_pixels": True}),
        ("fan", 2, COUNTED | {"wide_bins": True}),
    ],
)
def test_ranks_match_one_process(case, difference, name, ranks, scan):
    problem = case(name, **scan)
    whole = problem.whole(max_iterations=40)
    result, unexplained = problem.in_parts(ranks, max_iterations=40)
    assert (result.materials, result.stop_reason) == (whole.materials, whole.stop_reason)
    assert result.history["iteration"] == whole.history["iteration"]
    assert result.details["tv_weight"] == whole.details["tv_weight"]
    assert difference(result.maps, whole.maps) < 1e-3
    expected = misfit(result, problem.sinograms, Projector(problem.geometry), problem.mask)
    torch.testing.assert_close(unexplained.by_channel, expected.by_channel, rtol=1e-4, atol=0)


def assert_same_verdict(result, whole, difference, close):
    # A number in a message may lie on the border between two roundings.
    own, other = ([re.sub(r"by about [\d.]+", "", one) for one in it.warnings] for it in (result, whole))
    assert result.verdict.cause == whole.verdict.cause and own == other
    if whole.warnings:
        assert result.verdict.shifts == pytest.approx(whole.verdict.shifts, rel=0.03)
    assert result.verdict.spatial_misfit == pytest.approx(whole.verdict.spatial_misfit, rel=0.2, abs=1e-3)
    assert torch.equal(result.region_labels, whole.region_labels)
    assert difference(result.deviations, whole.deviations) < close
    assert difference(result.uncertainty.shortfall, whole.uncertainty.shortfall) < 10 * close
    for material, estimate in whole.regions["rod"].items():
        assert result.regions["rod"][material].mean == pytest.approx(estimate.mean, abs=1e-3)
        assert result.regions["rod"][material].error == pytest.approx(estimate.error, rel=0.1)


def with_rod(problem):
    rod = torch.zeros(problem.geometry.shape, dtype=torch.bool)
    rod[8:30, 4:8, 4:8] = True
    return {"materials": ["V", "Cr", "Mn"], "regions": {"rod": rod}}


@pytest.mark.parametrize(
    ("name", "ranks", "slab", "split", "scan"),
    [
        ("tall cone", 2, 18, "slices", NOISY),
        ("tall cone", 2, 7, "passes", COUNTED | {"scanner": True}),
        ("helix", 1, 12, "passes", COUNTED | {"dead_pixels": True}),
        ("stack", 1, 7, "passes", NOISY | {"wide_bins": True}),
    ],
)
def test_slabs_match_the_whole(case, difference, name, ranks, slab, split, scan):
    problem = case(name, **scan)
    options = with_rod(problem) | {"max_iterations": 15, "tolerance": 0}
    whole = problem.whole(**options)
    result, unexplained = problem.in_parts(ranks, slab=slab, **options)
    # Only overlapping slabs take steps of their own.
    close = 3e-3 if split == "slices" else 3e-4
    assert result.details["split"] == split and difference(result.maps, whole.maps) < close
    assert (result.maps - whole.maps).abs().mean((0, 2, 3)).max() < close / 3  # In no slice is there a seam.
    assert result.history["change"] == pytest.approx(whole.history["change"], rel=30 * close)
    expected = misfit(result, problem.sinograms, Projector(problem.geometry), problem.mask)
    torch.testing.assert_close(unexplained.by_channel, expected.by_channel, rtol=1e-4, atol=0)
    assert_same_verdict(result, whole, difference, 0.01)
    assert not list(problem.folder.glob("passes/step*"))


@pytest.mark.parametrize(
    ("name", "ranks", "scan"),
    [("tall cone", 2, COUNTED | {"scanner": True}), ("helix", 1, NOISY), ("shifted stack", 1, COUNTED)],
)
def test_quick_maps_in_passes_and_tiles_match_the_whole(case, difference, monkeypatch, name, ranks, scan):
    problem = case(name, **scan)
    monkeypatch.setattr(Budget, "portions", lambda *_: Portions(7, 9, 5, 11, tile=1))
    options = with_rod(problem) | {"solver": "quick", "hold": ["scatter"] * ("scanner" in scan)}
    whole, result = problem.whole(**options), problem.in_parts(ranks, **options)[0]
    assert result.details["is_quick"] and difference(result.maps, whole.maps) < 3e-4
    assert_same_verdict(result, whole, difference, 0.01)


def test_quick_maps_of_a_cone_by_voxel_match_the_whole(case, difference, monkeypatch):
    problem = case("tall cone", **COUNTED)
    monkeypatch.setattr(Budget, "portions", lambda *_: Portions(7, 9, 3, 11, tile=1))
    monkeypatch.setattr("adjust_torch.projectors.fbp.Filtering.is_by_voxel", lambda *_: True)
    options = with_rod(problem) | {"solver": "quick"}
    whole, result = problem.whole(**options), problem.in_parts(**options)[0]
    assert difference(result.maps, whole.maps) < 3e-4
    assert_same_verdict(result, whole, difference, 0.01)


@pytest.mark.parametrize(("name", "close"), [("stack", 3e-4), ("cone", 0.05)])
def test_quick_maps_make_up_for_the_views_that_a_channel_lacks(case, difference, name, close):
    problem, options = case(name, **COUNTED), {"solver": "quick", "materials": ["V", "Cr", "Mn"]}
    problem.mask = torch.zeros_like(problem.sinograms, dtype=torch.bool)
    problem.mask[:5, :, ::2] = problem.mask[5:, :, 1::2] = True
    problem.sinograms[problem.mask] = 0
    assert difference(problem.in_parts(slab=4, **options)[0].maps, problem.whole(**options).maps) < close


@pytest.mark.parametrize("slab", [20, 7])
def test_a_prior_of_the_user_and_light_tissue_in_slabs(case, difference, slab):
    problem = case("mouse", photons=1e5, noise="poisson")
    options = {"materials": ["water", "bone", "I"], "max_iterations": 6, "prior": lambda maps: 0.97 * maps}
    whole, result = problem.whole(**options), problem.in_parts(slab=slab, **options)[0]
    assert difference(result.maps, whole.maps) < 1e-3 and difference(result.tissue, whole.tissue) < 1e-2
    assert difference(whole.maps, problem.whole(**options | {"prior": None}).maps) > 5e-3
    box = {"box": torch.ones(problem.geometry.shape, dtype=torch.bool)}
    found, expected = (measure(one, box)["box"]["I"] for one in (result, whole))
    assert (found.mean, found.error) == pytest.approx((expected.mean, expected.error), rel=0.05)


def test_a_wrong_axis_is_told_from_other_misfits_in_thin_slabs(case):
    problem = case("tall cone", **COUNTED)
    problem.sinograms = problem.sinograms.roll(2, -1)
    options = {"solver": "quick", "materials": ["V", "Cr", "Mn"]}
    assert (
        problem.in_parts(slab=6, **options)[0].verdict.cause
        == problem.whole(**options).verdict.cause
        == "geometry"
    )


def test_passes_go_on_from_any_moment_and_start_anew_if_damaged(case, difference):
    problem, asked = case("tall cone"), itertools.count(1)
    options = {"max_iterations": 3, "materials": ["V", "Cr", "Mn"]}
    stops = {"is_interrupted": lambda: next(asked) % 29 == 0}
    for attempt, slab in enumerate(itertools.cycle([9, 7])):
        try:
            result, _ = problem.in_parts(slab=slab, supervision=stops, **options)
            break
        except KeyboardInterrupt:
            assert attempt < 12
    assert attempt > 3 and difference(result.maps, problem.whole(**options).maps) < 3e-4
    with next(problem.folder.glob("passes/start/*/*.npy")).open("r+b") as file:
        file.seek(-4, 2)
        file.write(b"torn")
    lines = []
    problem.in_parts(slab=18, supervision={"say": lines.append}, **options)
    assert not any("Resuming" in line for line in lines)


def test_a_disk_without_room_for_the_state_is_named_before_the_descent(case, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=1000))
    with pytest.raises(InputError, match="Make room and repeat"):
        case("stack").in_parts(slab=7, materials=["V", "Cr", "Mn"])


def test_parts_lift_the_bound_as_one_piece_does(case, difference):
    problem = case("stack")
    problem.sinograms *= 1.5
    whole, result = problem.whole(max_iterations=40), problem.in_parts(2, max_iterations=40)[0]
    assert result.details["sum_bound"] is None and result.maps.sum(0).max() > 1.4
    assert difference(result.maps, whole.maps) < 1e-3


def test_slabs_leave_no_seam_but_would_without_their_halo(case, monkeypatch, tmp_path):
    problem = case("stack", **NOISY)
    options = {"max_iterations": 30, "tolerance": 0, "tv_weight": 1.4}
    whole = problem.whole(**options).maps
    result, _ = problem.in_parts(slab=14, **options)
    assert result.details["slabs"] == 3
    assert (result.maps - whole).abs().max() < 2e-3
    monkeypatch.setattr(parts, "slab", partial(parts.slab, halo=0))
    problem.folder = tmp_path / "bare"
    assert (problem.in_parts(slab=14, **options)[0].maps - whole).abs().max() > 0.02


def test_a_rank_reads_only_its_share_and_never_much_at_once(case):
    problem = case("stack")
    problem.in_parts(2, max_iterations=1)
    assert max(rows.stop for rank, rows, _ in problem.reads if rank == 0) == 20 + parts.HALO
    lines = [(rows.stop - rows.start) * (views.stop - views.start) for _, rows, views in problem.reads]
    assert max(lines) <= problem.sinograms[0, ..., 0].numel() / 5


def test_traffic_is_one_set_of_maps_for_views_and_next_to_nothing_for_slices(case, tmp_path):
    cone, stack = case("cone"), case("stack")
    stack.folder = tmp_path / "stack"
    result, _ = cone.in_parts(2, max_iterations=10)
    assert result.details["bytes_per_iteration"] == pytest.approx(result.maps.nbytes, rel=0.02)
    assert 0 < stack.in_parts(2, max_iterations=10)[0].details["bytes_per_iteration"] < 10


def test_an_interrupted_job_keeps_its_slabs_and_goes_on_in_other_ones(case, difference):
    problem, seen = case("stack"), []
    options = {"max_iterations": 15, "tolerance": 0}
    stop_in_second_slab = {"callback": seen.append, "is_interrupted": lambda: len(seen) == 4}
    with pytest.raises(KeyboardInterrupt, match="Saved iteration 10"):
        problem.in_parts(slab=14, supervision=stop_in_second_slab, **options)
    assert [path.name for path in problem.folder.glob("done*")] == ["done_13_26.h5"]

    with pytest.raises(InputError, match="differs in its solver"):
        problem.in_parts(slab=14, max_iterations=20)
    problem.sinograms[3, 1, 1, 1] += 1
    with pytest.raises(InputError, match="differs in its sinograms"):
        problem.in_parts(slab=14, **options)

    problem = case("stack")
    problem.sinograms = problem.sinograms.flip(2).contiguous()
    with pytest.raises(InputError, match="differs in its sinograms"):
        problem.in_parts(slab=14, **options)
    problem = case("stack")
    problem.photons = torch.full((10,), 1e3)
    with pytest.raises(InputError, match="differs in its photons"):
        problem.in_parts(slab=14, **options)

    problem, lines = case("stack"), []
    result, _ = problem.in_parts(2, slab=7, supervision={"say": lines.append}, **options)
    assert "Resuming" in lines[0] and not any(" 13 to" in line for line in lines)
    assert difference(result.maps, problem.whole(**options).maps) < 1e-3


def test_slabs_of_a_cone_resume_on_other_ranks(case, difference):
    problem, seen = case("tall cone"), []
    options = {"max_iterations": 15, "tolerance": 0, "materials": ["V", "Cr", "Mn"]}
    stop_in_second_slab = {"callback": seen.append, "is_interrupted": lambda: len(seen) == 4}
    with pytest.raises(KeyboardInterrupt):
        problem.in_parts(slab=12, supervision=stop_in_second_slab, **options)
    result, _ = problem.in_parts(2, slab=12, **options)
    assert result.details["slabs"] == 3 and difference(result.maps, problem.whole(**options).maps) < 3e-3


def test_overwrite_starts_afresh_over_another_job(case):
    problem = case("fan")
    problem.in_parts(max_iterations=5)
    result, _ = problem.in_parts(supervision={"overwrite": True}, max_iterations=10, tolerance=0)
    assert result.history["iteration"] == [5, 10]


def test_maps_that_miss_the_data_are_doubted(case):
    problem = case("fan")
    problem.sinograms *= 5  # Denser than any mixture of the entries.
    result, _ = problem.in_parts(tolerance=0.01, sum_bound=1)
    assert result.verdict.cause == problem.whole(tolerance=0.01, sum_bound=1).verdict.cause is not None
    assert not any(one.certain for one in result.confidence)


def test_surplus_maps_stay_empty(case):
    problem = case("cone")
    energies = problem.dictionary.energies
    problem.dictionary = Dictionary.from_materials("V..Ni", energies).scaled([0.1] * len(energies))
    result, unexplained = problem.in_parts(n_materials=4, max_iterations=5)
    assert result.materials[-1] == "(empty)" and result.maps.shape == (4, 8, 12, 12)
    assert not result.maps[-1].any() and unexplained.relative < 0.3


def test_more_ranks_than_views_are_refused(case):
    problem = case("fan")
    problem.geometry = problem.geometry.subset([0])
    with pytest.raises(InputError, match="2 ranks cannot share 1 views"):
        problem.in_parts(2)
