"""The trunk of a mouse, with iodine in its blood and a second agent in a tumour."""

import itertools
from dataclasses import replace

import numpy as np

from adjust_torch.phantoms.fields import Blend, Content, Coordinates, Plume
from adjust_torch.phantoms.phantom import check_number
from adjust_torch.phantoms.shapes import Capsule, Ellipse, Lump, Sponge
from adjust_torch.phantoms.specimen import MOST_MG_PER_ML, Sketch, Specimen, solute
from adjust_torch.physics.materials import material_list

# Soft tissue is water at up to this many g/ml.
_DENSEST_TISSUE = 1.06
_BONE, _FAT, _WATER = {"bone": 1.0}, {"fat": 1.0}, {"water": 1.0}
_THINNEST_VESSEL = 0.005


def build(
    seed: int = 0,
    agent: str = "Au",
    mg_per_ml: float = 6.0,
    iodine_mg_per_ml: float = 12.0,
    dimensions: int = 2,
) -> Specimen:
    """Water, fat, bone, iodine and the agent. It is life size on a grid that is 32 mm wide.

    Its parts are muscle, fat, lung, liver, heart, tumour and spine.

    Args:
        seed: each gives another anatomy.
        mg_per_ml: of the agent in the tumour's rim, on average. It is patchy there, and the core has less.
        iodine_mg_per_ml: in the blood. The liver has about a fifth of it.
    """
    check_number(mg_per_ml, "mg_per_ml", 0, MOST_MG_PER_ML)
    check_number(iodine_mg_per_ml, "iodine_mg_per_ml", 0, MOST_MG_PER_ML)
    mouse, (iodine, iodine_volume), (taken, taken_volume) = (
        _Mouse(seed, dimensions),
        solute("I"),
        solute(agent),
    )
    tissue = Blend(_WATER, {}, mouse.texture(0.3, 0, 1 - 1.02 / _DENSEST_TISSUE))

    def enhanced(name: str, volume: float, wavelength: float, spread: float) -> Content:
        share = mouse.texture(wavelength, (1 - spread) * volume, (1 + spread) * volume)
        return Blend(tissue, {name: 1.0}, share) if volume else tissue

    mouse.paint(mouse.organ((0, 0, 0), (0.86, 0.76, 2.4), 0.03), tissue)
    fat = Blend(_FAT, tissue, mouse.texture(0.2, 0, 0.4))
    mouse.paint(mouse.organ((0, 0, 0), (0.82, 0.72, 2.3), 0.02), fat, "fat")
    marbled = Blend(tissue, _FAT, mouse.texture(0.15, 0, 0.06))
    mouse.paint(mouse.organ((0, 0.02, 0), (0.73, 0.62, 2.1), 0.06), marbled, "muscle")
    liver = enhanced(iodine.name, iodine_mg_per_ml * iodine_volume / 5, 0.2, 0.35)
    mouse.paint(mouse.organ((-0.2, -0.26, -0.3), (0.36, 0.24, 0.6), 0.1, 0.03), liver, "liver")
    lung = Blend(tissue, {}, mouse.texture(0.07, 0.5, 0.8))
    for x, radii in ((-0.34, (0.21, 0.22, 0.65)), (0.27, (0.16, 0.17, 0.6))):
        mouse.paint(mouse.organ((x, 0.15, 0.25), radii, 0.12, 0.03), lung, "lung")

    tumour = mouse.organ((0.43, -0.25, 0), (0.21, 0.19, 0.26), 0.14, 0.04)
    core = Plume(tumour.smooth.centre, 0.3 * tumour.smooth.radii[0], 0.9)
    mouse.paint(
        tumour, Blend(enhanced(taken.name, mg_per_ml * taken_volume, 0.16, 0.7), tissue, core), "tumour"
    )

    blood, heart = enhanced(iodine.name, iodine_mg_per_ml * iodine_volume, 1.0, 0), (0.02, -0.05, 0.05)
    trunks = 4 if dimensions == 2 else 12
    for turn in 2 * np.pi * (np.arange(trunks) + mouse.rng.random()) / trunks:
        heading = np.array([np.cos(turn), np.sin(turn), mouse.rng.normal()][:dimensions])
        mouse.vessel(np.array(mouse.place(heart)), heading, mouse.rng.uniform(0.018, 0.026), blood)
    mouse.paint(mouse.organ(heart, (0.13, 0.15, 0.22), 0.08), blood, "heart")
    mouse.skeleton(Blend(tissue, _FAT, 0.3))

    substances = material_list([f"water:water@{_DENSEST_TISSUE}", "fat", "bone", iodine])
    return mouse.specimen(substances if taken == iodine else [*substances, taken])


class _Mouse(Sketch):
    """Places are given for a mouse that lies straight, with its back up and its head towards +z."""

    def __init__(self, seed: int, dimensions: int) -> None:
        super().__init__(seed, dimensions)
        self.roll, self.side = self.rng.uniform(-0.5, 0.5), self.rng.choice([-1, 1])
        self.girth = self.rng.uniform(0.92, 1.04)

    def place(self, point: tuple[float, ...]) -> tuple[float, ...]:
        across = self.girth * np.exp(1j * self.roll) * complex(self.side * point[0], point[1])
        return (across.real, across.imag, point[2])[: self.dimensions]

    def organ(
        self, centre: tuple[float, ...], radii: tuple[float, ...], roughness: float, play: float = 0.0
    ) -> Lump:
        """`play` is how far it moves from one mouse to the next; its size changes with that."""
        middle = self.place(tuple(centre + self.rng.uniform(-play, play, 3)))
        sizes = self.girth * np.multiply(radii, 1 + 4 * self.rng.uniform(-play, play, 3))
        smooth = Ellipse(middle, tuple(sizes[: self.dimensions]), np.degrees(self.roll))
        return Lump(smooth, self.texture(2 * radii[0], 1 - roughness, 1 + roughness))

    def vessel(self, start: Coordinates, heading: Coordinates, radius: float, blood: Content) -> None:
        """A tree that ends at the ribs. The thinner of two branches turns off more sharply."""
        heading = heading / np.linalg.norm(heading)
        end = start + heading * self.rng.uniform(5, 9) * radius
        if radius < _THINNEST_VESSEL or np.hypot(*end[:2]) > 0.6 * self.girth:
            return
        self.paint(Capsule(tuple(start), tuple(end), radius), blood)
        aside, flow = self.rng.normal(size=self.dimensions), self.rng.uniform(0.1, 0.4)
        aside -= heading * (aside @ heading)
        aside /= np.linalg.norm(aside)
        self.vessel(end, heading - flow * aside, 0.85 * radius * np.cbrt(1 - flow), blood)
        self.vessel(end, heading + 1.5 * (1 - flow) * aside, 0.85 * radius * np.cbrt(flow), blood)

    def skeleton(self, marrow: Content) -> None:
        """Vertebrae with a shell around their trabeculae, and hollow ribs that slope through the slices."""
        trabeculae, spacing = self.texture(0.055), 0.3
        for z in spacing * np.arange(-4, 5) if self.dimensions == 3 else [0.0]:
            for tip in ((-0.2, 0.52, z), (0.2, 0.52, z), (0, 0.64, z)):
                self.paint(Capsule(self.place((0, 0.47, z)), self.place(tip), 0.018), _BONE)
            shell = self.organ((0, 0.42, z), (0.125, 0.115, 0.15), 0.06)
            inner = replace(shell.smooth, radii=tuple(radius - 0.022 for radius in shell.smooth.radii))
            self.paint(shell, _BONE, "spine")
            self.paint(replace(shell, smooth=inner), marrow, "spine")
            self.paint(Sponge(replace(shell, smooth=inner), trabeculae, 0.4), _BONE, "spine")
        # From the back round to the breast. A slice cuts each rib once, and sees a short piece of it.
        if self.dimensions == 3:
            ribs = [(np.linspace(0.4, 2.9, 9), spacing * number) for number in range(-1, 5)]
        else:
            ribs = [
                (turn + self.rng.uniform(0, 0.15) + np.array([0, 0.06]), 0) for turn in (0.7, 1.3, 1.9, 2.6)
            ]
        for radius, content in ((0.028, _BONE), (0.012, marrow)):
            for side, (turns, z) in itertools.product((-1, 1), ribs):
                points = [
                    self.place((side * 0.67 * np.sin(t), 0.57 * np.cos(t), z - 0.35 * t)) for t in turns
                ]
                for start, end in itertools.pairwise(points):
                    self.paint(Capsule(start, end, radius), content)
