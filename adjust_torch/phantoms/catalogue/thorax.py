"""A chest slice after the FORBILD thorax, with the layout and the materials of the paper's."""

from adjust_torch.phantoms.phantom import Phantom, Region
from adjust_torch.phantoms.shapes import Ellipse, disc, rectangle
from adjust_torch.physics.materials import material_list

_MATERIALS = ["bone", "iodinated blood:0.9*blood+0.1*I", "soft tissue", "blood", "lung"]
# x, y, half length and tilt in degrees of the ribs on the right.
_RIBS = [(0.638, 0.182, 0.043, 123), (0.723, -0.010, 0.038, 90), (0.625, -0.201, 0.043, 56)]


def build(pixelated: bool = False) -> Phantom:
    """Soft tissue, blood and lung have nearly one spectrum, so they are scored as one map.

    Args:
        pixelated: simulate from the true maps with each pixel repeated, as the paper's authors do with their
            picture, and not from the shapes. Without partly filled pixels, scores are several dB higher.
    """
    substances = material_list(_MATERIALS)
    bone, contrast, tissue, blood, lung = ({one.name: 1.0} for one in substances)
    regions: list[Region] = [
        (Ellipse((0, 0), (0.781, 0.391)), tissue),
        (Ellipse((-0.410, 0), (0.293, 0.215)), lung),
        (Ellipse((0.410, 0), (0.293, 0.215)), lung),
        # Heart and aorta.
        (disc(0, -0.156, 0.1365), blood),
        (disc(-0.098, 0.098, 0.039), blood),
        # The vertebra: body, arch, transverse and spinous processes, core.
        (disc(0, 0.195, 0.068), bone),
        (rectangle(-0.045, 0.045, 0.22, 0.26), bone),
        (rectangle(-0.156, 0.156, 0.254, 0.289), bone),
        (rectangle(-0.016, 0.016, 0.28, 0.367), bone),
        (disc(0, 0.195, 0.058), contrast),
        # Breastbone.
        (rectangle(-0.049, 0.049, -0.367, -0.336), contrast),
        (rectangle(-0.039, 0.039, -0.363, -0.340), tissue),
    ]
    for x, y, length, degrees in _RIBS:
        for side in (-1, 1):
            regions.append((Ellipse((side * x, y), (length, 0.0192), side * degrees), bone))
            regions.append((Ellipse((side * x, y), (0.8 * length, 0.0153), side * degrees), tissue))
    return Phantom(
        substances, regions, scored_as={"blood": "soft tissue", "lung": "soft tissue"}, pixelated=pixelated
    )
