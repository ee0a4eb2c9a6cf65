"""The Triton kernels without a GPU: run in the interpreter, compiled, and counted."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import adjust_torch as adj
from adjust_torch.diagnostics.kernels import GEOMETRIES, TOLERANCE, checks
from adjust_torch.projectors import triton_backend
from benchmarks.projectors_cases import Case

pytest.importorskip("triton")

# The constraints have tests of their own.
NAMES = [name for name in checks() if not name.startswith("constraint")]
# Triton chooses its interpreter when it is imported, so that takes a process of its own.
INTERPRET = """
import json, sys, torch, adjust_torch as adj
from adjust_torch.devices import kernels
from adjust_torch.projectors.triton_backend import disagreement
from adjust_torch.diagnostics.kernels import CPU, checks, uniform

found = {name: checks()[name](CPU) for name in sys.argv[1:]}
found["self-check"] = disagreement(CPU, 2, False)

# Several programs each way, two groups of maps, and a source so near that some voxels lie behind it.
kernels.INTERPRETED_BLOCK = 32
near = adj.VectorGeometry((7, 6), [[3.6, -1, -2, 6, 1.1, 0.9], [1, 9, 0, -4, -0.5, 0]], 19, beam="fan")
W, x, y = adj.Projector(near, "triton"), uniform(9, 7, 6).double(), uniform(9, 2, 19).double()
sinograms = W(x)
found["blocks"] = float((sinograms - adj.Projector(near)(x)).abs().max())
found["adjoint"] = abs(float((sinograms * y).sum() - (x * W.T(y)).sum()))
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def interpreted(triton_interpreter):
    environment, root = triton_interpreter, Path(__file__).parents[2]
    return json.loads(
        subprocess.check_output([sys.executable, "-c", INTERPRET, *NAMES], env=environment, cwd=root)
    )


@pytest.mark.parametrize("name", NAMES)
def test_kernels_equal_the_cpu(interpreted, name):
    assert interpreted[name] < TOLERANCE


def test_the_adjoint_is_exact_across_programs(interpreted):
    assert interpreted["blocks"] < 1e-12 and interpreted["adjoint"] < 1e-10


def test_the_self_check_passes_sound_kernels_and_no_others(interpreted, monkeypatch):
    assert interpreted["self-check"] is None
    check, cpu = triton_backend.disagreement.__wrapped__, torch.device("cpu")
    assert "forward projection fails" in check(cpu, 2, False)  # There is no GPU to launch on.
    monkeypatch.setattr(triton_backend.TritonBackend, "project", lambda self, maps: torch.zeros(()))
    assert "differs from the CPU's by 1.0e+00" in check(cpu, 2, False)


def test_cpu_tensors_need_the_interpreter():
    with pytest.raises(adj.InputError, match="TRITON_INTERPRET=1"):
        adj.Projector(GEOMETRIES["fan"], "triton")(torch.ones(GEOMETRIES["fan"].shape))


@pytest.mark.parametrize(("beam", "capability"), [("fan", 80), ("cone", 90)])
def test_a_step_takes_twenty_launches_and_no_wait_and_its_projector_does_not_spill(beam, capability):
    from benchmarks.gpu_evidence import one_iteration

    tally = one_iteration(Case(beam, 16, 4, 8), is_fused=True, is_weighted=True)
    assert tally.launches <= 20 and not tally.waits
    pytest.importorskip("triton", minversion="3.9")  # Older compilers spill a few bytes.
    projections = [launch for launch in tally.kernels if "projectors" in launch.kernel.fn.__module__]
    assert [launch.usage(capability)[1] for launch in projections] == [0, 0]
