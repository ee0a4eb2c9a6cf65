"""The forward model of a dictionary's materials: linear, with a response, or with a whole scanner."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from adjust_torch.physics.dictionary import Dictionary
from adjust_torch.physics.forward import Beam, linear_model
from adjust_torch.physics.scanner import Scanner
from adjust_torch.physics.scanner.slopes import attenuation_slopes, error_directions


@dataclass(frozen=True)
class SpectralModel:
    """Takes (M, [rows,] views, detectors) line integrals to (C, [rows,] views, detectors) log attenuation.

    Attributes:
        spectra: (M, C). The model is linear unless it has the next two.
        fine_spectra, response: (M, E) and (C, E).
        scanner: adds each pixel's own response, pile-up and scatter. The rays must then be whole lines of
            its detector, and all of its rows unless `at` has said which.
        beam: what `at` has worked out for some rays.
    """

    spectra: Tensor
    fine_spectra: Tensor | None = None
    response: Tensor | None = None
    scanner: Scanner | None = None
    beam: Beam | None = None

    @classmethod
    def of(cls, dictionary: Dictionary, coefficients: Tensor, polychromatic: bool = True) -> Self:
        """For maps of the (M, D) mixtures of entries, on the device and in the precision of those."""
        spectra, fine, response = (
            dictionary.spectra.to(coefficients),
            dictionary.fine_spectra,
            dictionary.response,
        )
        if not polychromatic or fine is None or response is None:
            return cls(coefficients @ spectra)
        fine, response = fine.to(coefficients), response.to(coefficients)
        return cls(coefficients @ spectra, coefficients @ fine, response, dictionary.scanner)

    @property
    def energies(self) -> int:
        """E, or 0 for the linear model."""
        return 0 if self.response is None else self.response.shape[1]

    def at(self, measured: Tensor, place: slice = slice(None)) -> Self:
        """The model of the rays `sinograms[:, place]`, whose `measured` attenuation gives the scatter."""
        if self.scanner is None:
            return self
        return replace(self, beam=self.scanner.beam(measured, place if measured.ndim == 4 else slice(None)))

    def only(self, rows: list[int]) -> Self:
        """The model of some of the materials."""
        fine = None if self.fine_spectra is None else self.fine_spectra[rows]
        return replace(self, spectra=self.spectra[rows], fine_spectra=fine)

    def mixed(self, matrix: Tensor) -> Self:
        """The model of the (K, M) combinations of the materials, which are worked out in its precision."""
        fine = None if self.fine_spectra is None else (matrix @ self.fine_spectra.to(matrix)).to(self.spectra)
        return replace(self, spectra=(matrix @ self.spectra.to(matrix)).to(self.spectra), fine_spectra=fine)

    def of_rows(self, rows: slice) -> Self:
        """For a block of these rows of the detector."""
        return replace(self, scanner=self.scanner and self.scanner.select_rows(rows))

    def __call__(self, line_integrals: Tensor) -> Tensor:
        if self.fine_spectra is None:
            return linear_model(line_integrals, self.spectra)
        return self._beam(line_integrals).attenuation(line_integrals, self.fine_spectra)

    def with_slopes(self, line_integrals: Tensor, of: "SpectralModel | None" = None) -> tuple[Tensor, Tensor]:
        """The attenuation, and its (C, M, *rays) derivatives by the line integrals at a fixed scatter.

        With `of`, they are the derivatives by that model's materials, as if traces of those were added.
        """
        of = of or self
        if self.fine_spectra is None:
            slopes = of.spectra.T[(..., *[None] * (line_integrals.ndim - 1))]
            return self(line_integrals), slopes.expand(-1, -1, *line_integrals.shape[1:])
        return self._beam(line_integrals).hardened(line_integrals, self.fine_spectra, of.fine_spectra)

    def scanner_errors(self, line_integrals: Tensor, measured: Tensor, place: slice = slice(None)) -> Tensor:
        """(C, Q, *rays) independent errors of the attenuation that the scanner's uncertainty allows.

        Each is one standard deviation, and the same for all pieces of a scan. Q is 0 without a scanner.
        """
        if self.scanner is None or self.fine_spectra is None:
            return measured.new_zeros(len(measured), 0, *measured.shape[1:])
        rays = self.scanner.rays(measured, place if measured.ndim == 4 else slice(None))
        directions = error_directions(self.scanner)
        return attenuation_slopes(self.scanner, rays, line_integrals, self.fine_spectra, directions)

    def _beam(self, line_integrals: Tensor) -> Beam:
        assert self.fine_spectra is not None and self.response is not None
        if self.beam is not None or self.scanner is None:
            return self.beam or Beam(self.response)
        # With no measurement at hand, the rays scatter as their own attenuation says.
        empty = torch.zeros_like(line_integrals[:1]).expand(len(self.response), *line_integrals.shape[1:])
        beam = replace(self.scanner.beam(empty), scatter=None)
        if not self.scanner.scatters:
            return beam
        return self.scanner.beam(beam.attenuation(line_integrals, self.fine_spectra))
