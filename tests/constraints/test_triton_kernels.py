"""The GPU kernels without a GPU: run in Triton's interpreter, and compiled for two architectures."""

import subprocess
import sys

import pytest
import torch

from adjust_torch.constraints import project_coefficients, project_maps

triton = pytest.importorskip("triton")

# Triton chooses its interpreter when it is imported, so that takes a process of its own.
INTERPRET = """
import sys, torch
from adjust_torch.constraints import coefficients_triton, maps_triton

maps_cases, coefficient_cases = torch.load(sys.argv[1])
results = {"maps": [], "coefficients": [coefficients_triton.project(*case) for case in coefficient_cases]}
for maps, steps, bound, weights in maps_cases:
    projected = maps_triton.project(maps, steps, bound)
    results["maps"].append((projected, maps_triton.gradient(weights, maps, projected, steps, bound)))
torch.save(results, sys.argv[1])
"""


def normal(*shape, dtype=torch.float64, seed=0):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


MAPS_CASES = [
    (scale * normal(*shape, dtype=dtype), steps.to(dtype), bound, normal(*shape, dtype=dtype, seed=1))
    for shape, steps, bound, scale, dtype in [
        ((1, 8, 700), torch.ones(1, 8, 1), 1.0, 0.5, torch.float32),
        ((3, 5, 101), normal(3, 5, 1).exp(), 0.3, 0.5, torch.float64),
        ((2, 3, 40), normal(2, 3, 40, seed=2).exp(), 1.0, 1.0, torch.float64),
        ((7, 1, 1), torch.ones(7, 1, 1), 1.0, 2.0, torch.float32),
        ((1, 6, 30), torch.ones(1, 6, 1), 1.0, 1e9, torch.float32),
    ]
]
COEFFICIENT_CASES = [
    (normal(2, 3, 7) * 0.3 + normal(7), True),
    (normal(1, 3, 7) * 0.3 + normal(7), False),
    (normal(1, 4, 4, dtype=torch.float32), True),
    (normal(1, 3, 2) + 0.5, False),
    ((normal(1, 3, 3) * 0.3 + normal(3, seed=1)) * 300, True),
    (torch.tensor([[[-2.0]], [[torch.nan]]]), True),
]


@pytest.fixture(scope="module")
def interpreted(tmp_path_factory, triton_interpreter):
    exchange = tmp_path_factory.mktemp("triton") / "cases.pt"
    torch.save((MAPS_CASES, COEFFICIENT_CASES), exchange)
    subprocess.run([sys.executable, "-c", INTERPRET, exchange], env=triton_interpreter, check=True)
    return torch.load(exchange)


@pytest.mark.parametrize("case", range(len(MAPS_CASES)))
def test_maps_and_their_gradient_match_the_cpu(interpreted, case):
    maps, steps, bound, weights = MAPS_CASES[case]
    maps = maps.clone().requires_grad_()
    expected = project_maps(maps, bound, dim=1, steps=steps)
    projected, gradient = interpreted["maps"][case]
    tolerance = {"atol": 100 * torch.finfo(maps.dtype).eps, "rtol": 0}
    torch.testing.assert_close(projected, expected, **tolerance)
    torch.testing.assert_close(gradient, torch.autograd.grad(expected, maps, weights)[0], **tolerance)


@pytest.mark.parametrize("case", range(len(COEFFICIENT_CASES)))
def test_coefficients_match_the_cpu(interpreted, case):
    values, rows_are_full = COEFFICIENT_CASES[case]
    expected = project_coefficients(values, "equal" if rows_are_full else "at_most")
    torch.testing.assert_close(interpreted["coefficients"][case], expected, equal_nan=True)


@pytest.mark.parametrize(("capability", "pointer"), [(80, "*fp32"), (90, "*fp32"), (90, "*fp64")])
def test_kernels_compile(capability, pointer):
    from triton.backends.compiler import GPUTarget

    from adjust_torch.constraints import coefficients_triton, maps_triton

    for kernel, constants in [
        (maps_triton.projection_kernel, {"HEIGHT": 8, "WIDTH": 256}),
        (maps_triton.gradient_kernel, {"HEIGHT": 8, "WIDTH": 256}),
        # At a launch, Triton turns every integer argument that equals 1 into a constant.
        (maps_triton.projection_kernel, {"HEIGHT": 1, "WIDTH": 2048, "materials": 1, "step_voxels": 1}),
        (
            coefficients_triton.projection_kernel,
            {"HEIGHT": 8, "WIDTH": 64, "ROWS_ARE_FULL": capability == 80},
        ),
    ]:
        signature = {name: pointer if name.endswith("_at") else "i32" for name in kernel.arg_names}
        source = triton.compiler.ASTSource(
            kernel, signature | dict.fromkeys(constants, "constexpr"), constants
        )
        compiled = triton.compile(source, target=GPUTarget("cuda", capability, 32))
        assert f"sm_{capability}" in compiled.asm["ptx"] and compiled.asm["cubin"]
