"""Signal that arrives behind the slabs without having gone straight through them.

It is fitted as a scanner's group "scatter", with fields of the slabs in the place of a scan's.
"""

from dataclasses import replace

import torch
from torch import Tensor

from adjust_torch.physics.scanner.beams import ScannerModel
from adjust_torch.physics.scanner.parameters import knots
from adjust_torch.physics.scanner.pixel_fit import PixelData, attenuation_of_air
from adjust_torch.physics.scanner.scatter import BLURRED_AMPLITUDES
from adjust_torch.physics.scanner.slabs import Slabs
from adjust_torch.physics.scanner.tables import scatter_and_level

# The groups that belong to a scan as much as to the scanner.
OF_A_SCAN = {"scatter": 1.0, "level": 1.0}
# A scan's background may differ from that of the slabs by this share of it.
_DRIFT = 0.5


def slab_fields(slabs: Slabs, attenuation: Tensor) -> Tensor:
    """(fields, C, N, 1) shapes of a background, for the (C, N) measured attenuation.

    Four fall with the attenuation or the thickness, four are photons that a slab scatters and still lets
    through, and the last is steady.
    """
    thickness = torch.nn.functional.pad(slabs.thicknesses.sum(1), (1, 0)).to(attenuation)
    thickness, attenuation = (thickness / thickness.max()).expand_as(attenuation), attenuation.relu()
    falling = [-0.2 * attenuation, -0.5 * attenuation, -thickness, -3 * thickness]
    scattered = [
        amount * (-rate * attenuation).exp() for amount in (4 * thickness, attenuation) for rate in (0.6, 1)
    ]
    return torch.stack([*map(torch.exp, falling), *scattered, torch.ones_like(thickness)])[..., None]


def steady_background(scanner: ScannerModel) -> Tensor:
    """(C,) share of the flat field that arrives behind any object."""
    added = scatter_and_level(scanner.design, scanner.values)[0][-1]
    return added / (1 + added)


def for_scans(fitted: ScannerModel, data: PixelData) -> ScannerModel:
    """With the background that scans should expect, from the fit to the mean pixel's `data`.

    What is left behind the darkest slab hardly came through it, so it will be behind an object too. What
    thinner slabs have beyond that is their own scatter, and each scan fits its own.
    """
    design, layout = fitted.design, fitted.design.layout
    places = layout.split(torch.arange(len(layout)))
    if not fitted.values[places["scatter"]].any():
        return fitted
    assert data.fields is not None
    darkest = (data.attenuation * data.usable).argmax(1, keepdim=True)
    fields = data.fields.gather(2, darkest.expand(len(data.fields), -1, -1, -1)).flatten(1)
    identity = torch.eye(len(layout), dtype=torch.float64)
    to_steady = (scatter_and_level(design, identity)[0] * fields).sum(1)
    # From each kept channel's value to a common one and those of the knots.
    to_group = torch.linalg.pinv(
        torch.cat([torch.ones(1, design.channels), knots(design.channels)])[:, design.kept]
    )
    steady, level = places["scatter"][BLURRED_AMPLITUDES:], places["level"]
    carried = identity * (1 - layout.filled(OF_A_SCAN))
    carried[steady] = (to_steady @ to_group).T
    values = carried @ fitted.values
    # The flat field holds the background too, so that the level falls as the background rises.
    air = attenuation_of_air(replace(fitted, values=values), data.fields)
    values, carried[level] = values.index_copy(0, level, air @ to_group), -carried[steady]
    drift = _DRIFT * values * layout.filled(OF_A_SCAN)
    return ScannerModel(design, values, carried @ fitted.covariance @ carried.T + drift.outer(drift))
