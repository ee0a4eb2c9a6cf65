"""A drill core: a porous matrix with grains of other minerals."""

import math
from collections.abc import Sequence

import numpy as np

from adjust_torch.errors import InputError
from adjust_torch.phantoms.fields import Blend
from adjust_torch.phantoms.phantom import check_count, check_number, checked_substances
from adjust_torch.phantoms.shapes import Grain, Sponge, disc
from adjust_torch.phantoms.specimen import Sketch, Specimen
from adjust_torch.physics.materials import material

_RADIUS = 0.86


def build(
    seed: int = 0,
    matrix: str = "quartz",
    minerals: Sequence[str] = ("pyrite", "barite", "galena"),
    shares: Sequence[float] = (0.05, 0.015, 0.004),
    porosity: float = 0.1,
    grains: int | None = None,
    dimensions: int = 2,
) -> Specimen:
    """Its parts are the whole core, and for each mineral the inside of its larger grains.

    Args:
        matrix, minerals: each with a density, as in "ZnS@4.1".
        shares: of the core's volume that each mineral takes; a little less where grains overlap.
        porosity: the share of the matrix that is open pores. Up to 4% more is in pores too fine to see.
        grains: how many there are in all, which sets their size. None is 300 in 2D and 2,000 in 3D.
    """
    rock, host, guests = Sketch(seed, dimensions), material(matrix), checked_substances(minerals, 1, 8)
    for mineral in (host, *guests):
        if mineral.density is None:
            raise InputError(f"A mineral needs its density; add g/cm^3 as in '{mineral.name}@4.1'.")
    if not isinstance(shares, list | tuple) or len(shares) != len(guests):
        raise InputError(f"shares must list {len(guests)} numbers, one for each mineral, not {shares!r}.")
    for share in shares:
        check_number(share, "Each of shares", 1e-5, 0.3)
    check_number(porosity, "porosity", 0, 0.6)
    grains = (300 if dimensions == 2 else 2000) if grains is None else grains
    check_count(grains, "grains", len(guests), 50_000)

    core = disc(0, 0, _RADIUS)
    rock.paint(core, Blend({host.name: 1.0}, {}, rock.texture(0.5, 0, 0.04)), "core")
    rock.paint(Sponge(core, rock.texture(0.12), porosity), {}, "core")
    # Rarer minerals have smaller grains, and are painted last so that they keep them.
    counts = np.ceil(grains * np.power(shares, 0.75) / np.power(shares, 0.75).sum()).astype(int)
    for index in np.argsort(shares)[::-1]:
        sizes, name = rock.rng.lognormal(0, 1.2, counts[index]), guests[index].name
        for volume in sizes / sizes.sum() * shares[index] * np.pi * _RADIUS**2 * (dimensions - 1):
            rock.paint(_grain(rock.rng, volume, dimensions), {name: 1.0}, "core", f"{name} grains")
    return rock.specimen([host, *guests])


def _grain(rng: np.random.Generator, volume: float, dimensions: int) -> Grain:
    """Of this area or volume, somewhere in the core between z = -1 and 1."""
    power, radii = rng.choice([1.2, 2.0, 5.0]), rng.lognormal(0, 0.25, dimensions)
    unit_volume = (2 * math.gamma(1 + 1 / power)) ** dimensions / math.gamma(1 + dimensions / power)
    radii *= (volume / unit_volume / radii.prod()) ** (1 / dimensions)
    axes = radii[:, None] * np.linalg.qr(rng.normal(size=(dimensions, dimensions)))[0]
    place = max(_RADIUS - radii.max(), 0) * np.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random())
    centre = (place.real, place.imag, rng.uniform(-1, 1))[:dimensions]
    return Grain(centre, tuple(map(tuple, axes.tolist())), float(power))
