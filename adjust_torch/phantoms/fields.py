"""Numbers that vary over the cube of `shapes`, and mixtures that follow them. Both are exact on any grid."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Coordinates = NDArray[np.float64]
# Takes x (X,), y (Y, 1) and z (Z, 1, 1) to values that broadcast to (Z, Y, X).
Field = Callable[[Coordinates, Coordinates, Coordinates], Coordinates]

_WAVES = 96


@dataclass(frozen=True)
class Texture:
    """A smooth random field, whose values spread evenly from `low` to `high`.

    Attributes:
        wavelength: the usual distance between two of its peaks.
        dimensions: with 2 it is the same in every slice.
    """

    seed: int
    dimensions: int
    wavelength: float
    low: float = 0.0
    high: float = 1.0

    def __call__(self, x: Coordinates, y: Coordinates, z: Coordinates) -> Coordinates:
        from scipy.special import ndtr

        rng = np.random.default_rng(self.seed)
        waves = rng.normal(size=(3, _WAVES))
        waves[self.dimensions :] = 0
        waves *= 2 * np.pi / self.wavelength * rng.uniform(0.4, 1.4, _WAVES) / np.linalg.norm(waves, axis=0)
        # A sum of plane waves is nearly normal, and on a grid it is the real part of a matrix product.
        along = np.exp(1j * (x[:, None] * waves[0] + rng.uniform(0, 2 * np.pi, _WAVES)))
        across = np.exp(1j * y * waves[1]) * np.exp(1j * z * waves[2])
        total = across.view(float) @ along.conj().view(float).T
        return self.low + (self.high - self.low) * ndtr(total * np.sqrt(2 / _WAVES))


@dataclass(frozen=True)
class Plume:
    """What has diffused from a point, or from a line along z: a Gaussian of standard deviation `width`."""

    centre: tuple[float, ...]
    width: float
    peak: float

    def __call__(self, x: Coordinates, y: Coordinates, z: Coordinates) -> Coordinates:
        squares = sum((at - middle) ** 2 for at, middle in zip((x, y, z), self.centre, strict=False))
        return self.peak * np.exp(-squares / (2 * self.width**2))


@dataclass(frozen=True)
class Blend:
    """The `host`, with a `share` of its volume given to the `guest`. An empty guest is air."""

    host: "Content"
    guest: "Content"
    share: float | Field


# The fraction of each material, by name.
Content = Mapping[str, float] | Blend


def fractions(content: Content, x: Coordinates, y: Coordinates, z: Coordinates) -> Mapping[str, Any]:
    """By material, a number or values on the grid."""
    if not isinstance(content, Blend):
        return content
    host, guest = fractions(content.host, x, y, z), fractions(content.guest, x, y, z)
    share = content.share(x, y, z) if callable(content.share) else content.share
    return {name: (1 - share) * host.get(name, 0) + share * guest.get(name, 0) for name in {*host, *guest}}


def names_in(content: Content) -> set[str]:
    return names_in(content.host) | names_in(content.guest) if isinstance(content, Blend) else set(content)
