"""Rays pooled into a few hundred cells, in which a faint misfit stands out from the noise."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from adjust_torch.geometry import Geometry

# Cells along the detector's rows, the views and the detector's columns. A rod a tenth as wide as the
# detector covers three cells and moves by about as many within one.
_ROWS, _VIEWS, _COLUMNS = 4, 16, 32


@dataclass(frozen=True)
class Cells:
    """The last axes are (rows, views, columns) of cells. Float64 on the CPU.

    Attributes:
        misfit: (C, ...) weighted sum of what no amounts of the materials explain.
        by_view: (C, ...) the same with every other view negated, which leaves the noise alone.
        by_column: (C, ...) the same with every other column negated, which leaves noise and rings.
        weights: (C, ...) sum of the inverse variances.
        steepness: (C, ...) weighted sum of what averaging counts across edges may take from the attenuation.
        rays: (...) their number.
        lengths: (M, ...) sum of the maps' line integrals.
        rod: (...) the same for the rod that detection limits refer to.
        shifts: (C, Q, ...) sum of what each of the scanner's Q independent errors would add to the
            attenuation.
    """

    misfit: Tensor
    by_view: Tensor
    by_column: Tensor
    weights: Tensor
    steepness: Tensor
    rays: Tensor
    lengths: Tensor
    rod: Tensor
    shifts: Tensor

    def __add__(self, other: "Cells") -> "Cells":
        """With the rows of `other` after these. Neighbouring rows merge, so that the size stays the same."""
        both = [torch.cat(pair, -3) for pair in zip(vars(self).values(), vars(other).values(), strict=True)]
        sizes, groups = Cells(*both).rays.sum((1, 2)).tolist(), list(range(both[0].shape[-3]))
        while len(sizes) > _ROWS:
            first = int(np.argmin(np.add(sizes[:-1], sizes[1:])))
            sizes[first : first + 2] = [sizes[first] + sizes[first + 1]]
            groups = [group - (group > first) for group in groups]
        members = torch.eye(len(sizes), dtype=torch.float64)[:, groups]
        return Cells(*(torch.einsum("gr,...rvk->...gvk", members, values) for values in both))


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

    def sums(self, values: Tensor, rays: tuple[slice, slice] = (slice(None),) * 2) -> Tensor:
        """(..., rows, views, columns) of the values of these `Piece.rays`."""
        return self._pooled(values @ self._columns[0].T, rays, 0)

    def signed_sums(self, values: Tensor, rays: tuple[slice, slice]) -> Tensor:
        """Stacked: the plain sums, those with alternating views, and those with alternating columns."""
        plain, alternating = (values @ columns.T for columns in self._columns)
        parts = [(plain, 0), (plain, 1), (alternating, 0)]
        return torch.stack([self._pooled(part, rays, sign) for part, sign in parts])

    def lines(self, values: Tensor) -> tuple[Tensor, list[int]]:
        """(..., rows, views, detectors) means over the cells' rows and views, and a detector row for each."""
        rows, views = (members / members.sum(1, keepdim=True) for members in (self._rows, self._views[0]))
        means = torch.einsum(
            "gr,...rvk->...gvk", rows, views @ (values.unsqueeze(-3) if self._is_flat else values)
        )
        return means, (rows @ torch.arange(rows.shape[1]).to(rows)).long().tolist()

    def along_lines(self, values: Tensor) -> Tensor:
        """Means over the cells' columns."""
        members = self._columns[0].to(values)
        return values @ (members / members.sum(1, keepdim=True)).T

    def _pooled(self, values: Tensor, rays: tuple[slice, slice], sign: int) -> Tensor:
        place, views = rays
        if self._is_flat:
            return (self._views[sign][:, place] @ values).unsqueeze(-3).double()
        by_views = self._views[sign][:, views] @ values
        return torch.einsum("gr,...rvk->...gvk", self._rows[:, place], by_views).double()


def _paired(ranks: Tensor, most: int) -> Tensor:
    """(2, groups, len(ranks)): membership of groups of neighbouring pairs, plain and with a pair's signs."""
    pairs = max(len(ranks) // 2, 1)
    groups = min(pairs, most)
    members = torch.eye(groups)[:, (ranks // 2).clamp_max(pairs - 1) * groups // pairs]
    # Plus, minus, minus, plus: a misfit that rises steadily cancels too.
    signs = 1 - 2 * ((ranks + 1) // 2 % 2)
    return torch.stack([members, members * signs * (ranks < len(ranks) // 2 * 2)])
