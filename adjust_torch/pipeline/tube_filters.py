"""The filtration of a scan's tubes, from a region of one known material."""

from dataclasses import replace

import numpy as np
import torch

from adjust_torch.errors import InputError
from adjust_torch.io.scan import Scan
from adjust_torch.physics import material
from adjust_torch.physics.materials import LINEAR_UNIT
from adjust_torch.physics.scanner.filtration import filter_thickness
from adjust_torch.pipeline.channels import channel_model
from adjust_torch.pipeline.regions import Region
from adjust_torch.pipeline.settings import DetectorSettings, SpectrumSettings
from adjust_torch.projectors import Projector


def fitted_tubes(
    scan: Scan, spectrum: SpectrumSettings, regions: list[Region], backend: str
) -> tuple[SpectrumSettings, str]:
    """The tubes, each with its last filter as thick as makes the box of `data.reference` pure, and a note.

    A tube's stated filters leave out its window, the air and the detector's cover, which matter as much.
    """
    if len(regions) != 1 or spectrum.kind != "tubes":
        raise InputError("data.reference takes one material, and needs a tube per channel (spectrum.tubes).")
    channel_model(spectrum, DetectorSettings())  # Refuses tubes that are not well formed.
    if len(tubes := spectrum.tubes) != len(scan.sinograms):
        raise InputError(
            f"The scan has {len(scan.sinograms)} channels, but spectrum lists {len(tubes)} tubes."
        )
    name, region = regions[0].name, regions[0].mask
    fitted = [list(tube.get("filters") or ["Al"])[-1] for tube in tubes]

    def with_filters(thicknesses: list[float]) -> SpectrumSettings:
        filtered = [
            tube | {"filters": (tube.get("filters") or {}) | {filter_: thickness}}
            for tube, filter_, thickness in zip(tubes, fitted, thicknesses, strict=True)
        ]
        return replace(spectrum, tubes=filtered)

    bare = channel_model(with_filters([0.0] * len(tubes)), DetectorSettings())
    assert bare.response is not None
    # The box's mean in a reconstruction is a weighted sum of the rays. The weights are its gradient.
    with torch.enable_grad():
        rays = torch.zeros(scan.sinograms.shape, requires_grad=True)
        means = Projector(scan.geometry, backend).fbp(rays, scan.mask)[:, torch.from_numpy(region)].mean(1)
        every_weights = torch.autograd.grad(means.sum(), rays)[0].numpy()
    inside = material(name).attenuation(bare.energies, LINEAR_UNIT)
    longest = 2 * max(np.multiply(scan.geometry.shape, scan.geometry.pixel_sizes))
    thicknesses = [
        filter_thickness(
            sinogram,
            weights,
            response,
            inside,
            material(filter_).attenuation(bare.energies, LINEAR_UNIT),
            longest,
        )
        for sinogram, weights, response, filter_ in zip(
            scan.filled().numpy(), every_weights, bare.response.numpy(), fitted, strict=True
        )
    ]
    if np.isnan(thicknesses).any():
        raise InputError(
            f"No filter makes the box of data.reference look like {name} in channel "
            f"{np.isnan(thicknesses).argmax()}. Check the box, the tube, and that lengths are in mm."
        )
    listed = ", ".join(
        f"{thickness:.2f} mm {filter_}" for thickness, filter_ in zip(thicknesses, fitted, strict=True)
    )
    return with_filters(thicknesses), f"Fitted the tubes' effective filters to the box of {name}: {listed}."
