"""The thickness of one tube's filter, from a region of one known material."""

import numpy as np
import torch
from numpy.typing import NDArray

from adjust_torch.physics.forward import polychromatic_model

_THICKEST_FILTER = 20.0


def filter_thickness(
    sinogram: NDArray,
    weights: NDArray,
    response: NDArray,
    inside: NDArray,
    of_filter: NDArray,
    longest: float,
) -> float:
    """Millimetres of filter at which the region reconstructs to a fraction of 1; NaN if there are none.

    Args:
        weights: of the rays of the `sinogram` in the region's mean.
        response, inside, of_filter: (E,) without the filter, and 1/mm of the region and of the filter.
        longest: mm that no path exceeds.
    """
    from scipy.optimize import brentq

    lengths = longest * np.linspace(0, 1, 200) ** 2
    spectra, beam = torch.from_numpy(np.stack([inside, of_filter])), torch.from_numpy(response[None])

    def excess(thickness: float) -> float:
        paths = torch.from_numpy(np.stack([lengths, np.full_like(lengths, thickness)]))
        curve = polychromatic_model(paths, spectra, beam)[0].numpy()
        # Noise in air is as often negative as positive, and must stay so.
        crossed = np.sign(sinogram) * np.interp(np.abs(sinogram), curve - curve[0], lengths)
        return float((weights * crossed).sum()) - 1

    if not excess(0) <= 0 <= excess(_THICKEST_FILTER):
        return np.nan
    return float(brentq(excess, 0, _THICKEST_FILTER, xtol=1e-3))
