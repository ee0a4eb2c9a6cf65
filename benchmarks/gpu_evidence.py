"""What can be shown of the GPU path without a GPU: `python -m benchmarks.gpu_evidence`.

It compiles every kernel and asks the assembler for its registers and spills. It then takes one iteration on
CPU tensors, with Triton's launches recorded instead of run, and counts launches, waits and bytes.
"""

import math
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
import triton
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.compiler import get_ptxas

import adjust_torch as adj
from adjust_torch.constraints import coefficients_triton, maps_triton
from adjust_torch.diagnostics.kernels import CPU, GEOMETRIES, sample_iteration
from adjust_torch.physics.forward_triton import detected_sums
from adjust_torch.priors import total_variation, total_variation_triton
from adjust_torch.projectors import projector as projector_module
from adjust_torch.projectors.triton_backend import TritonBackend
from adjust_torch.solvers.joint.maps.iteration import Iterate
from adjust_torch.solvers.joint.maps.iteration_triton import FusedStep
from benchmarks.common import markdown_table
from benchmarks.projectors_cases import Case

CAPABILITIES = (80, 90)
CASES = (Case("parallel", 512, 180, 8), Case("fan", 512, 180, 8), Case("cone", 128, 180, 3))
# An A100 with 40 GB, from NVIDIA's data sheet: bytes per second from memory, and 108 multiprocessors that
# each issue 4 instructions to 32 threads, 1.41e9 times a second. A launch is taken to cost 5 microseconds.
CARD, BANDWIDTH, INSTRUCTIONS, LAUNCH = "A100", 1555e9, 108 * 4 * 32 * 1.41e9, 5e-6
_DUAL_STEPS = 8
_POINTERS = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int32: "*i32", torch.int64: "*i64"}
_FREE = ("empty", "new_empty", "empty_like", "_unsafe_view", "_reshape_alias")
_WAITS = ("_local_scalar_dense", "nonzero", "_linalg_check_errors", "_linalg_eigh", "equal")


@dataclass(frozen=True)
class Launch:
    kernel: Any
    arguments: dict[str, Any]
    programs: int

    @property
    def options(self) -> dict[str, Any]:
        given = {name: value for name, value in self.arguments.items() if name not in self.kernel.arg_names}
        return {"num_warps": 4} | given

    def compiled(self, capability: int) -> Any:
        """As a launch would compile it: ones are constants, and multiples of 16 are known to be."""
        signature, constants, hints = {}, {}, {}
        for index, parameter in enumerate(self.kernel.params):
            value, is_special = self.arguments[parameter.name], not parameter.do_not_specialize
            if isinstance(value, Tensor):
                signature[parameter.name], hints[index,] = _POINTERS[value.dtype], [["tt.divisibility", 16]]
            elif parameter.is_constexpr or value is None or (value == 1 and is_special):
                signature[parameter.name], constants[parameter.name] = "constexpr", value
            else:
                signature[parameter.name] = "i32" if value < 2**31 else "i64"
                hints[index,] = [["tt.divisibility", 16]] if is_special and value % 16 == 0 else []
        source = triton.compiler.ASTSource(self.kernel, signature, constants, hints)
        return triton.compile(source, GPUTarget("cuda", capability, 32), self.options)

    def usage(self, capability: int) -> tuple[int, int]:
        """Registers per thread, and bytes spilled."""
        code = self.compiled(capability).asm["ptx"]
        target = re.findall(r"\.target (\w+)", code)[0]
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "kernel.ptx").write_text(code)
            command = [get_ptxas(capability).path, "-v", f"--gpu-name={target}", "kernel.ptx"]
            report = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
        spills = re.findall(r"(\d+) bytes spill", report)
        return int(re.findall(r"Used (\d+) registers", report)[0]), sum(map(int, spills))

    def loop_instructions(self, capability: int) -> tuple[int, int]:
        """Machine instructions in the longest innermost loop, and in the rest of the loops around it."""
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            Path(file.name).write_bytes(self.compiled(capability).asm["cubin"])
            command = [triton.knobs.nvidia.nvdisasm.path, "-c", file.name]
            listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        labels = dict(re.findall(r"(\.L_x_\d+):\s+/\*(\w+)\*/", listing))
        branches = re.findall(r"/\*(\w+)\*/.*BRA.*\((\.L_x_\d+)\)", listing)
        jumps = [(int(labels[label], 16), int(at, 16)) for at, label in branches]
        loops = [(top, end) for top, end in jumps if top < end]
        inner = [a for a in loops if not any(a != b and a[0] <= b[0] and b[1] <= a[1] for b in loops)]
        shorter, longer = (max(end - top for top, end in some) // 16 + 1 for some in (inner, loops))
        return shorter, longer - shorter


@dataclass
class Tally(TorchDispatchMode):
    """Counts each operation that would be a launch, and the bytes of all that it reads and writes."""

    launches: int = 0
    waits: int = 0
    nbytes: int = 0
    kernels: list[Launch] = field(default_factory=list)

    def __post_init__(self) -> None:
        super().__init__()

    def __torch_dispatch__(self, operation: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = operation.overloadpacket.__name__
        if name == "project":
            with self:
                return projector_module._run_backend(*args)
        if operation.is_view or name in _FREE:
            return operation(*args, **kwargs or {})
        result = _uncomputed(operation, args, kwargs or {})
        self.add(args, result)
        self.waits += name in _WAITS
        if name == "_fft_c2r":  # cuFFT overwrites its input, so PyTorch copies that first.
            self.add(args, args)
        return result

    def add(self, *values: Any) -> None:
        tensors = [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]
        self.launches += 1
        self.nbytes += sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in tensors)


def _uncomputed(operation: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """A result of the right shape, without the work on large tensors."""
    if not any(isinstance(leaf, Tensor) and leaf.numel() > 2**16 for leaf in tree_leaves(args)):
        return operation(*args, **kwargs)
    if operation._schema.is_mutable:
        return args[0]
    shape = operation(*tree_map_only(Tensor, lambda tensor: tensor.to("meta"), args), **kwargs)
    return torch.empty_strided(shape.shape, shape.stride(), dtype=shape.dtype)


@contextmanager
def recording() -> Iterator[Tally]:
    """Triton's kernels are recorded and not run, so their results hold arbitrary numbers."""
    tally = Tally()

    def record(kernel: Any, *args: Any, grid: tuple[int], warmup: bool, **named: Any) -> None:
        tally.kernels.append(Launch(kernel, dict(zip(kernel.arg_names, args, strict=False)) | named, grid[0]))
        tally.add(args)

    with (
        patch.object(triton.JITFunction, "run", record),
        patch.object(TritonBackend, "fault", lambda *_: None),
        tally,
    ):
        yield tally


def one_iteration(case: Case, is_fused: bool, is_weighted: bool = False) -> Tally:
    """Unfused, it is the step in tensor operations, less the projections, which ASTRA then makes."""
    geometry = case.geometry()
    # Only shapes matter here, so the step is prepared for one view and then widened.
    with patch("adjust_torch.solvers.joint.maps.iteration._norm", return_value=1.0):
        narrow = sample_iteration(adj.Projector(geometry.subset([0])), case.maps, is_weighted, CPU)
    maps, dual = torch.empty(case.maps, *geometry.shape), torch.empty(case.maps, *geometry.sinogram_shape)
    iteration = replace(
        narrow,
        projector=adj.Projector(geometry, "triton"),
        target=dual,
        response=narrow.response.repeat_interleave(case.views, -2),
        slack_gain=torch.empty(*geometry.sinogram_shape, case.maps, case.maps) if is_weighted else None,
    )
    old = Iterate(
        maps,
        maps,
        dual,
        torch.empty(case.ndim, *maps.shape),
        maps[:1],
        *[dual if is_weighted else torch.zeros(())] * 2,
    )
    smooth = total_variation_triton.smooth if is_fused else total_variation.smooth_with_tensors
    radius, step = torch.empty_like(maps), FusedStep(iteration) if is_fused else iteration.step
    with recording():
        iteration.projector(maps)  # Builds the table of rays.
    skipped = {"forward": lambda *_: torch.empty_like(dual), "adjoint": lambda *_: torch.empty_like(maps)}
    with recording() as tally, nullcontext() if is_fused else patch.multiple(TritonBackend, **skipped):
        step(old, lambda maps, flux: smooth(maps, flux, radius, _DUAL_STEPS))
    return tally


def every_launch(dtype: torch.dtype = torch.float32) -> dict[str, Launch]:
    """Each kernel in each of its forms, for 8 maps."""
    found = {}

    def note(form: str, action: Callable[..., Any], *arguments: Any) -> None:
        with recording() as tally:
            action(*arguments)
        for launch in tally.kernels:
            module = launch.kernel.fn.__module__.split(".")[-1].replace("triton_kernels", "projector")
            found[
                f"{module.removesuffix('_triton')}: {launch.kernel.__name__.removesuffix('_kernel')}{form}"
            ] = launch

    def zeros(*shape: int) -> Tensor:
        return torch.zeros(shape, dtype=dtype)

    for name, form in (
        ("fan", "2D"),
        ("cone", "3D"),
        ("curved fan", "2D, curved"),
        ("curved helix", "3D, curved"),
    ):
        geometry, projector = GEOMETRIES[name], adj.Projector(GEOMETRIES[name], "triton")
        note(f", {form}", projector.T, zeros(8, *geometry.sinogram_shape))
        if "curved" not in form:
            maps, flux = zeros(8, *geometry.shape), zeros(geometry.ndim, 8, *geometry.shape)
            note(f", {form}", projector, maps)
            note(f", {form}", total_variation_triton.smooth, maps, flux, maps, 2)
            note(f", {form}", total_variation_triton.gradient, maps, flux, maps, flux, maps, 2)
    for is_weighted in (False, True):
        iteration = sample_iteration(adj.Projector(GEOMETRIES["fan"]), 8, is_weighted, CPU)
        note(", weighted" * is_weighted, FusedStep(iteration), iteration.start(), lambda *state: state)
    for form, pixels in (("", ()), (", per pixel", (64,))):
        note(
            form,
            detected_sums,
            torch.zeros(3, 90, 64),
            torch.zeros(3, 99),
            torch.zeros(*pixels, 8, 99),
            torch.zeros(4, 99),
            50.0,
        )
    maps, steps = zeros(1, 8, 4096), zeros(1, 8, 1)
    note("", maps_triton.project, maps, steps, 1.0)
    note("", maps_triton.gradient, maps, maps, maps, steps, 1.0)
    for shape in ((8, 42), (16, 128)):
        note(f", {shape[0]} × {shape[1]}", coefficients_triton.project, zeros(1, *shape), True)
    return found


def estimated_seconds(case: Case, tally: Tally) -> float:
    """A roofline: each projection is bound by its inner loop's instructions, and all else by memory."""
    instructions = 0.0
    for launch in tally.kernels:
        if launch.kernel.__name__ in ("forward_kernel", "adjoint_kernel"):
            inner, outer = launch.loop_instructions(CAPABILITIES[0])
            # A ray takes a step for each voxel along the grid. A voxel looks at about three rays along each
            # of the detector's axes, in each view.
            is_forward = launch.kernel.__name__ == "forward_kernel"
            each = case.size * inner if is_forward else case.views * (outer + 3 ** (case.ndim - 1) * inner)
            instructions += launch.programs * launch.options["num_warps"] * 32 * each
    return instructions / INSTRUCTIONS + tally.nbytes / BANDWIDTH + tally.launches * LAUNCH


def main() -> None:
    usages = {name: [launch.usage(c) for c in CAPABILITIES] for name, launch in every_launch().items()}
    header = ["Kernel", *(f"sm_{c} {what}" for c in CAPABILITIES for what in ("registers", "spills"))]
    print(f"Triton {triton.__version__}\n")
    print(
        markdown_table(header, [[name, *first, *second] for name, (first, second) in sorted(usages.items())])
    )

    rows = []
    for case in CASES:
        before, after = one_iteration(case, is_fused=False), one_iteration(case, is_fused=True)
        weighted, calls = (
            one_iteration(case, True, is_weighted=True),
            2 * (1 if case.beam == "parallel" else case.maps),
        )
        name = f"{case.beam}, {' × '.join(map(str, case.geometry().shape))}, {case.maps} maps"
        rows.append(
            [
                name,
                "before",
                f"{before.launches} + {calls} ASTRA calls",
                before.waits + calls,
                _gb(before),
                "",
            ]
        )
        for form, tally in (("now", after), ("now, weighted rays", weighted)):
            milliseconds = math.ceil(estimated_seconds(case, tally) * 1e4) / 10
            rows.append(["", form, tally.launches, tally.waits, _gb(tally), milliseconds])
    print()
    print(
        markdown_table(["180 views", "Step", "Launches", "Waits", "GB", f"Estimate for an {CARD}, ms"], rows)
    )
    if any(spills for usage in usages.values() for _, spills in usage):
        raise SystemExit("A kernel spills registers.")


def _gb(tally: Tally) -> str:
    return f"{tally.nbytes / 1e9:.2f}"


if __name__ == "__main__":
    main()
