"""The Triton kernels without a GPU: run in the interpreter, and compiled."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import adjust_torch as adj
from adjust_torch.diagnostics.kernels import GEOMETRIES, TOLERANCE, checks
from adjust_torch.projectors import triton_backend
from adjust_torch.projectors.triton_table import Kind

triton = pytest.importorskip("triton")

# The constraints have tests of their own.
NAMES = [name for name in checks() if not name.startswith("constraint")]
# Triton chooses its interpreter when it is imported, so that takes a process of its own.
INTERPRET = """
import json, sys, torch, adjust_torch as adj
from adjust_torch.devices import kernels
from adjust_torch.diagnostics.kernels import CPU, checks, uniform
from adjust_torch.priors import total_variation
from adjust_torch.projectors import triton_backend
from adjust_torch.solvers.joint.maps import iteration_triton

found = {name: checks()[name](CPU) for name in sys.argv[1:]}
found["self-check"] = triton_backend.disagreement(CPU, triton_backend.Kind.FLAT, True, False)
iteration_triton._FILTERED_AT_ONCE = 0
found["map by map"] = checks()["step"](CPU)

# Maps that are zero but for rounding sit on the kink of the prior's gradient.
maps, flux = torch.zeros(2, 6, 7), 1e-9 * total_variation.gradient(uniform(2, 6, 7), 2)
total_variation._gradient_on_cuda(uniform(2, 6, 7), flux, maps, flux, maps + 1e-9, 6)
found["kinks"] = kernels._is_sound["the gradient of total variation in 2D", CPU]

# Several programs each way, several packs of maps, and a source so near that some voxels lie behind it.
kernels.INTERPRETED_BLOCK, triton_backend.INTERPRETED_SIDE = 128, 4
flat = [[3.6, -1, -2, 6, 1.1, 0.9], [1, 9, 0, -4, -0.5, 0]]
upright, oblique = ([[3.6, -1, 0, -2, 6, 0, 1.1, 0.9, 0, 0, lean, -0.3]] for lean in (0, 0.1))
for maps, near in (
    (7, adj.VectorGeometry((7, 6), flat, 19, beam="fan")),
    (3, adj.VectorGeometry((11, 4, 6), upright, (4, 19), beam="cone", pixel_size=(0.3, 1, 1))),
    (1, adj.VectorGeometry((3, 4, 6), oblique, (4, 19), beam="cone")),
):
    W, reference = adj.Projector(near, "triton"), adj.Projector(near)
    x, y = (uniform(maps, *shape).double() - 0.5 for shape in (W.domain_shape, W.range_shape))
    sinograms, kind = W(x), triton_backend.Kind.of(near).name
    found[kind] = float((sinograms - reference(x)).norm() / reference(x).norm())
    found[f"{kind} adjoint"] = abs(float((sinograms * y).sum() - (x * W.T(y)).sum()))
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def interpreted(triton_interpreter):
    environment, root = triton_interpreter, Path(__file__).parents[2]
    return json.loads(
        subprocess.check_output([sys.executable, "-c", INTERPRET, *NAMES], env=environment, cwd=root)
    )


@pytest.mark.parametrize("name", [*NAMES, "map by map"])
def test_kernels_equal_the_cpu(interpreted, name):
    assert interpreted[name] < TOLERANCE


@pytest.mark.parametrize("kind", [kind.name for kind in Kind])
def test_the_adjoint_is_exact_across_programs(interpreted, kind):
    # The CPU rounds a ray's slope to 24 bits.
    assert interpreted[kind] < 1e-6 and interpreted[f"{kind} adjoint"] < 1e-12


def test_only_tilted_and_steep_scans_need_the_slow_kernel():
    cone = GEOMETRIES["cone"]
    upright = [cone, cone.helical(9.0), cone.curved(), cone.with_detector_tilt(yaw=0.1).with_volume_at(z=2)]
    oblique = [cone.with_detector_tilt(roll=1e-3), replace(cone, pixel_size=(0.1, 1, 1))]
    assert {Kind.of(geometry) for geometry in upright} == {Kind.UPRIGHT}
    assert {Kind.of(geometry) for geometry in oblique} == {Kind.OBLIQUE}


def test_rounding_at_a_kink_does_not_fail_a_self_check(interpreted):
    assert interpreted["kinks"]


def test_the_self_check_passes_sound_kernels_and_no_others(interpreted, monkeypatch):
    assert interpreted["self-check"] is None
    check, cpu = triton_backend.disagreement.__wrapped__, torch.device("cpu")
    assert "forward projection fails" in check(cpu, Kind.FLAT, True, False)  # There is no GPU to launch on.
    monkeypatch.setattr(triton_backend.TritonBackend, "project", lambda self, maps: torch.zeros(()))
    assert "differs from the CPU's by 1.0e+00" in check(cpu, Kind.FLAT, True, False)


def test_cpu_tensors_need_the_interpreter():
    with pytest.raises(adj.InputError, match="TRITON_INTERPRET=1"):
        adj.Projector(GEOMETRIES["fan"], "triton")(torch.ones(GEOMETRIES["fan"].shape))


@pytest.mark.parametrize(("name", "capability"), [("fan", 80), ("cone", 90), ("laminography", 90)])
def test_the_projector_compiles_to_wide_loads(monkeypatch, name, capability):
    codes = []

    def compile_instead(kernel, *arguments, grid, warmup, **named):
        kinds = ["*fp32" if isinstance(value, torch.Tensor) else "i32" for value in arguments]
        constants = {key: named.pop(key) for key in kernel.arg_names[len(kinds) :]}
        signature = dict(zip(kernel.arg_names, kinds + ["constexpr"] * len(constants), strict=True))
        aligned = {(index,): [["tt.divisibility", 16]] for index, kind in enumerate(kinds) if kind != "i32"}
        if not kernel.__name__.startswith("pack"):
            source = triton.compiler.ASTSource(kernel, signature, constants, aligned)
            target = triton.backends.compiler.GPUTarget("cuda", capability, 32)
            codes.append(triton.compile(source, target, named).asm["ptx"])

    monkeypatch.setattr(triton.JITFunction, "run", compile_instead)
    backend = triton_backend.TritonBackend(GEOMETRIES[name])
    backend.spread(backend.project(torch.zeros(4, *GEOMETRIES[name].shape)))
    assert ["ld.global.v4" in code for code in codes] == [True, True]
