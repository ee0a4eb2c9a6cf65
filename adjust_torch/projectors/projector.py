"""The projector that users and solvers see: shapes, autograd, and the choice of back end."""

import json
from collections.abc import Sequence
from functools import lru_cache
from importlib import import_module
from typing import Any, Protocol

import torch
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.devices import room_for
from adjust_torch.errors import InputError, did_you_mean
from adjust_torch.geometry import Geometry, ImageGrid
from adjust_torch.projectors.algebra import Operator
from adjust_torch.projectors.fbp import filtered_back_projection
from adjust_torch.tensors import as_float_tensor

# For each choice of back end and kind of device: its module and class, imported on first use.
_BACKENDS = {
    "auto": {"cpu": ("cpu", "CpuBackend"), "cuda": ("cuda", "CudaBackend")},
    "triton": dict.fromkeys(("cpu", "cuda"), ("triton_backend", "TritonBackend")),
    "cpu": {"cpu": ("cpu", "CpuBackend")},
    "astra": {"cpu": ("astra_backend", "AstraCpuBackend"), "cuda": ("astra_backend", "AstraCudaBackend")},
    "tomosipo": dict.fromkeys(("cpu", "cuda"), ("tomosipo_backend", "TomosipoBackend")),
}


class Backend(Protocol):
    """Built from a geometry. Takes and returns contiguous tensors with one leading batch axis."""

    def forward(self, maps: Tensor) -> Tensor: ...

    def adjoint(self, sinograms: Tensor) -> Tensor: ...


class Projector(Operator):
    """The X-ray transform W of a geometry, differentiable to any order.

    `W(x)` takes (..., *geometry.shape) to line integrals (..., *geometry.sinogram_shape) in the geometry's
    length unit, and `W.T(y)` is its adjoint. Results have the device and precision of the input. As an
    `Operator` it has `W.T @ W`, `W.norm()` and `W.to_scipy()`.

    Args:
        geometry: a `ParallelBeam`, `FanBeam`, `ConeBeam` or `VectorGeometry`.
        backend: "auto" takes the compiled kernels for CPU tensors and Triton's for CUDA tensors, or ASTRA's
            where those cannot run; "cpu", "triton", "astra" and "tomosipo" insist on one.
    """

    def __init__(self, geometry: Geometry, backend: str = "auto") -> None:
        if not isinstance(geometry, Geometry):
            raise InputError(
                f"Projector takes a ParallelBeam, FanBeam, ConeBeam or VectorGeometry, not a "
                f"{type(geometry).__name__}. "
                "For other libraries' geometries use Projector.from_astra or Projector.from_tomosipo."
            )
        if backend not in _BACKENDS:
            hint = did_you_mean(str(backend), _BACKENDS)
            raise InputError(f"Unknown backend {backend!r}; choose from {', '.join(_BACKENDS)}.{hint}")
        self._geometry, self._backend = geometry, backend
        self._description = json.dumps([backend, geometry.to_dict()])

    @classmethod
    def from_astra(
        cls, volume_geometry: dict[str, Any], projection_geometry: dict[str, Any], backend: str = "auto"
    ) -> "Projector":
        """From the dictionaries of `astra.create_vol_geom` and `astra.create_proj_geom`."""
        from adjust_torch.projectors.astra_geometry import from_astra

        return cls(from_astra(volume_geometry, projection_geometry), backend)

    @classmethod
    def from_tomosipo(cls, operator: Any, backend: str = "auto") -> "Projector":
        """From `tomosipo.operator(...)`. The rows of a slice run the other way here, as in a 2D image."""
        from adjust_torch.projectors.tomosipo_backend import geometry_from_tomosipo

        return cls(geometry_from_tomosipo(operator), backend)

    @property
    def geometry(self) -> Geometry:
        return self._geometry

    @property
    def backend(self) -> str:
        return self._backend

    @property
    def has_rays(self) -> bool:
        """False for an `ImageGrid`, whose projector is the identity."""
        return not isinstance(self._geometry, ImageGrid)

    @property
    def domain_shape(self) -> tuple[int, ...]:
        return self._geometry.shape

    @property
    def range_shape(self) -> tuple[int, ...]:
        return self._geometry.sinogram_shape

    def __call__(self, maps: Any) -> Tensor:
        return self._apply(as_float_tensor(maps, "maps"), adjoint=False)

    def adjoint(self, sinograms: Any) -> Tensor:
        return self._apply(as_float_tensor(sinograms, "sinograms"), adjoint=True)

    def fbp(self, sinograms: Any, mask: Tensor | None = None) -> Tensor:
        """Filtered back projection (FDK for a cone): (..., *sinogram_shape) to (..., *shape).

        With a `mask` like the sinograms, each is reconstructed from the views and columns that it has. Other
        masked values are used as they are, so fill them first.
        """
        sinograms = as_float_tensor(sinograms, "sinograms")
        self._check_shape(sinograms, adjoint=True)
        if not self.has_rays:
            return self._apply(sinograms, adjoint=True)
        return filtered_back_projection(
            sinograms, self.geometry, lambda other: Projector(other, self.backend).T, mask, self.backend
        )

    def subset(self, views: slice | Sequence[int] | NDArray[Any]) -> "Projector":
        """The projector of some of the views."""
        return Projector(self.geometry.subset(views), self.backend)

    def __repr__(self) -> str:
        return f"Projector({self.geometry!r}, backend={self.backend!r})"

    def _apply(self, values: Tensor, adjoint: bool) -> Tensor:
        self._check_shape(values, adjoint)
        if not self.has_rays:
            return torch.mul(values, 1, out=room_for(values))
        shapes = [self.geometry.shape, self.geometry.sinogram_shape]
        before, after = shapes[::-1] if adjoint else shapes
        result = _project(values.reshape(-1, *before), self._description, after, adjoint)
        return result.reshape(*values.shape[: -len(before)], *after)

    def _check_shape(self, values: Tensor, adjoint: bool) -> None:
        expected = self.geometry.sinogram_shape if adjoint else self.geometry.shape
        if values.shape[-len(expected) :] != expected:
            axes = ("detector_rows", "views", "detectors") if adjoint else ("slices", "rows", "cols")
            raise InputError(
                f"{'sinograms' if adjoint else 'maps'} have shape {tuple(values.shape)}, but the last axes "
                f"must be ({', '.join(axes[-len(expected) :])}) = {expected}."
            )


@lru_cache(maxsize=64)
def _backend_for(description: str, device_type: str) -> Backend:
    """Back ends live here rather than in projectors, which therefore pickle and copy as plain values."""
    choice, geometry = json.loads(description)
    if device_type not in _BACKENDS[choice]:
        raise InputError(
            f"backend={choice!r} cannot project tensors on {device_type}; move them to "
            f"{' or '.join(_BACKENDS[choice])}."
        )
    module, name = _BACKENDS[choice][device_type]
    backend: Backend = getattr(import_module(f"{__package__}.{module}"), name)(Geometry.from_dict(geometry))
    return backend


def _run_backend(values: Tensor, description: str, shape: Sequence[int], adjoint: bool) -> Tensor:
    if not len(values):
        return values.new_empty(0, *shape)
    backend = _backend_for(description, values.device.type)
    with torch.autocast(values.device.type, enabled=False):
        return (backend.adjoint if adjoint else backend.forward)(values.detach().contiguous())


def _result_like(values: Tensor, description: str, shape: Sequence[int], adjoint: bool) -> Tensor:
    return values.new_empty(values.shape[0], *shape)


def _remember(ctx: Any, inputs: tuple[Tensor, str, Sequence[int], bool], output: Tensor) -> None:
    values, description, _, adjoint = inputs
    ctx.opposite = (description, values.shape[1:], not adjoint)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
    """Each direction is the derivative of the other, which gives every higher derivative too."""
    return _project(gradient, *ctx.opposite), None, None, None


# A registered operator passes through torch.compile and fake tensors. It is defined piece by piece because
# the custom_op decorator imports the compiler, which takes seconds, on the first call.
_NAME = "adjust_torch::project"
torch.library.define(_NAME, "(Tensor values, str description, SymInt[] shape, bool adjoint) -> Tensor")
torch.library.impl(_NAME, "default", _run_backend)
torch.library.register_fake(_NAME, _result_like)
torch.library.register_autograd(_NAME, _backward, setup_context=_remember)
_project = torch.ops.adjust_torch.project.default
