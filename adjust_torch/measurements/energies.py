"""The polychromatic model on a few energies, from which the transmission at all the others follows.

Along rays of a few materials, the transmissions at a hundred energies span only one or two dozen directions.
An interpolative decomposition picks that many energies, and the detector's response is moved onto them.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from adjust_torch.devices import suits_cpu_kernel
from adjust_torch.physics.forward import Beam
from adjust_torch.physics.model import SpectralModel

# The largest error of the attenuation on the trial rays, for each e-fold of their reach up to one.
_TOLERANCE, _TRIAL_RAYS = 1e-5, 600
# In e-folds at the channels' mean attenuation: the longest rays that are thinned, and the shortest trials.
_LONGEST, _SHORTEST = 16.0, 0.125
# Noise makes line integrals negative. The trials allow this share of their reach.
_NEGATIVE = 1 / 16


def thinned(model: SpectralModel, lengths: Tensor) -> SpectralModel:
    """For just these (M, *rays) line integrals, to which `model.at` has been applied. Without gradients."""
    fine, response = model.fine_spectra, model.response
    if fine is None or response is None or not suits_cpu_kernel(lengths, fine, response):
        return model
    sizes = model.spectra.abs().mean(1).clamp_min(1e-30)
    total, net = sizes @ lengths.flatten(1).abs(), sizes @ lengths.flatten(1)
    reach = max(float(total.max()), float((total - net).max()) / 2 / _NEGATIVE, _SHORTEST)
    if not reach <= _LONGEST:
        return model
    tables = (one.detach().double().numpy().tobytes() for one in (fine / sizes[:, None], response))
    if (found := _skeleton(*tables, model.energies, 2.0 ** math.ceil(math.log2(reach)))) is None:
        return model
    beam, (kept, spread) = model.beam or Beam(response), found
    beam = replace(beam, response=(beam.response.double() @ spread).to(lengths))
    return SpectralModel(model.spectra, fine[:, kept], (response.double() @ spread).to(lengths), beam=beam)


@lru_cache(maxsize=32)
def _skeleton(spectra: bytes, responses: bytes, energies: int, reach: float) -> tuple[Tensor, Tensor] | None:
    """K energies, and the (E, K) weights that give all from them. None if half of them are not enough."""
    from scipy.linalg import qr, solve_triangular

    fine, response = (np.frombuffer(one).reshape(-1, energies) for one in (spectra, responses))
    random = np.random.default_rng(0)
    more, less = random.dirichlet(np.full(len(fine) + 1, 0.4), (2, _TRIAL_RAYS))[..., 1:]
    more[::2] *= random.random((_TRIAL_RAYS // 2, 1)) ** 3
    lengths = 1.1 * reach * (more - _NEGATIVE * less)
    passed, weights = np.exp((-lengths @ fine).clip(-300, 300)), np.abs(response).max(0) + 1e-30
    signal = (passed @ response.T).clip(1e-300)
    triangle, order = qr(passed * weights / signal.min(1, keepdims=True), mode="r", pivoting=True)
    for count in range(4, min(energies // 2, int(np.count_nonzero(triangle.diagonal()))), 2):
        kept, spread = order[:count], np.empty((energies, count))
        spread[order] = solve_triangular(triangle[:count, :count], triangle[:count]).T
        spread *= weights[kept] / weights[:, None]
        moved = response @ spread
        # Weights of both signs also magnify the rounding of single precision.
        error = np.abs(passed[:, kept] @ moved.T - signal) + 1e-8 * passed[:, kept] @ np.abs(moved).T
        if (error < _TOLERANCE * min(reach, 1) * signal).all():
            return torch.from_numpy(kept.astype(np.int64)), torch.from_numpy(spread)
    return None
