"""What it means for normally distributed amounts that none of them can be negative."""

import math

import torch
from torch import Tensor
from torch.special import erfcx

# Standard deviations above zero from which an amount is positive anyway.
_SURE = 8.0


def all_positive(means: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log of the chance of that, and the (m, ...) means and (m, m, ...) covariance given it.

    Each amount is cut off at zero in turn, and the others follow it (Mendell and Elston 1974). Taken one by
    one, two entries that look alike would each seem likely to be positive although their sum is not.
    """
    chance, means, covariance = means.new_zeros(means.shape[1:]), means.clone(), covariance.clone()
    for row in range(len(means)):
        spread = covariance[row, row].sqrt()
        above = (means[row] / spread).clamp_max(_SURE)
        tail = erfcx(above / -math.sqrt(2))
        chance += (tail / 2).log() - above.square() / 2
        hazard, along = math.sqrt(2 / math.pi) / tail, covariance[row] / spread
        means.addcmul_(along, hazard)
        lost = (hazard * (hazard + above)).clamp(0, 1 - torch.finfo(torch.float32).eps)
        covariance.addcmul_(along[:, None], along * lost, value=-1)
    return chance, means, covariance
