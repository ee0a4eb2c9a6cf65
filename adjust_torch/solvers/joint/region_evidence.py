"""What the constraints on the maps say about a set of entries, where their spectra alone cannot decide.

Every uniform region of the object must be a mixture of the entries, with no negative fraction and no sum
above the bound. Among sets that manage that, the simplest account wins: a pure entry beats a diluted one
or a pair, and those beat an arbitrary mixture, by the log of how much room each leaves for coincidence.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import combinations

import numpy as np
import torch
from scipy import ndimage
from scipy.optimize import nnls

from adjust_torch.projectors import Projector
from adjust_torch.projectors.fbp import ray_shares
from adjust_torch.solvers.joint.measurements import Measurements
from adjust_torch.solvers.joint.prior import blur
from adjust_torch.solvers.joint.subspace import Subspace
from adjust_torch.solvers.joint.total_variation import gradient

_MOST_REGIONS = 24
_SMALLEST_REGION = 4
# A voxel is flat if it differs from its neighbours by less than this share of its value, beyond noise.
_FLAT = 0.03
# Relative error of a region's mean, along itself and from the other regions' streaks, in a complete scan.
_OWN_ERROR, _LEAK = 0.01, 0.004
# Squared distances beyond this grow only logarithmically: a region may be an artefact.
_OUTLIER = 20.0
# Prior cost of each kind of account beyond a pure entry.
_DILUTED, _PAIR, _MIXTURE = 1.0, 2.0, 3.0


class RegionEvidence:
    """Costs of sets of entries, as -2 log likelihood of the regions' mean spectra."""

    def __init__(
        self,
        data: Measurements,
        projector: Projector,
        subspace: Subspace,
        spectra: torch.Tensor,
        bound: float | None,
        table_error: float,
    ) -> None:
        means, noise = _regions(data, projector, subspace)
        geometry = projector.geometry
        missing = max(1 - float(ray_shares(geometry).mean(1).sum()) / np.pi, 0) + 0.5 / geometry.views
        leak = (_LEAK + missing) ** 2 * means.T @ means / max(len(means), 1)
        atoms = (subspace.whitened(spectra) @ subspace.directions.T).numpy()
        self._bound = bound
        # Each region, and the entries, in units of that region's own error.
        self._regions: list[tuple[np.ndarray, np.ndarray]] = []
        for mean, variance in zip(means, noise, strict=True):
            own = (_OWN_ERROR + missing + table_error) ** 2 * np.outer(mean, mean)
            independent = (variance + (0.2 * table_error) ** 2 * mean @ mean) * np.eye(len(mean))
            whitening = np.linalg.inv(np.linalg.cholesky(own + leak + independent))
            is_new = all(np.sum((whitening @ (mean - seen)) ** 2) > 9 for seen in means[: len(self._regions)])
            self._regions.append((whitening @ mean * is_new, atoms @ whitening.T))
        self._regions = [region for region in self._regions if region[0] @ region[0] > 25]
        self._segment = cache(self._segment_costs)

    def cost(self, chosen: Sequence[int]) -> float:
        if not self._regions:
            return 0.0
        choice = 2 * math.log(len(chosen))
        accounts = [self._mixture_costs(chosen) + _MIXTURE]
        for entry in chosen:
            accounts += [self._segment(entry, entry) + choice, self._segment(None, entry) + choice + _DILUTED]
        accounts += [self._segment(*pair) + 2 * choice + _PAIR for pair in combinations(sorted(chosen), 2)]
        return float(np.min(accounts, axis=0).sum())

    def purest_entries(self) -> list[int]:
        """For each region, the entry nearest to it."""
        return sorted({int(np.square(atoms - mean).sum(1).argmin()) for mean, atoms in self._regions})

    def _segment_costs(self, first: int | None, last: int) -> np.ndarray:
        """Each region as a point between two entries; None is empty space."""
        costs = []
        for mean, atoms in self._regions:
            start = np.zeros_like(mean) if first is None else atoms[first]
            along = (atoms[last] - start) * (self._reach(mean, atoms[last]) if first is None else 1)
            share = np.clip((mean - start) @ along / max(along @ along, 1e-300), 0, 1)
            costs.append(_robust(np.sum((start + share * along - mean) ** 2)) + _room(along @ along))
        return np.array(costs)

    def _mixture_costs(self, chosen: Sequence[int]) -> np.ndarray:
        costs = []
        for mean, atoms in self._regions:
            corners = np.array([atoms[entry] * self._reach(mean, atoms[entry]) for entry in chosen])
            # The heavy last row makes the fractions, with that of empty space, sum to one.
            heavy = 1e3 * np.abs(corners).max()
            system = np.block([[corners.T, np.zeros((len(mean), 1))], [np.full(len(chosen) + 1, heavy)]])
            distance = nnls(system, np.append(mean, heavy), maxiter=1000)[1]
            costs.append(_robust(distance**2) + _room(np.linalg.svd(corners, compute_uv=False) ** 2))
        return np.array(costs)

    def _reach(self, mean: np.ndarray, atom: np.ndarray) -> float:
        """The largest fraction of an entry: the bound, or without one, plenty."""
        return self._bound or 10 * float(np.linalg.norm(mean) / max(np.linalg.norm(atom), 1e-300))


def _robust(squared_distance: float) -> float:
    return _OUTLIER * math.log1p(squared_distance / _OUTLIER)


def _room(squared_lengths: np.ndarray | float) -> float:
    return float(np.sum(np.log1p(squared_lengths / (2 * np.pi))))


def _regions(data: Measurements, projector: Projector, subspace: Subspace) -> tuple[np.ndarray, np.ndarray]:
    """(regions, K) mean of each flat region along the directions, largest first, and its noise variance."""
    ndim = projector.geometry.ndim
    unmix = (subspace.directions * subspace.whitening).to(data.sinograms)
    parts = [piece.noise.debiased(piece.attenuation)[subspace.channels] for piece in data.pieces()]
    sinograms = torch.cat([torch.tensordot(unmix, part, 1) for part in parts], 1)
    # A channel of pure noise, treated alike, shows what noise looks like in these images.
    noise = torch.randn(1, *sinograms.shape[1:], generator=torch.Generator().manual_seed(0)).to(sinograms)
    width = 3 if max(projector.geometry.shape) < 200 else 5
    images = blur(projector.fbp(torch.cat([sinograms, noise])), ndim, width)
    slopes = gradient(images, ndim).square().sum(0)
    allowed = 3 * (len(sinograms) + 2) * slopes[-1].mean() + _FLAT**2 * images[:-1].square().sum(0)
    labels, count = ndimage.label(ndimage.binary_erosion((slopes[:-1].sum(0) < allowed).cpu().numpy()))
    sizes = np.bincount(labels.ravel(), minlength=count + 1)
    kept = [label for label in np.argsort(-sizes) if label and sizes[label] >= _SMALLEST_REGION][
        :_MOST_REGIONS
    ]
    sums = [
        np.bincount(labels.ravel(), image.ravel(), count + 1)[kept] for image in images[:-1].cpu().numpy()
    ]
    variance = float(images[-1].var()) / np.maximum(sizes[kept] / width**ndim, 1)
    return (np.array(sums) / sizes[kept]).T, variance
