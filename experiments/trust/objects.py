"""Random objects whose composition varies, with the candidates that their user would list."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from adjust_torch.phantoms import make_phantom
from adjust_torch.phantoms.fields import Blend, Content, Plume
from adjust_torch.phantoms.shapes import Ellipse, disc
from adjust_torch.phantoms.specimen import Sketch, Specimen, solute
from adjust_torch.physics.materials import material_list

AGENTS = ["Ag", "Sn", "I", "Ba", "Ce", "Nd", "Gd", "Dy", "Er", "Yb", "Ta", "W", "Pt", "Au", "Bi"]
# What xraylib calls each material that is not an element.
COMPOUNDS = {
    "water": "H2O",
    "fat": "Adipose Tissue (ICRP)",
    "bone": "Bone, Cortical (ICRP)",
    "quartz": "SiO2",
    "calcite": "CaCO3",
    "pyrite": "FeS2",
    "hematite": "Fe2O3",
    "sphalerite": "ZnS",
    "zircon": "ZrSiO4",
    "cassiterite": "SnO2",
    "barite": "BaSO4",
    "monazite": "CePO4",
    "scheelite": "CaWO4",
    "galena": "PbS",
}
SOFT = {"water", "fat"}
# Without an edge in the bins these differ in little but density, so a group that holds the true one is right.
EDGELESS = {"quartz", "calcite", "pyrite", "hematite", "sphalerite", "zircon", "Al", "Ti", "Fe", "Cu"}
_MINERALS = list(COMPOUNDS)[3:]
_TISSUES = ["Muscle, Skeletal", "Tissue, Soft (ICRP)", "Blood (ICRP)", "Brain (ICRP)"]
_METALS = [
    "Fe",
    "Co",
    "Ni",
    "Cu",
    "Zn",
    "Ga",
    "Ge",
    "As",
    "Se",
    "Y",
    "Zr",
    "Nb",
    "Mo",
    "Ru",
    "Rh",
    "Pd",
    "Ag",
]
_WATER = {"water": 1.0}


@dataclass(frozen=True)
class Subject:
    """Attributes:

    width: of the grid, in mm.
    attenuation: "density" if the maps are to be in g/ml, "linear" for volume fractions.
    tissue: by material, the xraylib compound that is really there in its place.
    """

    phantom: Specimen
    width: float
    candidates: list[str]
    attenuation: str = "density"
    tissue: dict[str, str] = field(default_factory=dict)


def mouse(rng: Generator) -> Subject:
    agent = str(rng.choice(AGENTS[AGENTS.index("Ba") :]))
    amounts = {"mg_per_ml": rng.uniform(3, 12), "iodine_mg_per_ml": rng.uniform(6, 20)}
    return _soft(rng, make_phantom("mouse", seed=_seed(rng), agent=agent, **amounts), rng.uniform(26, 40))


def gel(rng: Generator) -> Subject:
    phantom = make_phantom(
        "gel", seed=_seed(rng), agents=_some(rng, AGENTS, 1, 3), mg_per_ml=rng.uniform(4, 20)
    )
    return _soft(rng, phantom, rng.uniform(20, 50))


def rods(rng: Generator) -> Subject:
    """In water, and each either uniform or settling to one side."""
    sketch, solutes = Sketch(_seed(rng), 2), [solute(one) for one in _some(rng, AGENTS, 1, 3)]
    sketch.paint(Ellipse((0, 0), tuple(rng.uniform(0.8, 0.92, 2))), _WATER, "water")
    guests = [(agent.name, volume * 10 ** rng.uniform(0.5, 1.4)) for agent, volume in solutes * 2]
    guests += [("bone", rng.uniform(0.2, 1))] * (rng.random() < 0.5)
    turns = 2 * np.pi * (rng.random() + np.arange(len(guests)) / len(guests))
    for number, ((name, share), turn) in enumerate(zip(guests, turns, strict=True), start=1):
        x, y, radius = 0.5 * np.cos(turn), 0.5 * np.sin(turn), rng.uniform(0.11, 0.2)
        settled = Plume((x, y - radius), 1.3 * radius, share)
        content = Blend(_WATER, {name: 1.0}, settled if rng.random() < 0.6 else share)
        sketch.paint(disc(x, y, radius), content, f"rod {number}")
    substances = material_list(["water", "bone", *(agent for agent, _ in solutes)])
    return _soft(rng, sketch.specimen(substances), rng.uniform(25, 70))


def inclusions(rng: Generator) -> Subject:
    """Dozens of beads and calcifications, one to five pixels wide, in fatty tissue."""
    sketch, solutes = Sketch(_seed(rng), 2), [solute(one) for one in _some(rng, AGENTS, 1, 2)]
    sketch.paint(disc(0, 0, 0.88), Blend(_WATER, {"fat": 1.0}, sketch.texture(0.5, 0, 0.6)), "body")
    for number in range(rng.integers(30, 120)):
        agent, volume = solutes[number % len(solutes)]
        bead: Content = Blend(_WATER, {agent.name: 1.0}, volume * rng.uniform(10, 50))
        place = 0.8 * np.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random())
        shape = disc(place.real, place.imag, rng.uniform(0.015, 0.06))
        sketch.paint(shape, bead if number % 3 else {"bone": 1.0}, "body")
    substances = material_list(["water", "fat", "bone", *(agent for agent, _ in solutes)])
    return _soft(rng, sketch.specimen(substances), rng.uniform(20, 40))


def pins(rng: Generator) -> Subject:
    """A mouse, a gel or rods, with one or two metal pins of 1 to 2.5 mm."""
    host, metals = (mouse, gel, rods)[rng.integers(3)](rng), ["Ti", "Fe", "Cu"]
    metal, regions = str(rng.choice(metals)), list(host.phantom.regions)
    for _ in range(rng.integers(1, 3)):
        regions.append((disc(*rng.uniform(-0.4, 0.4, 2), rng.uniform(1, 2.5) / host.width), {metal: 1.0}))
    substances = [*host.phantom.substances, *material_list(metal)]
    phantom = replace(host.phantom, substances=substances, regions=regions)
    return replace(host, phantom=phantom, candidates=[*host.candidates, *metals])


def rock(rng: Generator) -> Subject:
    minerals = _some(rng, _MINERALS[2:], 1, 3)
    shares = [rng.uniform(0.02, 0.08) if one in EDGELESS else rng.uniform(0.004, 0.025) for one in minerals]
    # They are about one to four pixels wide, and a few are much larger.
    grains = int(sum(shares) * rng.uniform(500, 2500)) + 8
    options = {"porosity": rng.uniform(0, 0.2), "grains": grains, "shares": shares}
    phantom = make_phantom(
        "rock", seed=_seed(rng), matrix=str(rng.choice(_MINERALS[:2])), minerals=minerals, **options
    )
    return Subject(phantom, rng.uniform(3, 9), _MINERALS, "linear")


def metals(rng: Generator) -> Subject:
    """As the paper has them: pure elements in air, for soft X-rays. Some are porous."""
    sketch, chosen = Sketch(_seed(rng), 2), _some(rng, _METALS, 2, 5)
    for name, turn in zip(chosen, 2 * np.pi * (rng.random() + np.arange(5) / 5), strict=False):
        porous = Blend({name: 1.0}, {}, sketch.texture(0.2, 0, rng.choice([0, 0.5])))
        sketch.paint(disc(0.55 * np.cos(turn), 0.55 * np.sin(turn), rng.uniform(0.14, 0.3)), porous, name)
    return Subject(sketch.specimen(material_list(chosen)), rng.uniform(0.02, 0.05), _METALS, "linear")


# Each kind of object, and its share of the scans.
KINDS: dict[str, tuple[Callable[[Generator], Subject], float]] = {
    "mouse": (mouse, 0.28),
    "gel": (gel, 0.12),
    "rods": (rods, 0.18),
    "inclusions": (inclusions, 0.12),
    "pins": (pins, 0.1),
    "rock": (rock, 0.14),
    "metals": (metals, 0.06),
}


def _soft(rng: Generator, phantom: Specimen, width: float) -> Subject:
    """Half of the users list fat, and in half of the objects the water is really some tissue."""
    agents = [agent for agent in AGENTS if agent in phantom.materials or rng.random() < 0.7]
    candidates = ["water", *["fat"] * (rng.random() < 0.5), "bone", *agents]
    tissue = {"water": str(rng.choice(_TISSUES))} if rng.random() < 0.5 else {}
    return Subject(phantom, width, candidates, tissue=tissue)


def _some(rng: Generator, names: list[str], fewest: int, most: int) -> list[str]:
    return [str(name) for name in rng.choice(names, rng.integers(fewest, most + 1), replace=False)]


def _seed(rng: Generator) -> int:
    return int(rng.integers(2**31))
