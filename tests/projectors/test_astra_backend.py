"""The CUDA back ends without a GPU. Geometries, projector objects and DLPack links are the real ASTRA's;
only the kernels are replaced, by a stand-in that knows ASTRA's 3D conventions and nothing of this package.
"""

import gc
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter, map_coordinates

from adjust_torch.devices import kernels
from adjust_torch.errors import AdjustWarning, InputError
from adjust_torch.geometry import ConeBeam, FanBeam, ParallelBeam
from adjust_torch.projectors import Projector, astra_backend
from adjust_torch.projectors.astra_backend import AstraCpuBackend, AstraCudaBackend
from adjust_torch.projectors.cuda import CudaBackend
from adjust_torch.projectors.tomosipo_backend import TomosipoBackend
from adjust_torch.projectors.triton_backend import TritonBackend

astra = pytest.importorskip("astra")
pytest.importorskip("astra.experimental")

ANGLES = np.linspace(0.3, 5.0, 6)
NEAR = {"source_origin": 22.0, "origin_detector": 15.0}
GEOMETRIES = {
    "parallel": ParallelBeam(
        (14, 18), ANGLES, 44, pixel_size=(0.8, 0.6), detector_spacing=0.5, detector_offset=1.5
    ),
    "fan": FanBeam((14, 18), ANGLES, 60, pixel_size=0.7, detector_spacing=0.6, detector_offset=-2, **NEAR),
    "slices": ParallelBeam((3, 14, 18), ANGLES, (3, 36), detector_spacing=(1, 0.7), detector_offset=1.5),
    "rows apart": ParallelBeam(
        (9, 14, 18), ANGLES, (22, 36), detector_spacing=(0.5, 0.7), detector_offset=(0.8, 1.5)
    ),
    "cone": ConeBeam(
        (9, 14, 18), ANGLES, (26, 44), pixel_size=0.7, detector_spacing=0.8, detector_offset=(1, -2), **NEAR
    ),
}
GEOMETRIES["helix"] = GEOMETRIES["cone"].helical(4.0).with_volume_at(x=1)
GEOMETRIES["fan off the axis"] = GEOMETRIES["fan"].with_volume_at(x=1, y=-0.5)


def sample(array, indices):
    return map_coordinates(array, indices, order=1, mode="grid-constant")


class StandIn:
    """Ray-driven forward and voxel-driven back projection. Array indices grow with z, y and x."""

    def __init__(self):
        self.projectors, self.calls, self.gain = {}, [], 1.0

    def run(self, projector, volume, sinogram, is_forward):
        config = self.projectors[projector]
        window, projection = config["VolumeGeometry"]["option"], config["ProjectionGeometry"]
        low, high = (np.array([window[f"Window{end}{axis}"] for axis in "XYZ"]) for end in ("Min", "Max"))
        voxel, is_cone = (high - low) / volume.shape[::-1], projection["type"] == "cone_vec"
        rows, _, columns = sinogram.shape
        self.calls.append(volume.ctypes.data)
        (sinogram if is_forward else volume)[:] = 0
        for view, (source, centre, u, v) in enumerate(projection["Vectors"].reshape(-1, 4, 3)):
            corner = centre - (columns - 1) / 2 * u - (rows - 1) / 2 * v
            if is_forward:
                pixels = corner + np.arange(rows)[:, None, None] * v + np.arange(columns)[:, None] * u
                rays = source - pixels if is_cone else source + 0 * pixels
                rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
                nearest = pixels - (pixels * rays).sum(-1, keepdims=True) * rays
                step, radius = voxel[:2].min() / 2, np.linalg.norm(high) + voxel.max()
                points = nearest + np.arange(-radius, radius, step)[:, None, None, None] * rays
                indices = np.moveaxis((points - low) / voxel - 0.5, -1, 0)[::-1]
                sinogram[:, view] = self.gain * step * sample(volume, indices).sum(0)
                continue
            points = low + (np.moveaxis(np.indices(volume.shape)[::-1], 0, -1) + 0.5) * voxel
            rays, normal = (points - source if is_cone else source + 0 * points), np.cross(u, v)
            travel = ((corner - points) @ normal) / (rays @ normal)
            hits = points + travel[..., None] * rays - corner
            magnification = 1 + travel if is_cone else 1
            if config.get("ProjectionKernel") == "2d_weighting":
                weight = magnification * voxel[:2].prod() / np.linalg.norm(u)
            else:
                weight = magnification**2 * voxel.prod() / np.linalg.norm(normal)
            volume += weight * sample(sinogram[:, view], [hits @ v / (v @ v), hits @ u / (u @ u)])


@pytest.fixture
def gpu(monkeypatch):
    stand_in, create = StandIn(), astra.projector3d.create

    def remembering_create(config):
        projector = create(config)
        stand_in.projectors[projector] = config
        return projector

    def composite(projector, volumes, sinograms, mode, direction):
        arrays = (astra.data3d.get_shared(ids[0]) for ids in (volumes, sinograms))
        stand_in.links = volumes + sinograms
        stand_in.run(projector, *arrays, direction == "FP")

    def direct(projector, volume, sinogram, mode, direction):
        stand_in.run(projector, volume, sinogram, direction == "FP")

    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    monkeypatch.setattr(astra.projector3d, "create", remembering_create)
    monkeypatch.setattr(astra.experimental, "do_composite", composite)
    monkeypatch.setattr(astra.experimental, "direct_FPBP3D", direct)
    checked = {(kind, torch.device("cpu")) for kind in (AstraCudaBackend, TomosipoBackend)}
    monkeypatch.setattr(astra_backend, "_checked", checked)
    return stand_in


@pytest.fixture(params=[AstraCudaBackend, TomosipoBackend])
def backend(request):
    if request.param is TomosipoBackend:
        pytest.importorskip("tomosipo")
    return request.param


def smooth_maps(geometry, count=3):
    noise = np.random.default_rng(0).random((count, *geometry.shape)) ** 8
    return torch.from_numpy(gaussian_filter(noise, 1.5, mode="constant", axes=range(1, noise.ndim))).float()


def relative_error(found, expected):
    return (found - expected).norm() / expected.norm()


@pytest.mark.parametrize("name", GEOMETRIES)
def test_agrees_with_the_cpu_kernels(gpu, backend, name):
    geometry = GEOMETRIES[name]
    ours, reference, maps = backend(geometry), Projector(geometry), smooth_maps(geometry)
    sinograms = reference(maps)
    assert relative_error(ours.forward(maps), sinograms) < 0.02
    assert relative_error(ours.adjoint(sinograms), reference.T(sinograms)) < 0.04
    assert relative_error(ours.forward(maps.flip(-2)), sinograms) > 0.06  # A missed flip would show.


@pytest.mark.parametrize(("name", "calls"), [("parallel", 1), ("slices", 1), ("rows apart", 3), ("fan", 3)])
def test_maps_share_a_call_where_they_cannot_mix_and_are_linked_once(monkeypatch, gpu, backend, name, calls):
    ours, link, links = backend(GEOMETRIES[name]), astra.data3d.link, []
    monkeypatch.setattr(
        astra.data3d, "link", lambda *arguments: links.append(arguments[0]) or link(*arguments)
    )
    maps = smooth_maps(GEOMETRIES[name])
    maps[1] = 0
    sinograms = ours.forward(maps)
    assert len(gpu.calls) == calls and sinograms[1].abs().max() < 1e-6
    ours.adjoint(sinograms)
    assert len(links) <= 2


def test_astra_gets_the_views_grouped_by_the_axis_that_they_step_along(gpu):
    geometry = ParallelBeam((14, 18), np.arange(12) * 2.4 % np.pi, 30)
    maps = smooth_maps(geometry, 1)
    assert relative_error(AstraCudaBackend(geometry).forward(maps), Projector(geometry)(maps)) < 0.02
    [config] = gpu.projectors.values()
    assert np.count_nonzero(np.diff(np.abs(config["ProjectionGeometry"]["Vectors"][:, :2]).argmax(1))) == 1


def test_a_stack_too_tall_for_a_texture_is_split(gpu, monkeypatch):
    monkeypatch.setattr(astra_backend, "_MOST_STACKED_SLICES", 7)
    maps = smooth_maps(GEOMETRIES["slices"], 5).double()
    found = AstraCudaBackend(GEOMETRIES["slices"]).forward(maps)
    assert len(gpu.calls) == 3 and found.dtype == torch.float64
    assert relative_error(found, Projector(GEOMETRIES["slices"])(maps)) < 0.02


def test_the_self_check_runs_once_and_catches_a_broken_installation(gpu, backend):
    astra_backend._checked.clear()
    geometry, maps = GEOMETRIES["parallel"], smooth_maps(GEOMETRIES["parallel"])
    for gpu.gain in (0.0, np.nan):
        with pytest.raises(InputError, match="forward projection of a ParallelBeam"):
            backend(geometry).forward(maps)
    gpu.gain = 1.0
    backend(geometry).forward(maps)
    gpu.calls.clear()
    backend(geometry).forward(maps)
    assert len(gpu.calls) == 1


def test_projector_objects_are_freed(gpu, backend):
    ours, on_cpu = backend(GEOMETRIES["fan"]), AstraCpuBackend(GEOMETRIES["fan"])
    ours.forward(smooth_maps(GEOMETRIES["fan"], 1))
    cpu_id = on_cpu._id
    assert astra.projector3d.is_cuda(max(gpu.projectors)) and not astra.projector.is_cuda(cpu_id)
    del ours, on_cpu
    gc.collect()
    for module, projector in [
        (astra.projector, cpu_id),
        *((astra.projector3d, id_) for id_ in gpu.projectors),
    ]:
        with pytest.raises(astra.log.AstraError):
            module.is_cuda(projector)


def test_a_failed_call_names_the_likely_cause_and_links_do_not_outlive_their_turn(gpu):
    def fail(*_):
        raise astra.log.AstraError("out of memory")

    gpu.run = fail
    with pytest.raises(InputError, match="lack of memory"):
        AstraCudaBackend(GEOMETRIES["fan"]).forward(smooth_maps(GEOMETRIES["fan"]))
    astra_backend._recent.clear()
    gc.collect()
    for link in gpu.links:
        with pytest.raises(astra.log.AstraError):
            astra.data3d.get_geometry(link)


def test_threads_take_turns(gpu):
    running, overlaps = set(), []

    def slow(projector, *_):
        running.add(projector)
        time.sleep(0.01)
        overlaps.append(len(running))
        running.remove(projector)

    gpu.run = slow
    maps = smooth_maps(GEOMETRIES["fan"])
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: AstraCudaBackend(GEOMETRIES["fan"]).forward(maps), range(2)))
    assert overlaps == [1] * 6


@pytest.mark.parametrize(("stream", "waits"), [("default", []), ("side", ["wait"])])
def test_calls_run_on_the_tensors_device_and_wait_only_off_the_default_stream(monkeypatch, stream, waits):
    events, device = [], torch.device("cuda", 1)

    @contextmanager
    def select(chosen):
        events.append(chosen)
        yield
        events.append("restored")

    monkeypatch.setattr(torch.cuda, "device", select)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: stream)
    monkeypatch.setattr(torch.cuda, "default_stream", lambda _: "default")
    monkeypatch.setattr(torch.cuda, "synchronize", lambda _: events.append("wait"))
    with astra_backend._exclusive_use(device):
        events.append("call")
    assert events == [device, *waits, "call", *waits, "restored"]


def test_no_gpu_is_an_error_and_not_a_crash(monkeypatch, backend):
    monkeypatch.setattr(astra, "use_cuda", lambda: False)
    with pytest.raises(InputError, match="no GPU"):
        backend(GEOMETRIES["cone"])


@pytest.mark.parametrize(
    ("kind", "module"),
    [(AstraCpuBackend, "astra"), (AstraCudaBackend, "astra"), (TomosipoBackend, "tomosipo")],
)
def test_a_missing_library_is_named(monkeypatch, kind, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"(?i)needs {module}"):
        kind(GEOMETRIES["fan"])


def tomosipo_operators():
    ts = pytest.importorskip("tomosipo")
    volume = ts.volume(shape=(9, 14, 18), size=(7.2, 9.8, 10.8))
    parallel = ts.parallel(angles=ANGLES, shape=(16, 36), size=(11.2, 21.6))
    cone = ts.cone(angles=7, shape=(26, 44), size=(18.2, 35.2), src_orig_dist=22, src_det_dist=37)
    turn = ts.rotate(pos=0, axis=(1, 0, 0), angles=0.4)
    return [
        ts.operator(volume, parallel.to_vec()),
        ts.operator(volume, cone.to_vec()),
        ts.operator(volume.translate((1, 0, 0)), parallel.to_vec()[::2, :, 4:]),
        ts.operator(turn * volume.to_vec(), cone),
        ts.operator(ts.rotate(pos=0, axis=(0, 1, 1), angles=0.7) * volume.to_vec(), cone),
    ], [ts.operator(volume, parallel), ts.operator(volume, cone)]


def test_a_gpu_without_triton_gets_astra_and_one_warning(monkeypatch, gpu):
    monkeypatch.setattr(TritonBackend, "fault", lambda *_: "no C compiler")
    monkeypatch.setattr(kernels, "_warned", set())
    geometry, maps = GEOMETRIES["parallel"], smooth_maps(GEOMETRIES["parallel"], 1)
    with pytest.warns(AdjustWarning, match="no C compiler. ASTRA projects") as caught:
        sinograms = CudaBackend(geometry).forward(maps)
        CudaBackend(geometry).adjoint(sinograms)
    assert len(caught) == 1 and relative_error(sinograms, Projector(geometry)(maps)) < 0.02
    monkeypatch.setattr(astra, "use_cuda", lambda: False)
    with pytest.raises(InputError, match="no C compiler. ASTRA finds no GPU"):
        CudaBackend(geometry).forward(maps)


def test_tomosipo_operators_give_the_same_sinograms_from_flipped_volumes(gpu):
    vector_forms, plain_forms = tomosipo_operators()
    for operator in vector_forms:
        projector = Projector.from_tomosipo(operator)
        volume = smooth_maps(projector.geometry, 1)[0]
        assert relative_error(projector(volume.flip(-2)), torch.from_numpy(operator(volume.numpy()))) < 0.02
    for plain, vector in zip(plain_forms, vector_forms, strict=False):
        found, expected = (Projector.from_tomosipo(operator)(volume) for operator in (plain, vector))
        assert relative_error(found, expected) < 1e-5
    with pytest.raises(InputError, match="not A.T"):
        Projector.from_tomosipo(plain_forms[0].T)
