"""A water cylinder with a ring of rods, in each of which one contrast agent is dissolved."""

import itertools
from collections.abc import Sequence
from numbers import Real

from adjust_torch.errors import InputError
from adjust_torch.phantoms.phantom import Phantom, checked_substances
from adjust_torch.phantoms.shapes import disc, ring_of_discs
from adjust_torch.physics.materials import material_list

_MOST_RODS = 12


def build(agents: Sequence[str] = ("I", "Gd"), mg_per_ml: Sequence[float] = (5, 10, 15)) -> Phantom:
    """Agents displace no water. So that fractions sum to at most 1, a half stands for pure water, or for an
    agent at the highest of `mg_per_ml`.
    """
    names = [agent.name for agent in checked_substances(agents, 1, 4)]
    is_list = isinstance(mg_per_ml, list | tuple) and 0 < len(names) * len(mg_per_ml) <= _MOST_RODS
    if not is_list or not all(isinstance(one, Real) and 0 < one <= 1000 for one in mg_per_ml):
        raise InputError(
            f"mg_per_ml must list concentrations up to 1000, for up to {_MOST_RODS} rods, not {mg_per_ml!r}."
        )
    highest, rods = max(mg_per_ml), list(itertools.product(names, mg_per_ml))
    shapes = ring_of_discs(len(rods), 0.58, min(0.18, 1.5 / len(rods)))
    return Phantom(
        material_list(["H2O:H2O@2", *(f"{name}:{name}@{2 * highest / 1000:.9f}" for name in names)]),
        [
            (disc(0, 0, 0.9), {"H2O": 0.5}),
            *(
                (shape, {"H2O": 0.5, name: amount / highest / 2})
                for shape, (name, amount) in zip(shapes, rods, strict=True)
            ),
        ],
    )
