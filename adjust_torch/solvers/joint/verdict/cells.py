"""Rays pooled into a few hundred cells, in which a faint misfit stands out from the noise."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from adjust_torch.geometry import Geometry

# Cells along the detector's rows, the views and the detector's columns. A rod a tenth as wide as the
# detector covers three cells and moves by about as many within one.
_ROWS, _VIEWS, _COLUMNS = 6, 16, 32


@dataclass(frozen=True)
class Cells:
    """The last axes are (rows, views, columns) of cells. Float64 on the CPU.

    Attributes:
        misfit: (C, ...) weighted sum of what no amounts of the materials explain.
        by_view: (C, ...) the same with every other view negated, which leaves the noise alone.
        by_column: (C, ...) the same with every other column negated, which leaves noise and rings.
        weights: (C, ...) sum of the inverse variances.
        lengths: (M, ...) mean line integrals of the maps.
        rod: (1, ...) mean line integral of the rod that detection limits refer to.
    """

    misfit: Tensor
    by_view: Tensor
    by_column: Tensor
    weights: Tensor
    lengths: Tensor
    rod: Tensor


class Pooling:
    """Sums (..., *sinogram_shape) values over cells, a piece of the scan at a time."""

    def __init__(self, geometry: Geometry, like: Tensor, share: float) -> None:
        """`share` is that of the whole scan which this geometry covers."""
        self._is_flat = geometry.ndim == 2
        rows = 1 if self._is_flat else geometry.sinogram_shape[0]
        groups = min(rows, math.ceil(_ROWS * share))
        self._rows = torch.eye(groups)[:, torch.arange(rows) * groups // rows].to(like)
        ranks = torch.from_numpy(np.argsort(np.argsort(geometry.angles, kind="stable")))
        self._views = _paired(ranks, _VIEWS).to(like)
        self._columns = _paired(torch.arange(geometry.sinogram_shape[-1]), _COLUMNS).to(like)

    def sums(self, values: Tensor, place: slice = slice(None)) -> Tensor:
        """(..., rows, views, columns) of the values that lie at `place` on the sinogram's first axis."""
        return self._pooled(values @ self._columns[0].T, place, 0)

    def signed_sums(self, values: Tensor, place: slice) -> Tensor:
        """Stacked: the plain sums, those with alternating views, and those with alternating columns."""
        plain, alternating = (values @ columns.T for columns in self._columns)
        parts = [(plain, 0), (plain, 1), (alternating, 0)]
        return torch.stack([self._pooled(part, place, sign) for part, sign in parts])

    def means(self, values: Tensor) -> Tensor:
        return self.sums(values) / self.sums(torch.ones_like(values[:1]))

    def _pooled(self, values: Tensor, place: slice, sign: int) -> Tensor:
        if self._is_flat:
            return (self._views[sign][:, place] @ values).unsqueeze(-3).double()
        return torch.einsum("gr,...rvk->...gvk", self._rows[:, place], self._views[sign] @ values).double()


def _paired(ranks: Tensor, most: int) -> Tensor:
    """(2, groups, len(ranks)): membership of groups of neighbouring pairs, plain and with a pair's signs."""
    pairs = max(len(ranks) // 2, 1)
    groups = min(pairs, most)
    members = torch.eye(groups)[:, (ranks // 2).clamp_max(pairs - 1) * groups // pairs]
    return torch.stack([members, members * (1 - 2 * (ranks % 2)) * (ranks < len(ranks) // 2 * 2)])
