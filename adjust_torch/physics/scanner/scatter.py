"""Scatter, as a sum of smooth fields that follow from what each line of the detector sees."""

import torch
from torch import Tensor

from adjust_torch.physics.scanner.parameters import by_channel, knots

# Standard deviations of the blurs, as shares of the detector's width.
_WIDTHS, _FROM_THE_OBJECT = (0.05, 0.11, 0.2, 0.35), 0.2
_USUAL_SHARE, _USUAL_BACKGROUND = 0.02, 0.003
# Of a field's mean, slope and curvature over the channels.
_ACROSS_CHANNELS = (1.0, 0.5, 0.25)
BLURRED_FIELDS = len(_WIDTHS) + 4
BLURRED_AMPLITUDES = BLURRED_FIELDS * len(_ACROSS_CHANNELS)
# The blurs are so wide that this many cells of a line serve.
_CELLS = 64


def scatter_deviations(channels: int) -> list[float]:
    """How large each amplitude usually is."""
    blurred = [_USUAL_SHARE * share for share in _ACROSS_CHANNELS] * BLURRED_FIELDS
    return blurred + [_USUAL_BACKGROUND] * (1 + len(knots(channels)))


def scatter_groups(values: Tensor) -> list[Tensor]:
    """The group "scatter", split into each field's common amplitude and its change over the channels."""
    fields = [*values[:BLURRED_AMPLITUDES].split(len(_ACROSS_CHANNELS)), values[BLURRED_AMPLITUDES:]]
    return [part for field in fields for part in (field[:1], field[1:])]


def scatter_amplitudes(values: Tensor, channels: int) -> Tensor:
    """(..., fields, C) from the (..., n) group "scatter" of a scanner's parameters."""
    place = torch.linspace(-1, 1, channels, dtype=values.dtype)
    shapes = torch.stack([torch.ones_like(place), place, 1.5 * place.square() - 0.5])
    blurred = values[..., :BLURRED_AMPLITUDES].unflatten(-1, (BLURRED_FIELDS, -1)) @ shapes
    return torch.cat([blurred, by_channel(values[..., BLURRED_AMPLITUDES:], channels).unsqueeze(-2)], -2)


def scatter_fields(attenuation: Tensor, flux: Tensor) -> Tensor:
    """(fields, C, ..., detectors) as shares of each pixel's open beam, whose relative `flux` broadcasts.

    They are the signal blurred by several widths, its mean, the photons that scatter once and get through,
    what the blurs take from beyond the detector's ends, and a constant.
    """
    attenuation = attenuation.clamp(-1, 50)
    signal, width = flux * attenuation.neg().exp(), attenuation.shape[-1]
    count, columns = min(_CELLS, width), torch.arange(width, device=signal.device)
    place = (columns.to(signal) + 0.5) / width
    is_member = (columns * count // width)[:, None] == columns[:count]
    members = is_member.to(signal) / is_member.sum(0)
    borders = torch.cat([place.new_zeros(1), is_member.sum(0).cumsum(0).to(place) / width])

    def blurred(values: Tensor, sigma: float) -> tuple[Tensor, Tensor]:
        """From within the detector, and from beyond its ends, where the values there go on."""
        before = torch.special.ndtr((borders[:, None] - place) / sigma)
        cells = values @ members
        return cells @ before.diff(dim=0), cells[..., :1] * before[0] + cells[..., -1:] * (1 - before[-1])

    within, beyond = zip(*(blurred(signal, sigma) for sigma in _WIDTHS), strict=True)
    fields = [one + other for one, other in zip(within, beyond, strict=True)]
    fields += [
        signal.mean(-1, keepdim=True).expand_as(signal),
        blurred(signal * attenuation, _FROM_THE_OBJECT)[0],
    ]
    return torch.stack([*fields, beyond[1], beyond[3], torch.ones_like(signal)]) / flux
