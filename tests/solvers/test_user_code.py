"""Solvers and priors from outside the package."""

import csv
import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import adjust_torch as adj
from adjust_torch import run
from adjust_torch.io.checkpoints import fingerprint
from adjust_torch.priors.user_prior import UserPrior

HERE, NAMES = __name__, ["Se", "Zr"]
ANGLES = np.arange(24) * np.pi / 24
W = adj.Projector(adj.ParallelBeam((12, 14), ANGLES, 20, pixel_size=0.002, detector_spacing=0.002))
T = adj.Dictionary.from_materials(["Fe", *NAMES], np.linspace(10, 22, 8))
TRUTH = torch.zeros(2, 12, 14)
TRUTH[0, 2:6, 3:11], TRUTH[1, 7:10, 4:9] = 0.8, 0.5
SCAN = torch.tensordot(T.spectra[1:].T, W(TRUTH), 1)
SCAN += 1e-3 * torch.randn(SCAN.shape, generator=torch.Generator().manual_seed(0))


def solved(solver, **options):
    return adj.reconstruct(SCAN, W, T, solver=solver, **options)


def scaled(maps, factor=1.0):
    return maps * factor


def convolution(maps):
    return nn.Conv2d(maps, maps, 1)


def test_a_solver_gets_its_materials_and_a_verdict_with_regions():
    def mine(problem, factor):
        assert problem.dictionary.names == NAMES[::-1] and torch.is_grad_enabled()
        problem.sinograms.zero_()
        return (factor * TRUTH.flip(0)).double().numpy()

    result = solved(mine, materials=NAMES[::-1], factor=1, seed=3, regions={"bar": TRUTH[0] > 0})
    assert result.grade == "green" and result.details["given"] and result.maps.dtype == torch.float32
    assert result.regions["bar"]["Se"].mean == pytest.approx(0.8) and result.regions["bar"]["Se"].error > 0
    noise = SCAN - torch.tensordot(T.spectra[1:].T, W(TRUTH), 1)
    assert result.history["residual"] == [pytest.approx(float(noise.norm() / SCAN.norm()), rel=1e-3)]
    with pytest.warns(adj.AdjustWarning):
        assert not solved(mine, materials=NAMES[::-1], factor=0.5).verdict.fits
    for factor in (0.01, 1000):
        with pytest.warns(adj.AdjustWarning, match="next to nothing"):
            assert not solved(mine, materials=NAMES[::-1], factor=factor, photons=1e6).verdict.fits


def test_a_blind_solver_names_its_maps_and_a_result_is_judged_anew(tmp_path):
    right = solved(lambda problem: [torch.zeros(12, 14), *TRUTH])
    assert right.materials == NAMES and right.verdict.fits and "given" not in right.details
    with pytest.warns(adj.AdjustWarning):
        wrong = solved(
            lambda problem: replace(right, maps=TRUTH.flip(0).numpy(), details={"loss": TRUTH.max()})
        )
    adj.save_result(tmp_path / "result.h5", wrong)
    assert not wrong.verdict.fits and wrong.details["loss"] == pytest.approx(0.8)


def test_maps_are_judged_by_the_beam_that_made_the_scan():
    fine = adj.Dictionary.from_materials(NAMES, np.linspace(10, 24, 16))
    response = torch.eye(4).repeat_interleave(4, 1) / 4
    lines = torch.tensordot(fine.spectra.T, W(TRUTH), 1)
    scan = -torch.tensordot(response, (-lines).exp(), 1).log()
    assert adj.reconstruct(
        scan, W, fine.binned(response), solver=lambda problem: TRUTH, photons=1e7
    ).verdict.fits


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        (lambda problem: TRUTH.mT, {}, r"shape \(2, 14, 12\), but maps are \(materials, 12, 14\)"),
        (lambda problem: TRUTH, {}, "each of the 3 entries.*option materials"),
        (lambda problem: TRUTH / 0, {"materials": NAMES}, "336 NaN or infinite"),
        (lambda problem: None, {}, "returned None"),
        (lambda problem: (TRUTH, NAMES), {}, "only the maps"),
        (
            lambda problem: adj.Result(TRUTH, T.spectra, torch.eye(3), NAMES, {}, "", T),
            {},
            "spectra \\(3, 8\\)",
        ),
        (lambda problem: TRUTH, {"step": 1}, "unexpected keyword argument 'step'"),
        ("no_package.module:function", {}, "No module named 'no_package'"),
        (f"{HERE}:scald", {}, "no attribute 'scald'"),
        (f"{HERE}:NAMES", {}, "not a list"),
        ("adjust", {"prior": "no_package:denoise"}, "prior 'no_package:denoise' cannot be imported"),
        ("adjust", {"prior": {"name": f"{HERE}:scaled", "factr": 2}}, "'factr'"),
        ("adjust", {"prior": {"factor": 2}}, "needs a name"),
    ],
)
def test_a_fault_gets_one_line(solver, options, message):
    with pytest.raises(adj.InputError, match=message) as caught:
        solved(solver, **options)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "prior",
    [
        lambda maps: maps.numpy()[:, ::-1].astype(float)[:, ::-1] / 2,
        lambda maps: maps.div_(2),
        {"name": f"{HERE}:scaled", "factor": 0.5},
    ],
)
def test_a_prior_sees_light_tissue_as_part_of_the_bulk(prior):
    modelled = torch.tensor([1.0, 4.0, 2.0]).view(3, 1, 1).repeat(1, 2, 3)
    denoised = UserPrior.of(prior, torch.tensor([[1, 0, 0.5], [0, 1, 0]]), modelled)(modelled)
    # The bulk shows as 1 + 2 / 2. Half of that is what the tissue makes up alone.
    assert denoised[:, 0, 0].tolist() == [0, 2, 2] and modelled[:, 0, 0].tolist() == [1, 4, 2]


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_module_is_evaluated_in_its_own_precision_and_left_as_it_was(dtype):
    norm = nn.BatchNorm2d(2, eps=1e-9).to(dtype)
    module = nn.Sequential(
        nn.Unflatten(0, (1, 2)), norm, nn.Dropout(), nn.Identity().eval(), nn.Flatten(0, 1)
    )
    torch.testing.assert_close(UserPrior.of(module, torch.eye(2), TRUTH)(TRUTH), TRUTH, atol=4e-3, rtol=0)
    assert [one.training for one in module] == [True, True, True, False, True] and not norm.running_mean.any()


def test_a_prior_never_reads_a_value_back_in_a_step():
    maps = TRUTH.to("meta")
    assert UserPrior.of({"name": f"{HERE}:convolution", "maps": 2}, torch.eye(2), maps)(maps).is_meta


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (nn.AvgPool2d(2), r"\(2, 12, 14\), not \(2, 6, 7\)"),
        (convolution(3), r"fails on.*\(2, 12, 14\).*3 channels"),
    ],
)
def test_a_prior_of_the_wrong_shape(prior, message):
    with pytest.raises(adj.InputError, match=message):
        UserPrior.of(prior, torch.eye(2), TRUTH)(TRUTH)


@pytest.mark.filterwarnings("ignore::adjust_torch.AdjustWarning")
def test_a_prior_acts_and_its_nan_spoils_no_snapshot():
    support, calls, snapshots = torch.arange(14) != 5, [], []
    options = {"materials": NAMES, "max_iterations": 10, "tolerance": 0.0}

    def fragile(maps):
        calls.append(None)
        return maps * support * (torch.nan if len(calls) == 7 else 1)

    with pytest.raises(adj.InputError, match="prior 'fragile' returned NaN"):
        solved("adjust", prior=fragile, callback=lambda status: snapshots.append(status.state()), **options)
    (snapshot,) = snapshots
    maps = solved("adjust", prior=fragile, resume=snapshot, **options).maps
    assert not maps[..., 5].any() and maps[0, 3, 8] > 0.5


@pytest.mark.filterwarnings("ignore::adjust_torch.AdjustWarning")
def test_a_prior_acts_in_every_slab(tmp_path):
    volume = SCAN[:, None].repeat(1, 2, 1, 1)
    np.savez(tmp_path / "scan.npz", sinograms=volume, angles=ANGLES, energies=T.energies, pixel_size=0.002)
    options = {"materials": NAMES, "max_iterations": 2, "slab": 1}
    result = adj.reconstruct_scan(tmp_path / "scan.npz", prior=lambda maps: maps.clamp(max=0.25), **options)
    assert result.details["slabs"] == 2
    assert result.maps.amax((2, 3)).flatten().tolist() == pytest.approx([0.25] * 4)


def test_a_checkpoint_tells_priors_apart():
    first, second = convolution(2), convolution(2)
    priors = [first, second, lambda maps: maps + 1, lambda maps: maps + 2, lambda maps: maps * 2]
    assert len({fingerprint(prior=prior)["prior"] for prior in priors}) == 5
    second.load_state_dict(first.state_dict())
    assert fingerprint(prior=first) == fingerprint(prior=second)


def test_a_sweep_from_outside_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("adjust_torch.cli.outputs._write_pictures", lambda *_: None)
    monkeypatch.setattr("adjust_torch.cli.gather._plot", lambda *_: None)
    Path("conf/solver").mkdir(parents=True)
    Path("conf/solver/mine.yaml").write_text("name: own_code:unmix\nmaterials: phantom\nleast: 0.125\n")
    Path("conf/solver/lost.yaml").write_text("name: own_code:unmx\n")
    Path("own_code.py").write_text(
        "def unmix(problem, least):\n"
        "    images = problem.projector.fbp(problem.sinograms)\n"
        "    return (images.movedim(0, -1) @ problem.atoms.pinverse()).movedim(-1, 0).clamp(min=least)\n"
    )
    words = "-m --config-dir conf solver=lost,mine size=16 views=12 phantom.materials=[Se,Zr] output_dir=out"
    monkeypatch.setattr(sys, "argv", ["adjust-run", *words.split(), "detector.channels=12"])
    with pytest.raises(SystemExit, match="no attribute 'unmx'"):
        run.main()
    lost, mine = csv.DictReader(Path("out/sweep.csv").read_text().splitlines())
    assert (
        "cannot be imported" in lost["failure"] and mine["materials"] == "Se, Zr" and float(mine["psnr"]) > 10
    )
    assert json.loads(Path("out/1/summary.json").read_text())["verdict"]
    assert adj.load_result("out/1/result.h5").maps.min() == 0.125
