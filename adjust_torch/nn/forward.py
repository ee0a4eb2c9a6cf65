"""The forward models on a batch of maps."""

from typing import Any

import torch
from torch import Tensor, nn

from adjust_torch.errors import InputError
from adjust_torch.physics.forward import linear_model, polychromatic_model
from adjust_torch.projectors import Projector
from adjust_torch.tensors import as_float_tensor


class ForwardModel(nn.Module):
    """Log attenuation of a batch of maps. Gradients reach the maps, the spectra and the response.

    Args:
        response: (C, E) of the polychromatic model, as in `Dictionary.response`. None for the linear model.
    """

    response: Tensor | None

    def __init__(self, projector: Projector, response: Any = None) -> None:
        super().__init__()
        self.projector = projector
        self.register_buffer(
            "response", None if response is None else as_float_tensor(response, "response").clone()
        )

    def forward(self, maps: Tensor, spectra: Tensor) -> Tensor:
        """(B, C, *sinogram_shape) from (B, M, *shape) maps.

        Args:
            spectra: (M, C), or (B, M, C) if they differ between scans. With a response, E in place of C.
        """
        if maps.ndim != self.projector.geometry.ndim + 2 or spectra.shape[:-1] not in (
            maps.shape[:2],
            maps.shape[1:2],
        ):
            raise InputError(
                f"maps {tuple(maps.shape)} must be (batch, materials, *grid), and spectra "
                f"{tuple(spectra.shape)} must be (materials, channels) or (batch, materials, channels)."
            )
        with torch.autocast(maps.device.type, enabled=False):
            line_integrals = self.projector(maps)
            if spectra.ndim == 3:
                return torch.vmap(self._attenuation)(line_integrals, spectra)
            return self._attenuation(line_integrals.transpose(0, 1), spectra).transpose(0, 1)

    def _attenuation(self, line_integrals: Tensor, spectra: Tensor) -> Tensor:
        if self.response is None:
            return linear_model(line_integrals, spectra)
        return polychromatic_model(line_integrals, spectra, self.response)
