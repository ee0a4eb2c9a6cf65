"""Scatter, as a sum of smooth fields that follow from what each line of the detector sees."""

import torch
from torch import Tensor

from adjust_torch.physics.scanner.parameters import knots

# Standard deviations of the blurs, as shares of the detector's width.
_NEAR, _FAR, _FROM_THE_OBJECT = 0.08, 0.3, 0.2
_USUAL_SHARE, _USUAL_BACKGROUND = 0.02, 0.003
# Of a field's mean, slope and curvature over the channels.
_ACROSS_CHANNELS = (1.0, 0.5, 0.25)
_BLURRED_FIELDS = 4
# The blurs are so wide that this many cells of a line serve.
_CELLS = 64


def scatter_deviations(channels: int) -> list[float]:
    """How large each amplitude usually is."""
    blurred = [_USUAL_SHARE * share for share in _ACROSS_CHANNELS] * _BLURRED_FIELDS
    return blurred + [_USUAL_BACKGROUND] * (1 + len(knots(channels)))


def scatter_groups(values: Tensor) -> list[Tensor]:
    """The group "scatter", split into each field's common amplitude and its change over the channels."""
    blurred = _BLURRED_FIELDS * len(_ACROSS_CHANNELS)
    fields = [*values[:blurred].split(len(_ACROSS_CHANNELS)), values[blurred:]]
    return [part for field in fields for part in (field[:1], field[1:])]


def scatter_amplitudes(values: Tensor, channels: int) -> Tensor:
    """(fields, C) from the group "scatter" of a scanner's parameters."""
    count = _BLURRED_FIELDS * len(_ACROSS_CHANNELS)
    place = torch.linspace(-1, 1, channels, dtype=values.dtype)
    shapes = torch.stack([torch.ones_like(place), place, 1.5 * place.square() - 0.5])
    background = values[count] + values[count + 1 :] @ knots(channels)
    return torch.cat([values[:count].view(_BLURRED_FIELDS, -1) @ shapes, background[None]])


def scatter_fields(attenuation: Tensor, flux: Tensor) -> Tensor:
    """(fields, C, ..., detectors) as shares of each pixel's open beam, whose relative `flux` broadcasts.

    They are the signal blurred widely and narrowly, its mean, the photons that scatter once and get through,
    and a constant.
    """
    attenuation = attenuation.clamp(-1, 50)
    signal, width = flux * attenuation.neg().exp(), attenuation.shape[-1]
    place = ((torch.arange(width) + 0.5) / width).to(signal)
    cells = ((torch.arange(min(_CELLS, width)) + 0.5) / min(_CELLS, width)).to(signal)

    def blurred(values: Tensor, sigma: float) -> Tensor:
        # Two bells in a row make one that is wider by a factor of root 2.
        bell = (-((place[:, None] - cells) / sigma).square()).exp()
        return values @ (bell / bell.sum(0)) @ (bell / bell.sum(1, keepdim=True)).T

    fields = [blurred(signal, _FAR), blurred(signal, _NEAR), signal.mean(-1, keepdim=True).expand_as(signal)]
    return (
        torch.stack([*fields, blurred(signal * attenuation, _FROM_THE_OBJECT), torch.ones_like(signal)])
        / flux
    )
