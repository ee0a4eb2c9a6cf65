"""How well a set of dictionary entries fits a scan in which the beam hardens.

Such a scan has more directions than materials, so pooled rays are fitted with the full model instead.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from adjust_torch.solvers.joint.data.subspace import Subspace
from adjust_torch.solvers.joint.data.terms import hardened

_RAYS = 300
_NEWTON_STEPS = 4
# Pooling before the logarithm is undone, and the tables, leave about this relative error.
_MODEL_ERROR = 1e-3
# Errors of the model repeat from ray to ray, so the rays count as only this many measurements.
_INDEPENDENT_RAYS = 100


class PolychromaticEvidence:
    """Costs of sets of entries, on the scale of `SpectralEvidence`."""

    def __init__(self, subspace: Subspace, fine_spectra: Tensor, response: Tensor) -> None:
        self._spectra = fine_spectra.detach().cpu().double()
        self._response = response.detach().cpu().double()[subspace.channels]
        rays = _varied_rays(subspace)
        self._measured = subspace.block_means[:, rays]
        self._weights = 1 / (subspace.block_variances[:, rays] + (_MODEL_ERROR * self._measured).square())
        self._misfits: dict[frozenset[int], float] = {}

    def cost(self, chosen: Sequence[int]) -> float:
        return _INDEPENDENT_RAYS * math.log(self.misfit(chosen) + 0.25)

    def costs_with(self, base: Sequence[int]) -> np.ndarray:
        """(D,) cost of `base` with each entry added."""
        return np.array([np.inf if e in base else self.cost([*base, e]) for e in range(len(self._spectra))])

    def misfit(self, chosen: Sequence[int]) -> float:
        """Chi-squared per degree of freedom; about 1 if the entries explain the scan."""
        if (key := frozenset(chosen)) not in self._misfits:
            self._misfits[key] = self._fit(self._spectra[sorted(key)])
        return self._misfits[key]

    def relative_misfit(self, chosen: Sequence[int]) -> float:
        """The misfit as a share of the attenuation."""
        typical = float((self._measured.square() * self._weights).mean())
        return math.sqrt(max(self.misfit(chosen) - 1, 0) / typical)

    def _fit(self, spectra: Tensor) -> float:
        channels, rays = self._measured.shape
        lengths = torch.zeros(len(spectra), rays, dtype=torch.float64)
        for _ in range(_NEWTON_STEPS):
            fitted, slopes = hardened(lengths, spectra, self._response)
            weighted = slopes * self._weights[:, None]
            curvature = torch.einsum("cmr,cnr->rmn", weighted, slopes)
            curvature.diagonal(dim1=1, dim2=2).mul_(1 + 1e-9).add_(1e-30)
            pull = (weighted * (self._measured - fitted)[:, None]).sum(0)
            lengths = lengths + torch.linalg.solve(curvature, pull.T).T
        residual = hardened(lengths, spectra, self._response)[0] - self._measured
        # A length that is negative by more than its noise is a misfit too.
        negative = lengths.clamp_max(0).square() / torch.linalg.inv(curvature).diagonal(dim1=1, dim2=2).T
        squares = (residual.square() * self._weights).sum() + (negative - 1).clamp_min(0).sum()
        freedom = channels - len(spectra)
        misfit = (float(squares) / rays + max(1 - freedom, 0)) / max(freedom, 1)
        return misfit if math.isfinite(misfit) else 1e30


def _varied_rays(subspace: Subspace) -> Tensor:
    """The blocks at both extremes of each direction, so that small inserts are seen, and an even sample."""
    scores = subspace.directions @ (subspace.block_means * subspace.whitening[:, None])
    order, share = scores.argsort(1), max(_RAYS // (4 * len(scores)), 1)
    inside = order[0, scores[0, order[0]].abs() > 0.05 * scores[0].abs().max()]
    even = inside[:: max(2 * len(inside) // _RAYS, 1)]
    return torch.cat([order[:, :share].flatten(), order[:, -share:].flatten(), even]).unique()
