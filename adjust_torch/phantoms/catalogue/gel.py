"""A cylinder of gel through which agents have diffused. Nothing inside it has an edge."""

from collections.abc import Sequence

import numpy as np

from adjust_torch.phantoms.fields import Blend, Content, Plume
from adjust_torch.phantoms.phantom import check_number, checked_substances
from adjust_torch.phantoms.shapes import Ellipse, disc
from adjust_torch.phantoms.specimen import MOST_MG_PER_ML, Sketch, Specimen, solute
from adjust_torch.physics.materials import material


def build(
    seed: int = 0, agents: Sequence[str] = ("I", "Gd"), mg_per_ml: float = 10.0, dimensions: int = 2
) -> Specimen:
    """Water and up to four agents, each with `mg_per_ml` where it was injected.

    Its parts are the gel, and for each agent its source and its flank, as in "Gd source".
    """
    check_number(mg_per_ml, "mg_per_ml", 0.01, MOST_MG_PER_ML)
    gel, solutes = Sketch(seed, dimensions), [solute(one) for one in checked_substances(agents, 1, 4)]
    rng, parts = gel.rng, {}
    content: Content = {"water": 1.0}
    turns = 2 * np.pi * (rng.random() + np.arange(len(solutes)) / max(len(solutes), 3))
    for (agent, volume), turn in zip(solutes, turns, strict=True):
        source = np.array([np.cos(turn), np.sin(turn), rng.uniform(-0.1, 0.1)])[:dimensions]
        source *= rng.uniform(0.42, 0.55)
        plume = Plume(tuple(source), rng.uniform(0.17, 0.27), mg_per_ml * volume)
        content = Blend(content, {agent.name: 1.0}, plume)
        parts[f"{agent.name} source"] = Ellipse(tuple(source), (0.13,) * dimensions)
        parts[f"{agent.name} flank"] = Ellipse(tuple(0.42 * source), (0.11,) * dimensions)
    gel.paint(disc(0, 0, 0.88), content, "gel")
    for name, shape in parts.items():
        gel.paint(shape, content, "gel", name)
    return gel.specimen([material("water"), *(agent for agent, _ in solutes)])
