"""From line integrals of the maps to log attenuation: the linear model, and the one polychromatic model.

Everything here is differentiable, and works in the precision of the line integrals.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.devices import can_fuse, fused_or_plain, suits_cpu_kernel
from adjust_torch.errors import InputError

# Rays are taken in chunks of about this many values of the (energies, rays) intermediate.
_CHUNK_VALUES = 1 << 19
# Keeps products of a transmission clear of slow subnormal numbers. What is cut off is darker than any count.
_DARKEST = {torch.float32: 50.0, torch.float64: 600.0}
# With fewer rays for each response, the kernels are no quicker than tensor operations.
_FEWEST_VIEWS = 8
# A fit may try negative scatter or pile-up. They never take more than this share of a signal.
_MOST_TAKEN = 0.8


@dataclass(frozen=True)
class PileUp:
    """Photons that arrive together. All three are for the mean pixel's open beam.

    Attributes:
        shares: (C,) of each channel in the rate.
        loss: (C,) a channel keeps exp(-loss * rate) of its counts.
        sums: (C, C) what a channel gains from pairs with a photon of each channel, per unit of rate.
        flux: each pixel's rate in the open beam over the mean; broadcasts to the rays.
    """

    shares: Tensor
    loss: Tensor
    sums: Tensor
    flux: Tensor

    def in_air(self, ndim: int = 3) -> Tensor:
        """(C, ...) the recorded open beam over the true one, with `ndim` axes."""
        loss, gain = (values.view(-1, *[1] * (ndim - 1)) for values in (self.loss, self.sums.sum(1)))
        return (-loss * self.flux).exp() * (1 + self.flux * gain).clamp_min(1 - _MOST_TAKEN)

    def __call__(self, signal: Tensor, changes: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The recorded (C, ...) transmission, and the (C, K, ...) `changes` of the true one carried along."""
        loss = _along_channels(self.loss, signal)
        rate, paired = (
            self.flux * torch.tensordot(self.shares, signal, 1),
            torch.tensordot(self.sums, signal, 1),
        )
        kept = (-loss * rate).exp() / self.in_air(signal.ndim)
        recorded = kept * (signal + (rate * paired).maximum(-_MOST_TAKEN * signal))
        if changes is None:
            return recorded, None
        by_rate = (kept * paired - loss * recorded)[:, None] * self.flux
        direct = kept[:, None] * (changes + rate * torch.tensordot(self.sums, changes, 1))
        return recorded, direct + by_rate * torch.tensordot(self.shares, changes, 1)


@dataclass(frozen=True)
class Beam:
    """How a detector turns what some rays transmit at E energies into C channels.

    Attributes:
        response: (C, E) with rows summing to 1. With ([rows,] detectors) in front, each pixel has its own,
            and the rays must be ([rows,] views, detectors).
        scatter: (C, *rays) added signal, as a share of the open beam.
        level: (C,) log of the beam's brightness over that of the flat field.
    """

    response: Tensor
    pile_up: PileUp | None = None
    scatter: Tensor | None = None
    level: Tensor | None = None

    def attenuation(self, line_integrals: Tensor, fine_spectra: Tensor) -> Tensor:
        """(C, *rays) log attenuation of (M, *rays) line integrals of the (M, E) spectra."""
        least, sums = self._sums(line_integrals, fine_spectra)
        return self.recorded(least, sums[:, 0])[0]

    def hardened(
        self, line_integrals: Tensor, fine_spectra: Tensor, of: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The attenuation, and its (C, M, *rays) slopes: the spectra as the hardened beam sees them.

        The slopes are those of the (D, E) spectra `of`, if these are given.
        """
        factors = torch.cat([torch.ones_like(fine_spectra[:1]), -(fine_spectra if of is None else of)])
        least, sums = self._sums(line_integrals, fine_spectra, factors)
        attenuation, slopes = self.recorded(least, sums[:, 0], sums[:, 1:])
        assert slopes is not None
        return attenuation, slopes

    def detect(self, by_energy: Tensor, factors: Tensor | None = None) -> Tensor:
        """(C, K, *rays) sums of (E, *rays) values over the response times (K, E) or (C, K, E) `factors`."""
        if self.response.ndim > 2 and factors is not None and by_energy.shape[-2] < factors.shape[-2]:
            # With few views for each pixel, it is cheaper to weigh the rays than the responses.
            weighed = self.response.unsqueeze(-4).movedim(-2, 0) * by_energy.movedim(0, -1)
            return (factors @ weighed.flatten(1, -2).mT).unflatten(-1, weighed.shape[1:-1])
        weights = self.response.unsqueeze(-2)
        weights = weights if factors is None else weights * factors
        if self.response.ndim == 2:
            return torch.tensordot(weights, by_energy, 1)
        by_pixel = by_energy.movedim(0, -1).transpose(-2, -3) @ weights.flatten(-3, -2).mT
        return by_pixel.transpose(-2, -3).movedim(-1, 0).unflatten(0, weights.shape[-3:-1])

    def spread(self, by_channel: Tensor) -> Tensor:
        """(E, *rays) from (C, *rays): the adjoint of `detect`, for pixels that are all alike."""
        return torch.tensordot(self.response.T, by_channel, 1)

    def recorded(
        self, least: Tensor, signal: Tensor, changes: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """Log attenuation of the (C, *rays) transmission `signal / exp(least)`; (C, K, *rays) slopes."""
        if self.pile_up is not None or self.scatter is not None:
            brightness = least.clamp(-_DARKEST[torch.float32], _DARKEST[signal.dtype] / 2).neg().exp()
            signal, changes = signal * brightness, None if changes is None else changes * brightness
            if self.scatter is not None:
                signal = signal + self.scatter.maximum(-_MOST_TAKEN * signal)
            if self.pile_up is not None:
                signal, changes = self.pile_up(signal, changes)
            least = torch.zeros_like(least)
        signal = signal.clamp_min(torch.finfo(signal.dtype).tiny)
        attenuation = least - signal.log()
        if self.level is not None:
            attenuation = attenuation - _along_channels(self.level, signal)
        return attenuation, None if changes is None else -changes / signal[:, None]

    def _sums(
        self, lines: Tensor, fine_spectra: Tensor, factors: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """`relative_transmission` and then `detect`; outside autograd, in one kernel."""

        def plain() -> tuple[Tensor, Tensor]:
            least, transmission = relative_transmission(lines, fine_spectra)
            return least, self.detect(transmission, factors)

        def fused() -> tuple[Tensor, Tensor]:
            if lines.is_cpu:
                from adjust_torch.physics.forward_cpu import detected_sums
            else:
                from adjust_torch.physics.forward_triton import detected_sums

            given = torch.ones_like(fine_spectra[:1]) if factors is None else factors
            return detected_sums(lines, fine_spectra, self.response, given, _DARKEST[lines.dtype])

        suits = self.response.ndim == 2 or lines.shape[-2] >= _FEWEST_VIEWS
        tensors = (lines, fine_spectra, self.response, factors)
        if suits and suits_cpu_kernel(*tensors):
            return fused()
        if not suits or lines.dtype != torch.float32 or not can_fuse(*tensors):
            return plain()
        name = "the polychromatic sums" + " per pixel" * (self.response.ndim > 2)
        return fused_or_plain(name, lines.device, fused, plain)


def relative_transmission(line_integrals: Tensor, fine_spectra: Tensor) -> tuple[Tensor, Tensor]:
    """Each ray's least attenuation, and the (E, *rays) transmission relative to that. Neither overflows."""
    exponents = torch.tensordot(-fine_spectra.T, line_integrals, 1)
    highest = exponents.detach().amax(0)
    return -highest, exponents.sub_(highest).clamp_min_(-_DARKEST[exponents.dtype]).exp_()


def linear_model(line_integrals: Tensor, spectra: Tensor) -> Tensor:
    """(C, ...) log attenuation of (M, ...) line integrals, for (M, C) spectra of narrow channels."""
    _check_materials(line_integrals, spectra)
    return torch.tensordot(spectra.to(line_integrals).T, line_integrals, dims=1)


def polychromatic_model(line_integrals: Tensor, fine_spectra: Tensor, response: Tensor) -> Tensor:
    """(C, ...) log attenuation with beam hardening: -log sum_e response[c, e] exp(-attenuation[e]).

    Args:
        line_integrals: (M, ...).
        fine_spectra: (M, E).
        response: (C, E), rows summing to 1.
    """
    _check_materials(line_integrals, fine_spectra)
    if response.ndim != 2 or response.shape[1] != fine_spectra.shape[1]:
        raise InputError(
            f"response must be (channels, {fine_spectra.shape[1]}), not {tuple(response.shape)}."
        )
    # Double precision, because one channel can be e^100 times darker than another along the same ray.
    spectra, weights = (values.to(line_integrals.device).double() for values in (fine_spectra, response))
    chunks = line_integrals.reshape(len(spectra), -1).split(_CHUNK_VALUES // spectra.shape[1] + 1, dim=1)
    pieces = [Beam(weights).attenuation(rays.double(), spectra).to(rays.dtype) for rays in chunks]
    return torch.cat(pieces, dim=1).reshape(len(response), *line_integrals.shape[1:])


def _along_channels(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.ndim - 1))


def _check_materials(line_integrals: Tensor, spectra: Tensor) -> None:
    if spectra.ndim != 2 or line_integrals.shape[:1] != spectra.shape[:1]:
        raise InputError(
            f"line_integrals {tuple(line_integrals.shape)} and spectra {tuple(spectra.shape)} must both "
            "have the materials on their first axis."
        )
