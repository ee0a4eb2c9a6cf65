"""A scanner's uncertain parameters: named groups within one vector, each a deviation from the design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

# Whatever varies from channel to channel is free at this many of them, and interpolated between.
_MOST_KNOTS = 9


@dataclass(frozen=True)
class Layout:
    """The names of the groups, in order, and the length of each."""

    sizes: dict[str, int]

    @classmethod
    def of(cls, groups: Mapping[str, Sequence[float]]) -> "Layout":
        return cls({name: len(group) for name, group in groups.items()})

    def __len__(self) -> int:
        return sum(self.sizes.values())

    def split(self, values: Tensor) -> dict[str, Tensor]:
        """The groups along the last axis."""
        return dict(zip(self.sizes, values.split(list(self.sizes.values()), -1), strict=True))

    def filled(self, groups: Mapping[str, Sequence[float] | float]) -> Tensor:
        """A float64 vector that is zero but for the given groups. Those that it lacks are passed over."""
        parts = [np.broadcast_to(groups.get(name, 0.0), size) for name, size in self.sizes.items()]
        return torch.from_numpy(np.concatenate([np.zeros(0), *parts]))


@cache
@torch.inference_mode(False)
def knots(count: int) -> Tensor:
    """(K, count) interpolates linearly between K evenly spread places; the identity for a small count."""
    places = np.linspace(0, count - 1, min(count, _MOST_KNOTS))
    return torch.from_numpy(
        np.array([np.interp(np.arange(count), places, row) for row in np.eye(len(places))])
    )


def by_channel(values: Tensor, count: int) -> Tensor:
    """(..., count) from (..., 1 + K): what all channels have in common, and then each of the `knots`."""
    return values[..., :1] + values[..., 1:] @ knots(count)


def bumps(energies: Tensor, count: int) -> Tensor:
    """(count, E) overlapping bells that span the energies, closer together at the low end."""
    place = energies.sqrt()
    place = (place - place.min()) / (place.max() - place.min()).clamp_min(1e-9) * (count - 1)
    return (-(place - torch.arange(count)[:, None]).square()).exp()
