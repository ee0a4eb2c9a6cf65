"""Seeded random objects: inserts that do not touch, in a body or in air."""

from typing import Any

import numpy as np

from adjust_torch.phantoms.fields import Coordinates
from adjust_torch.phantoms.phantom import Phantom, Region, check_count
from adjust_torch.phantoms.shapes import Ellipse, Polygon, Shape
from adjust_torch.physics.materials import material_list

_MOST_MATERIALS = 12


def build(
    seed: int = 0, materials: Any = "V..Gd", n_materials: int | None = None, dimensions: int = 2
) -> Phantom:
    """An object inside the circle or sphere that every view covers. Each material has a region to itself.

    Args:
        materials: the list to draw from; those drawn keep its order.
        n_materials: how many to draw; None draws 2 to 6.
    """
    check_count(seed, "seed", 0, 2**64 - 1)
    check_count(dimensions, "dimensions", 2, 3)
    rng, pool = np.random.default_rng(seed), material_list(materials)
    if n_materials is None:
        n_materials = max(min(int(rng.integers(2, 7)), len(pool)), 1)
    check_count(n_materials, f"With {len(pool)} materials, n_materials", 1, min(len(pool), _MOST_MATERIALS))
    substances = [pool[index] for index in sorted(rng.choice(len(pool), n_materials, replace=False))]
    names = [substances[index].name for index in rng.permutation(n_materials)]

    radii = rng.uniform(0.75, 0.95, dimensions)
    regions: list[Region] = []
    if n_materials > 1 and rng.random() < 0.5:
        regions.append((Ellipse((0.0,) * dimensions, tuple(radii), rng.uniform(0, 180)), {names.pop(): 1.0}))
    names += [names[index] for index in rng.integers(len(names), size=rng.integers(1, 5))]
    for name, (centre, radius) in zip(names, _spheres(rng, len(names), radii.min(), dimensions), strict=True):
        regions.append((_shape_within(rng, centre, radius), {name: 1.0}))
    return Phantom(substances, regions)


def _spheres(
    rng: np.random.Generator, count: int, room: float, dimensions: int
) -> list[tuple[Coordinates, float]]:
    """Centres and radii of spheres that lie within `room` of the origin and do not overlap."""
    placed: list[tuple[Coordinates, float]] = []
    smallest, largest = 0.1, 0.3
    while len(placed) < count:
        centre, radius = rng.uniform(-room, room, dimensions), rng.uniform(smallest, largest)
        is_free = all(np.linalg.norm(centre - other) > radius + reach for other, reach in placed)
        if is_free and np.linalg.norm(centre) + radius < room:
            placed.append((centre, radius))
        else:
            # Shrinking a little at each miss makes sure that the last ones fit.
            smallest, largest = 0.9995 * smallest, 0.9995 * largest
    return placed


def _shape_within(rng: np.random.Generator, centre: Coordinates, radius: float) -> Shape:
    if len(centre) == 2 and rng.random() < 0.3:
        sides = rng.integers(4, 7)
        angles = 2 * np.pi * (rng.random() + (np.arange(sides) + rng.uniform(-0.2, 0.2, sides)) / sides)
        return Polygon(
            tuple((centre[0] + radius * np.cos(a), centre[1] + radius * np.sin(a)) for a in angles)
        )
    radii = (radius, *rng.uniform(0.55 * radius, radius, len(centre) - 1))
    return Ellipse(tuple(centre), radii, rng.uniform(0, 180))
