"""Whole solves on fake CUDA tensors, which show every wait for the GPU and every mix of devices.

torch's FakeTensor has no values, so it cannot pass the steps before a loop, which choose materials and
step sizes from the data. The tensors here claim to be on a GPU in the same way, but carry real numbers.
"""

import traceback
from collections import Counter
from contextlib import contextmanager
from itertools import chain, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import adjust_torch as adj
from adjust_torch.images import reconstruct_images
from adjust_torch.phantoms import make_phantom
from adjust_torch.physics import forward
from adjust_torch.problem import Problem
from adjust_torch.simulation import simulate, simulate_slabs
from adjust_torch.solvers.joint.maps import iteration
from adjust_torch.solvers.methods import aapm

pytestmark = pytest.mark.skipif(bool(torch.version.cuda), reason="fakes CUDA on a CPU build of torch")

aten, Tensor = torch.ops.aten, torch.Tensor
PACKAGE = str(Path(adj.__file__).parent)
GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
# These methods ask for the CUDA runtime before they reach the dispatcher, so they are caught earlier.
SCALARS = {Tensor.item, Tensor.__float__, Tensor.__int__, Tensor.__bool__, Tensor.__index__, Tensor.tolist}
SUBSCRIPTS = {Tensor.__getitem__, Tensor.__setitem__}
METHODS = SCALARS | SUBSCRIPTS | {Tensor.contiguous, Tensor.copy_, Tensor.__invert__, Tensor.nonzero}
# A vector times a matrix reshapes its result in place, which a wrapper cannot follow.
METHODS |= {Tensor.matmul, Tensor.__matmul__, torch.matmul}
# These bring a number, a shape or an error code to the host.
READS = SCALARS | {
    *(Tensor.nonzero, aten.nonzero, aten._local_scalar_dense, aten.equal, aten.allclose, aten.masked_select),
    *(aten._unique2, aten.bincount, aten._linalg_check_errors, aten._linalg_eigh, aten._linalg_svd),
    *(aten.linalg_lstsq, aten.linalg_pinv),
}


class Wait(NamedTuple):
    """An upload blocks only until the GPU's queue is empty. Anything else brings a result to the host."""

    place: str
    is_upload: bool
    is_in_the_iteration: bool


class OnGpu(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = cls._make_wrapper_subclass(cls, values.shape, dtype=values.dtype, device=GPU, **layout)
        tensor.held = values
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, *_):
        raise AssertionError("used outside the pretend_gpu fixture")


def run_under_cudas_rules(function, args, kwargs, waits):
    family = getattr(function, "overloadpacket", function)
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
    reads_gpu = any(isinstance(tensor, OnGpu) for tensor in tensors)
    on_host = [tensor for tensor in tensors if not isinstance(tensor, OnGpu) and tensor.ndim]
    if family is Tensor.__setitem__ and not args[0].is_cuda and isinstance(args[2], OnGpu):
        index = args[1] if isinstance(args[1], tuple) else (args[1],)
        if not any(isinstance(part, Tensor | list | np.ndarray) for part in index):  # A copy into a slice.
            return run_under_cudas_rules(Tensor.copy_, (args[0][index], args[2]), {}, waits)
    is_copy = family in (aten.copy_, Tensor.copy_)
    target = args[0].device if is_copy else kwargs.get("device")
    writes_gpu = target.type == "cuda" if target else reads_gpu
    if is_copy or family is aten._to_copy:
        must_wait = args[is_copy].is_cuda != writes_gpu
    elif family in SUBSCRIPTS and args[0].is_cuda:
        index = args[1] if isinstance(args[1], tuple) else (args[1],)
        parts = [part for part in index if isinstance(part, Tensor | list | np.ndarray)]
        must_wait = on_host or any(
            not isinstance(p, OnGpu) or p.dtype == torch.bool or not p.ndim for p in parts
        )
    elif reads_gpu and on_host:
        raise RuntimeError(f"{function} mixes devices")
    else:
        must_wait = reads_gpu and family in READS
    if must_wait:
        ours = [
            frame for frame, _ in traceback.walk_stack(None) if frame.f_code.co_filename.startswith(PACKAGE)
        ]
        place = f"{Path(ours[0].f_code.co_filename).name}:{ours[0].f_lineno}" if ours else str(function)
        is_upload = writes_gpu and family not in READS and (on_host or not reads_gpu)
        waits.append(Wait(place, bool(is_upload), any(frame.f_code.co_name == "descend" for frame in ours)))

    plain_args, plain_kwargs = tree_map_only(OnGpu, lambda tensor: tensor.held, (args, kwargs))
    result = function(*plain_args, **plain_kwargs | ({"device": CPU} if kwargs.get("device") else {}))
    return tree_map_only(Tensor, OnGpu, result) if writes_gpu else result


class Operations(TorchDispatchMode):
    def __init__(self, waits):
        super().__init__()
        self.waits = waits

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return run_under_cudas_rules(operation, args, kwargs or {}, self.waits)


class Methods(TorchFunctionMode):
    def __init__(self, waits):
        super().__init__()
        self.waits = waits

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is Tensor.numpy and kwargs.get("force"):
            args = (args[0].cpu(),)
        if function in METHODS:
            return run_under_cudas_rules(function, args, kwargs, self.waits)
        if function is Tensor.new_tensor:
            function, kwargs = torch.tensor, {"dtype": args[0].dtype, "device": args[0].device} | kwargs
            args = args[1:]
        if function in (torch.tensor, torch.as_tensor) and (device := kwargs.pop("device", None)):
            return function(*args, **kwargs).to(device)  # Makes the upload of Python numbers visible.
        return function(*args, **kwargs)


@pytest.fixture
def pretend_gpu(monkeypatch):
    """Use as `with pretend_gpu() as waits`; `waits` lists the source lines that would wait for the GPU."""
    monkeypatch.setattr(torch.cuda, "_lazy_init", lambda: None)

    @contextmanager
    def pretend():
        waits = []
        with Methods(waits), Operations(waits):
            yield waits

    return pretend


@pytest.mark.parametrize(
    "statement",
    [
        lambda x: float(x.sum()),
        lambda x: bool(x.max() > 1),
        lambda x: x.tolist(),
        lambda x: x[x > 0],
        lambda x: x[[0, 1]],
        lambda x: x.new_tensor([1.0]),
        lambda x: torch.linalg.solve(x, x),
    ],
)
def test_the_fake_notices_waits(pretend_gpu, statement):
    with pretend_gpu() as waits:
        matrix = torch.eye(3, device=GPU) * 2
        assert matrix.is_cuda and not waits
        statement(matrix)
    assert waits


def test_the_fake_notices_mixed_devices(pretend_gpu):
    with pretend_gpu(), pytest.raises(RuntimeError, match="mixes devices"):
        torch.ones(3, device=GPU) + torch.ones(3)


@pytest.fixture(scope="module")
def scan():
    geometry = adj.ParallelBeam((24, 24), np.linspace(0, np.pi, 16, endpoint=False), 24)
    dictionary = adj.Dictionary.from_materials("30..40", np.linspace(8, 25, 20))
    phantom = make_phantom("disks", materials=["As", "Br", "Sr"])
    sinograms = simulate(phantom, geometry, dictionary, noise="paper", photons=1e5).sinograms
    return sinograms, adj.Projector(geometry), dictionary


def solve_watching_the_loop(pretend_gpu, scan, solver, **options):
    """The result, and the waits between each two calls of the callback."""
    sinograms, projector, dictionary = scan
    marks = []
    with pretend_gpu() as waits:
        result = adj.reconstruct(
            sinograms.to(GPU),
            projector,
            dictionary,
            3,
            solver,
            callback=lambda _: marks.append(len(waits)),
            **options,
        )
    return result, [waits[start:end] for start, end in pairwise(marks)]


def test_an_aapm_iteration_needs_no_values_at_all(scan):
    sinograms, projector, dictionary = scan
    with FakeTensorMode(allow_non_fake_inputs=True):  # Reading any value is an error here.
        problem = Problem(torch.empty(sinograms.shape, device=GPU), projector, dictionary, 3)
        method = aapm.start(problem, aapm.Options())
        method.iterate()
    assert {tensor.device for tensor in method.state.values()} == {GPU}


@pytest.mark.filterwarnings("ignore::adjust_torch.AdjustWarning")  # The solves are cut short.
@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("aapm", {"inner_steps": 2}),
        ("adjust", {"tolerance": 0}),
        (
            "adjust",
            {
                "tolerance": 0,
                "materials": ["As", "Br", "Sr"],
                "tv_weight": 0.5,
                "photons": 1e5,
                "mask": torch.arange(24) == 7,
            },
        ),
    ],
)
def test_loops_wait_only_at_checks_and_keep_to_one_device(pretend_gpu, scan, solver, options):
    settings = options | {"check_every": 1, "max_iterations": 2}
    _, [after_one_iteration] = solve_watching_the_loop(pretend_gpu, scan, solver, **settings)
    # The default solver weighs its prior anew in the sixth step. Only its expansion, every tenth, may wait.
    settings = options | {"check_every": 5, "max_iterations": 10}
    result, [after_five] = solve_watching_the_loop(pretend_gpu, scan, solver, **settings)
    assert after_five == after_one_iteration
    assert result.maps.is_cuda and result.spectra.is_cuda and result.coefficients.is_cuda
    torch.testing.assert_close(
        result.maps.held, adj.reconstruct(*scan, 3, solver, **settings).maps, atol=1e-3, rtol=0
    )


@pytest.fixture(scope="module")
def counting_scan():
    geometry = adj.FanBeam(
        (16, 16), np.arange(20) * np.pi / 10, 20, 300, 100, pixel_size=4, detector_spacing=6
    )
    scanner = adj.Scanner.from_datasheet([20, 33, 50, 80], 80, {"Al": 2.0}).with_parameters(
        pile_up=[0.03, 0.01]
    )
    phantom = make_phantom("water_cylinder", iodine_mg_per_ml=10)
    table = adj.Dictionary.from_materials(phantom.substances, scanner.energies, attenuation="linear")
    scan = simulate(phantom, geometry, scanner.dictionary(table), noise="poisson", photons=1e6)
    return scan.sinograms, torch.as_tensor(scan.photons), adj.Projector(geometry), scanner.dictionary(table)


def named_blind(sinograms, photons, projector, dictionary):
    region = torch.ones(projector.domain_shape, dtype=torch.bool, device=sinograms.device)
    return adj.reconstruct(
        sinograms, projector, dictionary, photons=photons, regions={"all": region}, max_iterations=11
    ).maps


def from_images(sinograms, photons, projector, dictionary):
    return reconstruct_images(
        projector.fbp(sinograms), dictionary, unit="1/mm", pixel_size=4, max_iterations=3
    ).maps


@torch.no_grad()
def through_the_layer(sinograms, photons, projector, dictionary):
    layer = adj.ADJUSTLayer(projector, dictionary, iterations=6)
    # `layer.to` would put a pretended tensor's data into a real parameter.
    moved = {
        name: value.to(sinograms.device)
        for name, value in chain(layer.named_parameters(), layer.named_buffers())
    }
    return torch.func.functional_call(layer, moved, sinograms[None], {"photons": photons})


@pytest.mark.filterwarnings("ignore::adjust_torch.AdjustWarning")
@pytest.mark.parametrize("solve", [named_blind, from_images, through_the_layer])
def test_counting_scans_keep_to_one_device(pretend_gpu, counting_scan, solve):
    sinograms, photons, *rest = counting_scan
    with pretend_gpu():
        maps = solve(sinograms.to(GPU), photons.to(GPU), *rest)
    assert maps.is_cuda
    torch.testing.assert_close(maps.held, solve(*counting_scan), atol=1e-2, rtol=0)


@pytest.mark.filterwarnings("ignore::adjust_torch.AdjustWarning")
def test_a_counting_solve_waits_a_bounded_number_of_times(pretend_gpu, counting_scan):
    """With naming, the scanner's refinement and the verdict. It makes 168 reads and 193 uploads."""
    sinograms, photons, projector, dictionary = counting_scan
    with pretend_gpu() as waits:
        adj.reconstruct(sinograms.to(GPU), projector, dictionary, photons=photons.to(GPU), max_iterations=1)
    outside = [wait for wait in waits if not wait.is_in_the_iteration]
    reads, uploads = (Counter(wait.place for wait in outside if wait.is_upload == up) for up in (False, True))
    assert 0 < reads.total() <= 200, reads.most_common(5)
    assert 0 < uploads.total() <= 230, uploads.most_common(5)


@pytest.mark.filterwarnings("ignore::adjust_torch.AdjustWarning")
def test_a_solve_asks_for_the_fused_kernels(monkeypatch, counting_scan):
    pytest.importorskip("triton")
    asked = set()
    for module in (forward, iteration):
        monkeypatch.setattr(module, "can_fuse", lambda *_: True)
        monkeypatch.setattr(
            module, "fused_or_plain", lambda name, _, fused, plain: asked.add(name) or plain()
        )
    sinograms, photons, projector, dictionary = counting_scan
    known = {"photons": photons, "mask": torch.arange(20) == 7, "materials": list(dictionary.names)}
    adj.reconstruct(sinograms, projector, dictionary, max_iterations=1, **known)
    assert {"the polychromatic sums", "the step with weighted rays"} <= asked


def test_a_calibration_keeps_to_the_device_and_seldom_waits(pretend_gpu, monkeypatch):
    monkeypatch.setattr("adjust_torch.physics.scanner.pixel_fit._SAMPLE", 16)
    monkeypatch.setattr("adjust_torch.physics.scanner.calibration._ROUNDS", 1)
    monkeypatch.setattr("adjust_torch.physics.scanner.shared_fit._MOST_STEPS", 1)
    stated = adj.Scanner.from_datasheet([20, 33, 50, 80], 80, {"Al": 2.0})
    true = stated.with_pixels(thresholds=0.3 * torch.randn(70, 4, generator=torch.Generator().manual_seed(0)))
    geometry = adj.FanBeam((16, 16), np.zeros(1), 70, 300, 100)
    slabs = [{"H2O": water, "Al": metal} for water in (10, 30) for metal in (0, 2, 5)]
    counts, flat = simulate_slabs(true, slabs, geometry, 1e6)
    known = {"flat": flat, "geometry": geometry, "frames": 1000}
    with pretend_gpu() as waits:
        scanner = stated.calibrated(counts.to(GPU), slabs, **known)
        assert len(waits) < 30
        measured = torch.ones(3, 2, 70, device=GPU)
        rays = scanner.rays(measured)
        scanner.beam_of(rays, measured)
        waits.clear()
        scanner.beam_of(rays, measured)
        assert not waits
    torch.testing.assert_close(
        scanner.pixels, stated.calibrated(counts, slabs, **known).pixels, atol=1e-2, rtol=0
    )
