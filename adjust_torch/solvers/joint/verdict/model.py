"""The model that a result stands for, as the verdict needs it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.physics import Dictionary
from adjust_torch.physics.forward import linear_model
from adjust_torch.solvers.joint.data.terms import hardened
from adjust_torch.solvers.result import Result


@dataclass(frozen=True)
class FittedModel:
    """From the line integrals of a result's maps to attenuation. Empty maps are left out.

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

    @property
    def energies(self) -> int:
        """How many the model is evaluated at; 0 if it is linear."""
        response = self.dictionary.response
        return response.shape[1] if self.is_polychromatic and response is not None else 0

    def expanded(self, lengths: Tensor, place: slice) -> tuple[Tensor, Tensor]:
        """(C, ...) attenuation at (M, ...) line integrals, and its (C, M, ...) slopes; (C, M) if linear."""
        if not self.is_polychromatic:
            return linear_model(lengths, self.spectra), self.spectra.T.to(lengths)
        fine, response = self._fine(lengths)
        return hardened(lengths, self.coefficients.to(lengths) @ fine, response)

    def of_cells(self, lengths: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """At (M, N) mean line integrals of pooled rays.

        Returns the (C, N) attenuation, its (C, M, N) slopes along the maps and (C, D, N) slopes along every
        entry, and its (C, P, N) shifts for one standard deviation of each of the scanner's parameters.
        """
        count, cells = lengths.shape
        shifts = lengths.new_zeros(self.dictionary.channels, 0, cells)
        if not self.is_polychromatic:
            spectra, atoms = self.spectra.to(lengths), self.dictionary.spectra.detach().to(lengths)
            slopes = torch.cat([spectra, atoms]).T[..., None].expand(-1, -1, cells)
            return spectra.T @ lengths, slopes[:, :count], slopes[:, count:], shifts
        fine, response = self._fine(lengths)
        padded = torch.cat([lengths, lengths.new_zeros(len(fine), cells)])
        fitted, slopes = hardened(padded, torch.cat([self.coefficients.to(fine) @ fine, fine]), response)
        return fitted, slopes[:, :count], slopes[:, count:], shifts

    def _fine(self, like: Tensor) -> tuple[Tensor, Tensor]:
        fine, response = self.dictionary.fine_spectra, self.dictionary.response
        assert fine is not None and response is not None
        return fine.detach().to(like), response.detach().to(like)
