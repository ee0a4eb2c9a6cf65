"""What a scanner's pixels record: its forward model."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.physics.forward import Beam, PileUp
from adjust_torch.physics.scanner.design import Design
from adjust_torch.physics.scanner.scatter import scatter_fields
from adjust_torch.physics.scanner.tables import Tables, tables_at

_PIXELS_FOR_THE_MEAN, _PIXELS_AT_ONCE = 256, 1024


@dataclass(frozen=True)
class DetectorRays:
    """What a scanner must know of some rays, which are ([rows,] views, detectors).

    Attributes:
        pixels: ([rows,] detectors, K) the numbers of their pixels; None if all pixels are alike.
        fields: (fields, C, *rays) from `scatter_fields`; None for rays that have no scatter.
    """

    pixels: Tensor | None
    fields: Tensor | None


@dataclass(frozen=True, eq=False)
class ScannerModel:
    """A design, the values and covariance of its parameters, and each pixel's own few numbers.

    Attributes:
        values: (Q,) float64 deviations from the design; `parameters` has them by name.
        covariance: (Q, Q) of those.
        pixels: ([detector_rows,] detectors, K) each pixel's own numbers; None if all pixels are alike.
        covered: (C,) the highest attenuation among the slabs that it was calibrated on, if any.
        pixels_at: (Q,) the values for which the pixels' numbers were found, if the scanner has moved since.
    """

    design: Design
    values: Tensor
    covariance: Tensor
    pixels: Tensor | None = None
    covered: Tensor | None = None
    pixels_at: Tensor | None = None

    @property
    def energies(self) -> Tensor:
        """(E,) keV."""
        return self.design.energies

    @property
    def channels(self) -> int:
        return len(self.design.kept)

    @property
    def detector_shape(self) -> tuple[int, ...] | None:
        """([detector_rows,] detectors), or None for a scanner that suits a detector of any size."""
        return None if self.pixels is None else tuple(self.pixels.shape[:-1])

    @property
    def parameters(self) -> dict[str, Tensor]:
        """Deviations from the design. They trade against each other: only their joint effect is a fact."""
        return self.design.layout.split(self.values)

    @property
    def uncertainties(self) -> dict[str, Tensor]:
        """One standard deviation of each of the `parameters`."""
        return self.design.layout.split(self.covariance.diagonal().clamp_min(0).sqrt())

    @property
    def response(self) -> Tensor:
        """(C, E) open-beam signal of the mean pixel, summing to 1."""
        response = self._mean_response()
        return response / response.sum()

    @property
    def scatters(self) -> bool:
        return self._tables.has("scatter")

    @property
    def flaws(self) -> list[str]:
        """What this scanner has beyond one response for all rays."""
        has = {
            "differing pixels": self.pixels is not None,
            "pile-up": self._tables.has("pile_up", "channel_pile_up"),
            "scatter": self.scatters,
        }
        return [name for name, is_there in has.items() if is_there]

    @property
    def pairs(self) -> tuple[Tensor, Tensor]:
        """The `pair_table` of a pixel that has no deviations of its own."""
        return self._tables.pairs

    def open_beam(self) -> Tensor:
        """(C, [[detector_rows,] detectors]) signal without an object, summing to 1 in the mean pixel."""
        if self.pixels is None:
            return self.open_signal(None)[:, 0] / self.open_signal(None).sum()
        signal = torch.cat([*map(self.open_signal, self.pixels.flatten(0, -2).split(_PIXELS_AT_ONCE))], 1)
        return (signal / signal.sum(0).mean()).unflatten(1, self.pixels.shape[:-1])

    def open_signal(self, pixels: Tensor | None) -> Tensor:
        """(C, P) signal of pixels with these (P, K) numbers, pile-up included, on the design's scale."""
        response = self._tables.response[None] if pixels is None else self.pixel_responses(pixels)
        pile_up = self.around(response, DetectorRays(pixels, None), self.values).pile_up
        return response.sum(-1).T * (1.0 if pile_up is None else pile_up.in_air().flatten(1))

    def check_detector(self, shape: tuple[int, ...]) -> None:
        """A scanner that was calibrated on one row serves every row of a detector."""
        if self.detector_shape is not None:
            _check_pixels(self.detector_shape, shape)

    def pixel_responses(self, pixels: Tensor) -> Tensor:
        """(..., C, E) open-beam signal of pixels with these (..., K) numbers."""
        if self.pixels_at is None:
            return self._tables.pixel_responses(pixels)
        before = tables_at(self.design, self.pixels_at)
        return before.pixel_responses(pixels) * self._tables.change_since(before, pixels)

    def rays(self, measured: Tensor, rows: slice = slice(None), scatter: bool = True) -> DetectorRays:
        """Those with the (C, [rows,] views, detectors) `measured` attenuation."""
        pixels = self.pixels
        if pixels is not None:
            is_one_row = pixels.ndim == 2 or len(pixels) == 1
            pixels = (pixels.reshape(pixels.shape[-2:]) if is_one_row else pixels[rows]).to(measured)
            _check_pixels(pixels.shape[:-1], (*measured.shape[1:-2], measured.shape[-1]))
        return DetectorRays(
            pixels, scatter_fields(measured, relative_flux(pixels, measured)) if scatter else None
        )

    def beam(self, measured: Tensor, rows: slice = slice(None)) -> Beam:
        """The forward model of the rays that have this `measured` attenuation, in its precision."""
        return self.beam_of(self.rays(measured, rows, self.scatters), measured)

    def beam_of(self, rays: DetectorRays, like: Tensor) -> Beam:
        if rays.pixels is None:
            response = self._tables.kept("beam", like, lambda: [_normalised(self._tables.response)])[0]
        else:
            response = _normalised(self.pixel_responses(rays.pixels)).to(like)
        return self.around(response, rays, self.values)

    def around(self, response: Tensor, rays: DetectorRays, values: Tensor) -> Beam:
        """The beam of this normalised response, with the pile-up, scatter and level that `values` give."""
        tables = tables_at(self.design, values)
        pile_up = scatter = level = None
        if tables.has("pile_up", "channel_pile_up"):
            shares, loss, sums, _ = tables.pile_up(response)
            pile_up = PileUp(shares, loss, sums, relative_flux(rays.pixels, response))
        if rays.fields is not None and tables.has("scatter"):
            amplitudes = tables.scatter_and_level(response)[0]
            scatter = torch.einsum("fc,fc...->c...", amplitudes, rays.fields.to(response))
        if tables.has("level"):
            level = tables.scatter_and_level(response)[1]
        return Beam(response, pile_up, scatter, level)

    @property
    def _tables(self) -> Tables:
        return tables_at(self.design, self.values)

    def _mean_response(self) -> Tensor:
        if self.pixels is None:
            return self._tables.response
        pixels = self.pixels.reshape(-1, self.pixels.shape[-1])
        return self.pixel_responses(pixels[:: len(pixels) // _PIXELS_FOR_THE_MEAN | 1].double()).mean(0)


def relative_flux(pixels: Tensor | None, like: Tensor) -> Tensor:
    """Each pixel's relative open beam, with an axis for the views."""
    return like.new_ones(()) if pixels is None else pixels[..., 0].exp().unsqueeze(-2).to(like)


def _normalised(response: Tensor) -> Tensor:
    # Shares that no count could show would only slow float32 down.
    return torch.threshold(response / response.sum(-1, keepdim=True).clamp_min(1e-30), 1e-15, 0)


def _check_pixels(own: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if own[-1] != shape[-1] or math.prod(own[:-1]) not in (1, math.prod(shape[:-1])):
        raise InputError(
            f"The scanner describes {' x '.join(map(str, own))} pixels, but the scan has "
            f"{' x '.join(map(str, shape))}. Calibrate with the scan's binning and rows."
        )
