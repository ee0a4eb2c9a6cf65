"""The one likelihood that judges a set of entries: each window holds a few of them.

Costs are -2 log likelihood, so a difference is a margin. The amounts and the nuisance parameters are
integrated out by Laplace's method, and how often each subset occurs is fitted. Amounts are worked with as
shares of a window's attenuation. Tensors are float64 on the CPU: K windows, N sets of M entries, H subsets.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import ndtr

from adjust_torch.solvers.joint.naming.candidates import Candidates
from adjust_torch.solvers.joint.naming.errors import WindowErrors
from adjust_torch.solvers.joint.naming.orthant import all_positive
from adjust_torch.tensors import inverted

Entries = tuple[int, ...]
# A window holds at most so many entries, or else all of the set.
_FEW = 3
# Student's degrees of freedom: a window that no set explains loses its weight.
_FREEDOM = 30.0
# An entry's share is log-uniform from this up to about 1. The ridge says that it is not far beyond.
_LEAST_SHARE, _RIDGE = 0.01, 0.5
# How nearly the entries' volumes add up to that of a window without pores.
_FILL_ERROR = 0.025
# The cost of each e-fold by which a dense window is over one and a half times full.
_OVERFULL = 30.0
# The content of a known region is right to this share.
_KNOWN_TO = 0.005
# The cost of an entry that is nowhere more than the model's error could be.
_TOO_FAINT = 30.0
# Standard deviations from which a scan overrules its table.
_CLEAR = 3.0
# The entries' errors have either of these multiples of their usual size, at even odds.
_SIZES = (1.0, 0.25)
_MOST_AXES, _FREQUENCY_STEPS = 64, 10


@dataclass(frozen=True)
class Fit:
    """A set of entries at its best.

    Attributes:
        amounts: (K, M) in each window.
        is_present: (K, M) in each window's likeliest subset.
        point, table_point: (Q,) of the nuisance parameters of the model, and (P,) of the entries' errors.
        information: the curvature that the data give to both.
        error: of the model, under which it was judged.
    """

    entries: Entries
    cost: float
    amounts: Tensor
    is_present: Tensor
    point: Tensor
    table_point: Tensor
    information: Tensor
    error: float

    @property
    def state(self) -> Tensor:
        return torch.cat([self.point, self.table_point])

    def shows_errors(self, count: int | None = None) -> bool:
        """Whether the first so many of the entries' errors are clearly not zero, together or any one."""
        rows = slice(len(self.point), count and len(self.point) + count)
        covariance = torch.linalg.inv(self.information + torch.eye(len(self.state)))[rows, rows]
        moves, seen = self.state[rows], (1 - covariance.diagonal()).sum().relu()
        together = (moves @ torch.linalg.solve(covariance, moves)).sqrt() - seen.sqrt()
        return bool(max(together, (moves.abs() / covariance.diagonal().sqrt()).max() - 1) > _CLEAR)

    def distance(self, point: Tensor) -> float:
        """About how much more the data would cost at another (Q,) point."""
        step = self.point - point
        return float(step @ self.information[: len(step), : len(step)] @ step)


class _Subsets(NamedTuple):
    """All subsets of one size m: (H, m) members, and of their Gram matrices (m, m, H, N, K) the inverse."""

    members: Tensor
    inverse: Tensor
    volume: Tensor


class _SubsetFits(NamedTuple):
    """Attributes:

    cost, scale: (H, N, K); the second is the factor by which the misfit inflates the noise.
    amounts: (m, H, N, K), which may be negative.
    positive, inverse: their mean and, over the scale, (m, m, H, N, K) covariance, given that they are not.
    """

    cost: Tensor
    scale: Tensor
    amounts: Tensor
    positive: Tensor
    inverse: Tensor


class Likelihood:
    """Args:
    flat: (n,) values and (n, Q) slopes of further measurements of the nuisance parameters, in white noise.
    known: for each of the last windows, the one entry that fills it and its amount.
    free: (Q, k) orthonormal directions of the nuisance parameters that may move; None for all.
    """

    def __init__(
        self,
        errors: WindowErrors,
        error: float,
        candidates: Candidates,
        flat: tuple[Tensor, Tensor],
        known: Sequence[tuple[int, float]] = (),
        free: Tensor | None = None,
    ) -> None:
        spectra, root = errors.spectra, errors.root(error)
        count = len(root) - len(known)
        self.errors, self.error, self._volumes = errors, error, candidates.volumes
        self._candidates, self._density = candidates, errors.density[:count].float()
        self.weights, self._root, self._units = (
            errors.weights(error)[:count],
            root[:count],
            errors.units[:count],
        )
        self._constant = float(errors.volume(error)[:count] @ self.weights)
        # A density that happens to fill one window fills all that are like it, so that counts only once.
        self._once = (2 / errors.alike[:count] / self.weights).clamp_max(1)
        both = torch.cat([spectra.values[..., None], spectra.slopes], -1)
        whitened, further = (
            torch.linalg.solve_triangular(self._root, both[:count], upper=False),
            [pad(torch.cat([flat[0][:, None], flat[1]], 1), (0, spectra.errors))],
        )
        for window, (entry, amount) in enumerate(known, count):
            content = amount * spectra.table[entry]
            own = torch.linalg.cholesky(root[window] @ root[window].T + _KNOWN_TO**2 * content.outer(content))
            both[window, :, 0] -= content
            further.append(torch.linalg.solve_triangular(own, both[window], upper=False))
        rest = torch.cat(further)
        seen = torch.cat(
            [(whitened[..., 1:] * self.weights.sqrt()[:, None, None]).flatten(0, 1), rest[:, 1:]]
        )
        free = torch.eye(seen.shape[1]).to(seen) if free is None else free
        strengths, axes = torch.linalg.eigh((seen @ free).T @ (seen @ free))
        # What the data cannot see stays at the prior's centre. From here on, values are those at that centre.
        self._axes = free @ axes[:, strengths > 0.1][:, -_MOST_AXES:]
        self._values, self._slopes = (
            whitened[..., 0] + whitened[..., 1:] @ spectra.point,
            whitened[..., 1:] @ self._axes,
        )
        self._further_values, self._further_slopes = (
            rest[:, 0] + rest[:, 1:] @ spectra.point,
            rest[:, 1:] @ self._axes,
        )
        self._grams = self._slopes.mT @ self._slopes
        self._prior = torch.diag_embed(1 + 1e-9 * self._grams.sum(0).diagonal())
        self._columns: dict[int, Tensor] = {}

    def fits(self, sets: Sequence[Entries], point: Tensor, steps: int) -> list[Fit]:
        """Each set after so many steps of its own from this `point`, and what one more would gain."""
        sizes = dict.fromkeys(map(len, sets))
        groups = ([entries for entries in dict.fromkeys(sets) if len(entries) == size] for size in sizes)
        return [fit for group in groups for fit in self._fits(group, point, steps)]

    def promise(self, fit: Fit, candidates: Sequence[int]) -> Tensor:
        """(M + 1, candidates) a quick cost of each in the place of each entry, and lastly beside them all.

        Each window keeps its subset, and takes the candidate if that pays.
        """
        size, freedom = len(fit.entries), max(self._values.shape[1] - 2, 0)
        own, others = self._design(fit.entries), self._design(candidates)
        left = self._values - self._slopes @ (self._axes.T @ fit.state)
        kept = (fit.is_present * (1 - torch.eye(size + 1, size))[:, None]).double()
        gram = (own.mT @ own) * kept[..., None] * kept[..., None, :] + _RIDGE * torch.eye(size)
        across = (own.mT @ torch.cat([others, left[..., None]], -1)) * kept[..., None]
        across = torch.linalg.solve_triangular(torch.linalg.cholesky(gram), across, upper=False)
        squares = (left.square().sum(-1) - across[..., -1].square().sum(-1)).relu()[..., None]
        lengths = (others.square().sum(1) - across[..., :-1].square().sum(-2)).relu() + _RIDGE
        pulls = (left[:, None] @ others)[:, 0] - (across[..., :-1] * across[..., -1:]).sum(-2)
        costs = _student((squares - pulls.relu().square() / lengths).relu(), freedom) + 5
        return torch.einsum("k,jkd->jd", self.weights, costs.minimum(_student(squares, freedom)))

    def _design(self, entries: Sequence[int]) -> Tensor:
        """(K, C, entries) whitened."""
        if new := [entry for entry in dict.fromkeys(entries) if entry not in self._columns]:
            spectra = self.errors.spectra.table[new].T * self._units[:, None, new]
            whitened = torch.linalg.solve_triangular(self._root, spectra, upper=False)
            self._columns |= dict(zip(new, whitened.unbind(-1), strict=True))
        return torch.stack([self._columns[entry] for entry in entries], -1)

    def _fits(self, sets: list[Entries], point: Tensor, steps: int) -> list[Fit]:
        chosen, size = torch.tensor(sets), len(sets[0])
        design = (
            self._design(chosen.flatten().tolist())
            .unflatten(-1, chosen.shape)
            .permute(2, 0, 3, 1)
            .contiguous()
        )
        gram = (design @ design.mT + _RIDGE * torch.eye(size)).permute(2, 3, 0, 1).contiguous()
        groups = [_Subsets(rows, *inverted(gram[rows.T[:, None], rows.T])) for rows in _subsets(size)]
        units = self._units[:, chosen].permute(2, 1, 0)
        volumes, across = self._volumes[:, chosen].mT[..., None] * units, design @ self._slopes
        members = torch.cat([torch.zeros(len(rows), size).scatter(1, rows, 1) for rows in _subsets(size)]) > 0
        rarities = self._candidates.rarities(members, chosen, self.errors.is_metal[: len(self.weights)])
        points = (self._axes[: len(point)].T @ point).expand(len(sets), -1)
        for _ in range(1 + steps * bool(points.shape[1])):
            left = self._values - torch.einsum("kcq,nq->nkc", self._slopes, points)
            total, pulls = left.square().sum(-1), (design @ left[..., None])[..., 0].permute(2, 0, 1)
            found = [self._subset_fits(one, total, pulls, volumes) for one in groups]
            cost, chances = self._mixed(torch.cat([one.cost for one in found]) + rarities)
            means, weighted = pulls.new_zeros(2, *pulls.shape)
            explained, precision = pulls.new_zeros(size * size, *total.shape), torch.zeros_like(total)
            by_size = chances.split([len(group.members) for group in groups])
            for group, chance, one in zip(groups, by_size, found, strict=True):
                rows, trust = group.members.T, chance / one.scale * self.weights
                means.index_add_(0, rows.flatten(), (one.amounts * chance).flatten(0, 1))
                if not points.shape[1]:
                    continue
                # A step must not gain by amounts that would have to be negative.
                weighted.index_add_(0, rows.flatten(), (one.positive * trust).flatten(0, 1))
                explained.index_add_(
                    0, (rows[:, None] * size + rows).flatten(), (one.inverse * trust).flatten(0, 2)
                )
                precision = precision + trust.sum(0)
            # A Gauss-Newton step of the nuisance parameters, with each window's amounts free to follow.
            followed = explained.unflatten(0, (size, size)).permute(2, 3, 0, 1) @ across
            information = torch.tensordot(precision, self._grams, 1) - across.flatten(
                1, 2
            ).mT @ followed.flatten(1, 2)
            information += self._further_slopes.T @ self._further_slopes
            residual = left * precision[..., None] - (weighted.permute(1, 2, 0)[:, :, None] @ design)[:, :, 0]
            further = self._further_values - points @ self._further_slopes.T
            pull = residual.flatten(1) @ self._slopes.flatten(0, 1) + further @ self._further_slopes - points
            root = torch.linalg.cholesky(information + self._prior)
            move = torch.cholesky_solve(pull[..., None], root)[..., 0]
            gains = (move * pull).sum(1)
            cost += (
                points.square().sum(1)
                + further.square().sum(1)
                + 2 * root.diagonal(dim1=1, dim2=2).log().sum(1)
            )
            points = points + move
        if self.errors.spectra.errors and points.shape[1]:
            cost += self._if_better_known(information, points)
        parts = (
            (cost - gains + _TOO_FAINT * (means.amax(-1) < 3 * self.error).sum(0)).tolist(),
            (means * units).permute(1, 2, 0),
            members[chances.argmax(0)],
            *(points @ self._axes.T).tensor_split([len(self._axes) - self.errors.spectra.errors], 1),
            self._axes @ information @ self._axes.T,
            [self.error] * len(sets),
        )
        return [Fit(*values) for values in zip(sets, *parts, strict=True)]

    def _if_better_known(self, information: Tensor, points: Tensor) -> Tensor:
        """(N,) change of the cost, since the entries' errors may all be much smaller than is usual."""
        own, identity = self._axes[-self.errors.spectra.errors : -1], torch.eye(points.shape[1])
        pull, parts = (information + identity) @ points[..., None], []
        for size in _SIZES:
            prior = torch.linalg.cholesky(identity + (size**2 - 1) * own.T @ own)
            root = torch.linalg.cholesky(prior.T @ information @ prior + self._prior)
            gain = torch.linalg.solve_triangular(root, prior.T @ pull, upper=False).square().sum((1, 2))
            parts.append(gain / 2 - root.diagonal(dim1=1, dim2=2).log().sum(1))
        return -2 * ((torch.stack(parts) - parts[0]).logsumexp(0) - math.log(len(parts)))

    def _subset_fits(self, group: _Subsets, total: Tensor, pulls: Tensor, volumes: Tensor) -> _SubsetFits:
        pull, inverse = pulls[group.members.T], group.inverse
        amounts, freedom = (inverse * pull).sum(1), max(self._values.shape[1] - len(pull), 0)
        squares = (total - (amounts * pull).sum(0)).relu()
        scale = (_FREEDOM + squares) / (_FREEDOM + freedom)
        spread = (inverse.diagonal().movedim(-1, 0) * scale).sqrt()
        density = (torch.hypot(amounts.relu(), spread) + _LEAST_SHARE) * -math.log(_LEAST_SHARE)
        root = scale.sqrt()
        chance, positive, narrowed = all_positive(amounts / root, inverse)
        prior = chance - (density / math.sqrt(2 * math.pi)).float().log().sum(0)
        cost = _student(squares, freedom) + group.volume - 2 * prior
        if self._volumes.any():
            # Known densities: a window is seldom more than full, and often just full.
            volume, doubt = volumes[:, group.members.T]
            variance = ((inverse * volume).sum(1) * volume).sum(0) * scale + (doubt * amounts).square().sum(0)
            width = (variance + _FILL_ERROR**2).sqrt().float()
            fill = (volume * amounts).sum(0).float()
            beyond = (fill - 1) / width
            room = 0.1 + 0.9 * ndtr(1 - beyond)
            full = (-beyond.square() / 2).exp() * math.sqrt(2 / math.pi) / width
            cost -= 2 * (room.log() + self._once * (0.5 + full / room).log())
            # A wrong scale can overfill the whole object, but not just its densest part. A rough model can.
            cost += (
                _OVERFULL
                * (self.error < _FILL_ERROR)
                * (fill.minimum(self._density) / 1.5).clamp_min(1).log()
            )
        return _SubsetFits(cost, scale, amounts, positive * root, narrowed)

    def _mixed(self, costs: Tensor) -> tuple[Tensor, Tensor]:
        """The (N,) cost with the subsets' frequencies fitted, and each subset's (H, N, K) chance."""
        least, weights = costs.amin(0), self.weights.float()
        likelihoods = ((least - costs) / 2).float().clamp_min(-50).exp()
        shares = likelihoods.new_ones(*costs.shape[:2], 1)
        for _ in range(_FREQUENCY_STEPS):
            mixed = (likelihoods * shares).sum(0)
            shares = shares * (likelihoods * (weights / mixed)).sum(-1, keepdim=True) / weights.sum() + 1e-6
        mixed = (likelihoods * shares).sum(0)
        # Each frequency that is used costs what its number of windows can tell of it.
        cost = (least - 2 * mixed.log()) @ self.weights + (shares[..., 0] * weights.sum()).log1p().sum(0)
        return cost + self._constant, (likelihoods * shares / mixed).double()


def _student(squares: Tensor, freedom: int) -> Tensor:
    constant = 2 * (math.lgamma(_FREEDOM / 2) - math.lgamma((_FREEDOM + freedom) / 2))
    return (_FREEDOM + freedom) * (squares / _FREEDOM).log1p() + constant + freedom * math.log(_FREEDOM / 2)


@cache
def _subsets(size: int) -> list[Tensor]:
    """For each size of subset, the empty one too, its (H, size) members."""
    sizes = sorted({*range(min(size, _FEW) + 1), size})
    return [torch.tensor(list(combinations(range(size), few)), dtype=torch.long) for few in sizes]
