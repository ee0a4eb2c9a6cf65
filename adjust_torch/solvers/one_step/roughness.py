"""The edge-preserving penalties of the one-step methods."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.solvers.methods._naming import KnownMaterialsOptions
from adjust_torch.solvers.one_step.poisson import PoissonModel, per_material

Index = tuple[slice, ...]


@dataclass(frozen=True, kw_only=True)
class PenaltyOptions(KnownMaterialsOptions):
    """Differences between voxels are measured in each map's noise, so one setting suits any unit and dose.

    Attributes:
        smoothing: weight of the penalty; one number, or one for each material.
        threshold: the difference from which the penalty grows only linearly; likewise.
    """

    smoothing: float | list[float] = 6.0
    threshold: float | list[float] = 0.3


@dataclass(frozen=True)
class Potential:
    """An even function that is t^2 near 0, and linear for |t| well above 1.

    Attributes:
        curvature: its derivative over t, which is the curvature of the tightest parabola above it.
    """

    value: Callable[[Tensor], Tensor]
    curvature: Callable[[Tensor], Tensor]


_GREEN_SCALE = 16 / (3 * math.sqrt(3))


def _green_curvature(t: Tensor) -> Tensor:
    scaled = (_GREEN_SCALE * t).abs_().clamp_(min=1e-4)
    return 2 * scaled.tanh() / scaled


HUBER = Potential(
    lambda t: t.square().where(t.abs() < 1, 2 * t.abs() - 1), lambda t: 2 / t.abs().clamp(min=1)
)
HYPERBOLA = Potential(lambda t: 2 / 3 * ((1 + 3 * t * t).sqrt() - 1), lambda t: 2 * (1 + 3 * t * t).rsqrt())
GREEN = Potential(
    lambda t: 27 / 128 * (torch.logaddexp(_GREEN_SCALE * t, -_GREEN_SCALE * t) - math.log(2)),
    _green_curvature,
)


def neighbour_pairs(ndim: int, diagonals: bool) -> list[tuple[Index, Index]]:
    """For each direction, the indices into (M, *grid) of the voxels and of their neighbours that way."""
    sides = {-1: slice(None, -1), 0: slice(None), 1: slice(1, None)}
    return [
        tuple((slice(None), *(sides[sign * step] for step in offset)) for sign in (-1, 1))  # type: ignore[misc]
        for offset in itertools.product((-1, 0, 1), repeat=ndim)
        if offset > (0,) * ndim and (diagonals or sum(map(abs, offset)) == 1)
    ]


class Roughness:
    """The potential of the differences between neighbours, summed over voxels, averaged over directions."""

    def __init__(
        self, model: PoissonModel, options: PenaltyOptions, potential: Potential, diagonals: bool
    ) -> None:
        smoothing = per_material(options.smoothing, "smoothing", model)
        threshold = per_material(options.threshold, "threshold", model)
        if not threshold.all():
            raise InputError("threshold must be greater than 0; smoothing=0 turns the penalty off.")
        noise = model.noise().view_as(smoothing)
        self._pairs = neighbour_pairs(smoothing.ndim - 1, diagonals)
        self._potential, self._threshold = potential, threshold * noise
        self._weight = smoothing / noise**2 / len(self._pairs)

    def value(self, maps: Tensor) -> Tensor:
        scale = self._weight * self._threshold**2
        terms = (self._potential.value((maps[to] - maps[at]) / self._threshold) for at, to in self._pairs)
        return torch.stack([(scale * term).double().sum() for term in terms]).sum()

    def derivatives(self, maps: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, and the diagonal curvature of a separable parabola above the penalty."""
        gradient, diagonal = torch.zeros_like(maps), torch.zeros_like(maps)
        for at, to, differences, curvature in self._parabolas(maps):
            gradient[to].addcmul_(curvature, differences)
            gradient[at].addcmul_(curvature, differences, value=-1)
            diagonal[to].add_(curvature, alpha=2)
            diagonal[at].add_(curvature, alpha=2)
        return gradient, diagonal

    def curvature_along(self, maps: Tensor, direction: Tensor) -> Tensor:
        """Of a parabola above the penalty on the line maps + t direction."""
        terms = (c * (direction[to] - direction[at]).square() for at, to, _, c in self._parabolas(maps))
        return torch.stack([term.sum() for term in terms]).sum()

    def _parabolas(self, maps: Tensor) -> Iterator[tuple[Index, Index, Tensor, Tensor]]:
        for at, to in self._pairs:
            differences = maps[to] - maps[at]
            yield at, to, differences, self._weight * self._potential.curvature(differences / self._threshold)
