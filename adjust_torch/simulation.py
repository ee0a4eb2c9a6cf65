"""Sinograms of a phantom."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from adjust_torch.errors import AdjustWarning, InputError
from adjust_torch.geometry import Geometry
from adjust_torch.geometry.merging import merge_views
from adjust_torch.phantoms import Phantom
from adjust_torch.physics import Dictionary, gaussian_noise, paper_noise, poisson_noise
from adjust_torch.physics.forward import linear_model, polychromatic_model
from adjust_torch.physics.model import SpectralModel
from adjust_torch.physics.noise import checked_photons
from adjust_torch.physics.scanner import Scanner
from adjust_torch.physics.scanner.model import DetectorRays
from adjust_torch.physics.scanner.slabs import Slabs, slants
from adjust_torch.projectors import Projector

_NOISE_MODELS = ("none", "paper", "poisson")
# The share of measurements that may expect less than one photon before the object is called opaque.
_MOST_STARVED = 0.05


@dataclass(frozen=True)
class Simulation:
    """A simulated scan, on the CPU.

    Attributes:
        sinograms: (C, *sinogram_shape) log attenuation.
        truth: (M, *shape) the phantom on the geometry's grid, with materials that are scored as one merged.
        materials: the name of each true map.
        photons: (C,) open-beam counts if they give the data's variance (Poisson noise alone), else None. If
            the scanner's pixels differ, (C, [detector_rows,] 1, detectors).
    """

    sinograms: Tensor
    truth: Tensor
    materials: list[str]
    photons: Tensor | None


def simulate(
    phantom: Phantom,
    geometry: Geometry,
    dictionary: Dictionary,
    *,
    noise: str = "none",
    photons: Any = None,
    gaussian_percent: float = 0.0,
    oversampling: int = 2,
    seed: int = 0,
) -> Simulation:
    """Scan a phantom. The data are polychromatic if the dictionary has a detector response, and have
    all the flaws of its scanner.

    Args:
        dictionary: holds the phantom's materials by name.
        noise: "none", "paper" (see `paper_noise`) or "poisson" (Beer-Lambert and counting statistics).
        photons: open-beam counts per ray for "paper" and "poisson": one number, or (C,).
        gaussian_percent: white noise added before the counting noise, in % of the sinograms' norm.
        oversampling: how many times finer than the geometry's grid the phantom is drawn, so that a solver
            is not handed data from its own discretisation.
    """
    if noise not in _NOISE_MODELS:
        raise InputError(f"Unknown noise model {noise!r}; choose from {', '.join(_NOISE_MODELS)}.")
    if noise != "none":
        if photons is None:
            raise InputError(f"noise={noise!r} needs photons: the open-beam count per ray and channel.")
        photons = checked_photons(photons, dictionary.channels)
        if dictionary.scanner is not None and dictionary.scanner.pixels is not None:
            signal = _open_beam(dictionary.scanner, geometry).flatten(1)
            relative = (signal / signal.mean(1, keepdim=True)).float() * photons[:, None]
            photons = relative.unflatten(1, geometry.detector_shape).unsqueeze(-2)
    if missing := [name for name in phantom.materials if name not in dictionary.names]:
        raise InputError(
            f"The phantom holds {', '.join(missing)}, which the dictionary lacks. Add them to the "
            "dictionary under these names, or give the phantom other materials."
        )

    multiples = phantom.multiples(dictionary).view(-1, *[1] * geometry.ndim)
    maps = phantom.oversampled(geometry.shape, oversampling)
    truth, materials = phantom.merge(phantom.truth(geometry.shape, maps).mul_(multiples), phantom.materials)
    line_integrals = Projector(geometry.refined(oversampling))(maps.mul_(multiples))
    del maps  # The largest array of a 3D scan until the sinograms are made.
    sinograms = _attenuation(line_integrals, dictionary.select(phantom.materials))
    if gaussian_percent:
        gaussian_noise(sinograms, gaussian_percent, seed, out=sinograms)
    if noise == "paper":
        paper_noise(sinograms, photons, seed, out=sinograms)
    elif noise == "poisson":
        _warn_if_opaque(sinograms, photons)
        poisson_noise(sinograms, photons, seed, out=sinograms)
    return Simulation(
        sinograms, truth, materials, photons if noise == "poisson" and not gaussian_percent else None
    )


@torch.no_grad()
def _attenuation(line_integrals: Tensor, present: Dictionary) -> Tensor:
    fine_spectra, response = present.fine_spectra, present.response
    if fine_spectra is None or response is None:
        return linear_model(line_integrals, present.spectra)
    if present.scanner is None:
        return polychromatic_model(line_integrals, fine_spectra, response)
    model = SpectralModel.of(present, torch.eye(len(present), dtype=torch.float64))
    if line_integrals.ndim == 3:
        return torch.cat([model(views.double()).float() for views in line_integrals.split(32, 1)], 1)
    rows = enumerate(line_integrals.split(1, 1))
    return torch.cat([model.of_rows(slice(row, row + 1))(lines.double()).float() for row, lines in rows], 1)


def switched(geometry: Geometry, channels: int) -> tuple[Geometry, Tensor]:
    """The scan if the channels take turns from view to view, as when a tube switches its voltage.

    Returns the geometry with each channel's views together, and its mask (C, *sinogram_shape), which is True
    in the views that a channel lacks.
    """
    if geometry.views < channels:
        raise InputError(f"{channels} channels cannot take turns in {geometry.views} views. Give more views.")
    turns = [geometry.subset(slice(channel, None, channels)) for channel in range(channels)]
    layout = merge_views(turns)
    mask = torch.ones(channels, layout.geometry.views, dtype=torch.bool)
    for lacks, views in zip(mask, layout.views, strict=True):
        lacks[views] = False
    mask = mask.view(channels, *[1] * (geometry.ndim - 2), -1, 1)
    return layout.geometry, mask.expand(channels, *layout.geometry.sinogram_shape)


def simulate_slabs(
    scanner: Scanner,
    slabs: Sequence[Mapping[str, float]],
    geometry: Geometry,
    photons: float,
    frames: int = 1000,
    seed: int = 0,
) -> tuple[Tensor, Tensor]:
    """The counts and the flat field that `Scanner.calibrated` takes. Slabs get all flaws but scatter.

    Args:
        photons: open-beam counts of the mean pixel in one frame, over all channels.
    """
    table = Slabs.of(slabs, scanner)
    lengths = table.thicknesses.T[..., None] * slants(geometry, geometry.detector_shape).flatten()
    flat = _open_beam(scanner, geometry) * photons
    pixels = None if scanner.pixels is None else scanner.pixels.flatten(0, -2).double()
    beam = scanner.beam_of(DetectorRays(pixels, None), lengths)
    counts = flat[:, None] * beam.attenuation(lengths, table.spectra).neg().exp().unflatten(
        -1, flat.shape[1:]
    )
    generator = torch.Generator().manual_seed(seed)
    return torch.poisson(counts * frames, generator) / frames, torch.poisson(
        flat * frames, generator
    ) / frames


def _open_beam(scanner: Scanner, geometry: Geometry) -> Tensor:
    """(C, *detector_shape), summing to 1 over the channels of the mean pixel."""
    scanner.check_detector(geometry.detector_shape)
    signal = scanner.open_beam().double()
    own = scanner.detector_shape or ()
    return signal.view(-1, *[1] * (geometry.ndim - 1 - len(own)), *own).expand(-1, *geometry.detector_shape)


def _warn_if_opaque(sinograms: Tensor, photons: Tensor) -> None:
    limits = photons.log()
    starved = sum(int((channel > limit).sum()) for channel, limit in zip(sinograms, limits, strict=True))
    if starved > _MOST_STARVED * sinograms.numel():
        warnings.warn(
            f"The object is opaque: {starved / sinograms.numel():.0%} of the measurements expect less than "
            "one photon. Use a smaller pixel_size, linear attenuation, higher energies or more photons.",
            AdjustWarning,
            stacklevel=3,
        )
