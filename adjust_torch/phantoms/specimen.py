"""Phantoms of things that people scan: textured, with real densities and named parts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adjust_torch.phantoms.fields import Content, Texture, names_in
from adjust_torch.phantoms.phantom import Axes, Phantom, Region, check_count, checked_sides
from adjust_torch.phantoms.shapes import Shape
from adjust_torch.physics import Dictionary
from adjust_torch.physics.materials import DENSITY_UNIT, LINEAR_UNIT, Material, material

# Up to here an agent is a solute that takes little of the volume.
MOST_MG_PER_ML = 100


@dataclass(frozen=True)
class Specimen(Phantom):
    """Its maps are volume fractions; times the substances' densities they are g/ml.

    It is as wide as the grid and keeps its proportions, so a thin volume holds its middle slices.

    Attributes:
        parts: by name, the positions in `regions` of what makes up that part.
    """

    parts: Mapping[str, Sequence[int]] = field(default_factory=dict)

    def truth(self, shape: Sequence[int], oversampled: Tensor) -> Tensor:
        """Means over each voxel, since its centre may miss a vessel or a grain."""
        return torch.nn.functional.interpolate(oversampled[None], tuple(shape), mode="area")[0]

    def multiples(self, dictionary: Dictionary) -> Tensor:
        """A specimen is the same object whether the dictionary is for g/ml or for volume fractions."""
        own = torch.tensor([substance.density for substance in self.substances])
        if dictionary.unit != LINEAR_UNIT:
            return own if dictionary.unit == DENSITY_UNIT else torch.ones_like(own)
        listed = dict(zip(dictionary.names, dictionary.densities, strict=True))
        return own / torch.tensor([listed.get(one.name) or one.density for one in self.substances])

    def masks(self, shape: Sequence[int]) -> dict[str, Tensor]:
        """Each part less its outermost voxels. One that is too thin for this grid is left out."""
        from scipy.ndimage import binary_erosion

        sides = checked_sides(shape)
        masks = {name: np.ones(sides, bool) for name in self.parts}
        for axes in self._grids(sides, 2):
            labels = self._labels(axes).reshape(sides)
            for name, members in self.parts.items():
                masks[name] &= np.isin(np.arange(-1, len(self.regions)), members)[labels]
        inner = {name: binary_erosion(mask, border_value=1) for name, mask in masks.items()}
        return {name: torch.from_numpy(mask) for name, mask in inner.items() if mask.any()}

    def _grids(self, sides: tuple[int, ...], samples: int) -> Iterator[Axes]:
        return ((x, y, z * len(z) / len(x)) for x, y, z in super()._grids(sides, samples))


class Sketch:
    """A specimen while it is being painted."""

    def __init__(self, seed: int, dimensions: int) -> None:
        check_count(seed, "seed", 0, 2**64 - 1)
        check_count(dimensions, "dimensions", 2, 3)
        self.rng, self.dimensions = np.random.default_rng(seed), dimensions
        self._regions: list[Region] = []
        self._parts: dict[str, list[int]] = {}

    def texture(self, wavelength: float, low: float = 0.0, high: float = 1.0) -> Texture:
        return Texture(int(self.rng.integers(2**63)), self.dimensions, wavelength, low, high)

    def paint(self, shape: Shape, content: Content, *parts: str) -> None:
        for part in parts:
            self._parts.setdefault(part, []).append(len(self._regions))
        self._regions.append((shape, content))

    def specimen(self, substances: Sequence[Material]) -> Specimen:
        """Of those substances that it holds."""
        held = set().union(*(names_in(content) for _, content in self._regions))
        return Specimen([one for one in substances if one.name in held], self._regions, parts=self._parts)


def solute(description: Any) -> tuple[Material, float]:
    """An agent, and the share of the volume that 1 mg/ml of it takes. Dissolved, even a gas is dense."""
    agent = material(description)
    density = max(agent.density or 1.0, 1.0)
    return material(agent, density=density), 1e-3 / density
