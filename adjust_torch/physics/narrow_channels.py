"""The beam hardens within a narrow channel too, which a table of one value for each leaves out."""

import torch
from torch import Tensor

# The loss is half the variance of the attenuation over the channel. In squares of `channel_errors`, that is
# this for a slope, and up to the second for an absorption edge, wherever in the channel it lies.
_OF_A_SLOPE, _OF_AN_EDGE = 1.85, 5.5


def hardening(channel_errors: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """(C, ...) attenuation that is lost behind (M, ...) line integrals; and the most that edges add to it.

    `channel_errors` (M, C) are those of `Dictionary.channel_errors`.
    """
    falling, rising = (torch.tensordot(one.relu().T, lengths, 1) for one in (-channel_errors, channel_errors))
    return _OF_A_SLOPE * falling.square(), _OF_AN_EDGE * rising.square()
