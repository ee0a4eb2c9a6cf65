"""The phantom of Mory et al. 2018: a square of water with an iodine and a gadolinium insert."""

from adjust_torch.phantoms.phantom import Phantom
from adjust_torch.phantoms.shapes import rectangle
from adjust_torch.physics.materials import material_list


def build(in_water: bool = False) -> Phantom:
    """A map value of 1 is 10 mg/ml of an agent, in a dictionary of the substances' linear attenuation.

    Args:
        in_water: keep the water under the inserts, as Mory et al. do; the maps there then sum to 2. The
            ADJUST paper has one material in each pixel.
    """
    solvent = {"water": 1.0} if in_water else {}
    return Phantom(
        material_list(["iodine:I@0.01", "gadolinium:Gd@0.01", "water"]),
        [
            (rectangle(-0.75, 0.75, -0.75, 0.75), {"water": 1.0}),
            (rectangle(-0.5, -0.25, 0.25, 0.5), {"iodine": 1.0} | solvent),
            (rectangle(0.25, 0.5, -0.25, 0), {"gadolinium": 1.0} | solvent),
        ],
    )
