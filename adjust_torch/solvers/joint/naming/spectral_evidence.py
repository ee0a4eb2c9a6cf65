"""How well a set of dictionary entries spans a scan's subspace.

Costs are -2 log likelihood. Each direction is a combination of the entries, plus noise, plus an error of
the table. That error is taken to be smooth across channels and of unknown size, so absorption edges decide
a name even where the table is off by many percent, and exact tables are used to the full.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from adjust_torch.solvers.joint.data.subspace import Subspace

# Sizes of the table's error to try, relative to a direction.
_ERRORS = torch.cat([torch.zeros(1), torch.logspace(-4.5, 0.5, 11)]).double()
_COST_OF_ANY_ERROR = 6.0
# The error stays correlated over this share of the channels, but for a small independent part.
_CORRELATION, _INDEPENDENT = 0.15, 0.01
# The median step between channels, over the typical value, is about 1 for white noise and 0 for a spectrum.
_RAGGED, _CHANNELS_TO_JUDGE = 0.5, 16


class SpectralEvidence:
    """Costs of sets of entries under the linear model.

    Attributes:
        atoms: (D, c) whitened entries of unit length.
    """

    def __init__(self, subspace: Subspace, spectra: Tensor) -> None:
        self.subspace = subspace
        self.atoms = torch.nn.functional.normalize(subspace.whitened(spectra), dim=1, eps=1e-300)
        spreads, modes = torch.linalg.eigh(error_covariance(subspace))
        variances = 1 + (subspace.strengths[:, None] * _ERRORS)[..., None].square() * spreads.clamp_min(0)
        # In the error's own modes every (direction, error) has a diagonal metric: (K, errors, c).
        self._weights = variances.rsqrt()
        self._atoms = self.atoms @ modes
        self._observed = (subspace.directions * subspace.strengths[:, None] @ modes)[:, None] * self._weights
        self._constant = variances.log().sum(-1) + _COST_OF_ANY_ERROR * (_ERRORS > 0)
        # No entry is present in far greater amount than all the signal; this keeps similar entries finite.
        self._ridge = 0.3 / float(subspace.strengths[0])

    def cost(self, chosen: Sequence[int]) -> float:
        return float(self._costs(chosen[:-1], chosen[-1:]).amin(1).sum())

    def costs_with(self, base: Sequence[int]) -> np.ndarray:
        """(D,) cost of `base` with each entry added."""
        return self._costs(base, range(len(self.atoms))).amin(1).sum(0).numpy()

    def table_error(self, chosen: Sequence[int]) -> Tensor:
        """(K,) size of the error that each direction needs beyond noise; 0 where noise explains it."""
        costs = self._costs(chosen[:-1], chosen[-1:])[..., 0]
        # The noise is only known roughly, so a small gain proves no error.
        is_needed = costs[:, 0] - costs.amin(1) > self.atoms.shape[1]
        return _ERRORS[costs.argmin(1)] * is_needed

    def unexplained(self, chosen: Sequence[int]) -> Tensor:
        """(K,) share of each direction's length that lies outside the entries' span, beyond noise."""
        outside = self.outside(chosen, self.subspace.directions)
        excess = outside - 2 * self.atoms.shape[1] / self.subspace.strengths.square()
        return excess.clamp_min(0).sqrt() * ~_is_ragged(self.subspace.directions)

    def misplaced_edge(self, chosen: Sequence[int]) -> float:
        """The largest misfit beyond noise in any one channel, as a share of the entries' attenuation there.

        A neighbouring element fits all channels but those between the two edges, so it hardly shows in
        `unexplained`.
        """
        atoms, directions = self.atoms[list(chosen)], self.subspace.directions
        amounts = torch.linalg.lstsq(atoms.T, directions.T, driver="gelsd").solution.T
        misfit = directions - amounts @ atoms
        # A measured entry brings noise of its own, which shows as scatter from channel to channel.
        scatter = misfit.diff(dim=1, prepend=misfit[:, :1]).abs().median(1).values
        excess = misfit.abs() - 6 * scatter.maximum(1 / self.subspace.strengths)[:, None]
        return float((excess / (amounts.abs() @ atoms.abs() + directions.abs()).clamp_min(1e-300)).max())

    def outside(self, chosen: Sequence[int], vectors: Tensor) -> Tensor:
        """Squared distance of each of (n, c) `vectors` from the span of the chosen entries."""
        span = torch.linalg.qr(self.atoms[list(chosen)].T).Q
        distances: Tensor = (vectors - vectors @ span @ span.T).square().sum(1)
        return distances

    def _costs(self, base: Sequence[int], extra: Sequence[int]) -> Tensor:
        """(K, errors, len(extra)): restricted likelihood of what lies outside each span."""
        count = len(base)
        columns = self._atoms[[*base, *extra]].T * self._weights[..., None]
        columns = torch.cat([columns, self._observed[..., None]], -1)
        ridge = torch.eye(count, columns.shape[-1], dtype=columns.dtype) * self._ridge
        columns = torch.cat([columns, ridge.expand(*columns.shape[:2], -1, -1)], -2)
        span, triangle = torch.linalg.qr(columns[..., :count])
        rest = columns[..., count:] - span @ (span.mT @ columns[..., count:])
        atoms, observed = rest[..., :-1], rest[..., -1:]
        lengths = atoms.square().sum(-2) + self._ridge**2
        misfit = observed.square().sum(-2) - (observed.mT @ atoms)[..., 0, :].square() / lengths
        volume = triangle.diagonal(dim1=-2, dim2=-1).square().log().sum(-1, keepdim=True) + lengths.log()
        costs: Tensor = misfit + volume - volume[:, :1] + self._constant[..., None]
        return costs


def _is_ragged(directions: Tensor) -> Tensor:
    """(K,) True for directions that jump about in many channels: faults of the detector, not spectra."""
    steps = directions.diff(dim=1).abs()
    if steps.shape[1] < _CHANNELS_TO_JUDGE:
        return torch.zeros(len(directions), dtype=torch.bool)
    return steps.median(1).values * steps.shape[1] ** 0.5 > _RAGGED


def error_covariance(subspace: Subspace) -> Tensor:
    """(c, c) of trace about 1: an error in proportion to the typical spectrum."""
    leading = subspace.directions[0]
    place = torch.linspace(0, 1, len(leading), dtype=torch.float64)
    correlation = (-(place[:, None] - place).abs() / _CORRELATION).exp() + _INDEPENDENT * torch.eye(
        len(place)
    )
    size = leading.abs() + 0.05 / len(leading) ** 0.5
    return correlation * size.outer(size)
