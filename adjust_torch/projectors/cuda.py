"""The default back end on a GPU: Triton's kernels where they pass their check, and else ASTRA's."""

from functools import cached_property

import torch
from torch import Tensor

from adjust_torch.devices import warn_of_slow_path
from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.projectors.astra_backend import AstraCudaBackend
from adjust_torch.projectors.triton_backend import TritonBackend


class CudaBackend:
    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self._triton = geometry, TritonBackend(geometry)

    def forward(self, maps: Tensor) -> Tensor:
        return self._chosen(maps.device).forward(maps)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        return self._chosen(sinograms.device).adjoint(sinograms)

    def _chosen(self, device: torch.device) -> TritonBackend | AstraCudaBackend:
        fault = self._triton.fault(device)
        if fault is None:
            return self._triton
        try:
            astra = self._astra
        except InputError as error:
            raise InputError(f"No projector runs on {device}. Triton does not: {fault}. {error}") from None
        warn_of_slow_path(device, fault)
        return astra

    @cached_property
    def _astra(self) -> AstraCudaBackend:
        return AstraCudaBackend(self._geometry)
