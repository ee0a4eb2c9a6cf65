"""The model that a result stands for."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from adjust_torch.physics import Dictionary
from adjust_torch.physics.model import SpectralModel
from adjust_torch.solvers.result import Result


@dataclass(frozen=True)
class FittedModel:
    """Empty maps are left out.

    Attributes:
        spectra, coefficients: (M, C) and (M, D).
        bound: on the sum of the maps; None for no bound.
        is_used: for each of the result's maps, whether it is among the M.
    """

    dictionary: Dictionary
    spectra: Tensor
    coefficients: Tensor
    is_polychromatic: bool
    bound: float | None
    is_used: list[bool]

    @classmethod
    def of(cls, result: Result) -> "FittedModel":
        is_used = result.spectra.any(1)
        spectra, coefficients = result.spectra[is_used], result.coefficients[is_used]
        return cls(
            result.dictionary,
            spectra,
            coefficients,
            result.is_polychromatic,
            result.sum_bound,
            is_used.tolist(),
        )

    def forward(self, like: Tensor) -> SpectralModel:
        """On the device, and in the precision, of `like`."""
        if not self.is_polychromatic:
            return SpectralModel(self.spectra.to(like))
        return SpectralModel.of(self.dictionary, self.coefficients.to(like))

    def of_cells(self, lengths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(C, N) attenuation in the mean pixel; its slopes along the maps (C, M, N) and entries (C, D, N)."""
        model = replace(self.forward(lengths), scanner=None)
        entries = SpectralModel.of(
            self.dictionary, torch.eye(len(self.dictionary)).to(lengths), self.is_polychromatic
        )
        return *model.with_slopes(lengths), model.with_slopes(lengths, of=entries)[1]
