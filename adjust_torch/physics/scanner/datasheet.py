"""Designs from what users know: a datasheet, a response, or the settings of a tube."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.physics.detector import integrating_response
from adjust_torch.physics.energies import Array, checked_edges, checked_energies
from adjust_torch.physics.scanner.design import Design
from adjust_torch.physics.scanner.sensor import Sensor
from adjust_torch.physics.source import source_spectrum
from adjust_torch.tensors import as_float_tensor

# The spectrum gets the first number of cells, or up to the second where the bins are narrow.
_CELLS, _MOST_CELLS = 110, 400
# Softer photons do not get through a tube's window and the air.
_SOFTEST_KEV = 3.0
# Photons this far below the lowest threshold are never counted.
_BELOW_THRESHOLD = 13.0
# The pixels' responses are kept to this share of each channel's, by at most this many numbers a pixel.
_MODE_ERROR, _MOST_MODES, _PIXELS_FOR_MODES = 2e-4, 32, 2048


def counting_design(
    bin_edges: Any,
    kvp: float,
    filters: Any,
    anode: str,
    sensor: str,
    thickness: Any,
    resolution: Any,
    sharing: Any,
) -> Design:
    edges = checked_edges(bin_edges)
    for name, value in {
        "kvp": kvp,
        "thickness": thickness,
        "resolution": resolution,
        "charge_sharing": sharing,
    }.items():
        if value is not None or name == "kvp":
            _check_positive(value, name)
    if edges[-2] >= kvp:
        raise InputError(
            f"The bin from {edges[-2]:g} keV gets no photons at {kvp:g} kVp. Give bin_edges in keV, and "
            "leave out the bins above the tube's voltage."
        )
    lowest = max(edges[0] - _BELOW_THRESHOLD, min(_SOFTEST_KEV, edges[0] / 2))
    count = int(np.clip((kvp - lowest) / np.diff(edges).min() * 1.5, _CELLS, _MOST_CELLS))
    cells = np.linspace(lowest, kvp, count + 1)
    energies = (cells[1:] + cells[:-1]) / 2
    source = source_spectrum(None, anode, kvp, filters, bin_edges=cells).double()
    # Bins are rarely much narrower than the resolution, and narrow ones come with corrected charge sharing.
    width = float(np.median(np.diff(edges)))
    usual_resolution, usual_sharing = min(7.0, 1.5 * width), min(1.2, (width / 7) ** 2)
    tables = Sensor.of(sensor, energies, thickness, resolution or usual_resolution, sharing or usual_sharing)
    widths, thresholds = torch.from_numpy(np.diff(cells)), torch.from_numpy(edges)
    return Design.of(energies, source, anode, widths=widths, thresholds=thresholds, sensor=tables)


def integrating_design(tubes: Any, scintillator: Mapping[str, float] | None) -> Design:
    is_listed = isinstance(tubes, list | tuple) and len(tubes) > 0
    if not is_listed or not all(
        isinstance(t, Mapping) and "kvp" in t and set(t) <= {"anode", "kvp", "filters"} for t in tubes
    ):
        raise InputError("tubes must be a list such as [{'kvp': 80, 'anode': 'W', 'filters': {'Al': 1.0}}].")
    for tube in tubes:
        _check_positive(tube["kvp"], "kvp")
    cells = np.linspace(_SOFTEST_KEV, max(tube["kvp"] for tube in tubes), _CELLS + 1)
    energies = (cells[1:] + cells[:-1]) / 2
    sources = torch.stack([source_spectrum(bin_edges=cells, **tube) for tube in tubes])
    response = integrating_response(energies, sources, scintillator)
    widths = torch.from_numpy(np.diff(cells))
    return Design.of(energies, response, tubes[0].get("anode", "W"), widths=widths, counts_photons=False)


def tabulated_design(response: Any, energies: Any, counts_photons: bool) -> tuple[Design, Tensor | None]:
    """The design, and the ([rows,] detectors, K) numbers of its pixels if the response has any."""
    kev, table = checked_energies(energies), as_float_tensor(response, "response").detach().cpu()
    if not 2 <= table.ndim <= 4 or table.shape[-1] != len(kev) or not table.numel():
        raise InputError(
            f"response has shape {tuple(table.shape)}, but must be ([[detector_rows,] detectors,] channels, "
            f"{len(kev)}): its last axis is that of the energies."
        )
    if (np.diff(kev) <= 0).any():
        raise InputError("energies must increase from one column of the response to the next; sort them.")
    if not (table.isfinite().all() and table.min() >= 0):
        raise InputError("response must be finite and not negative.")
    pixels = table.reshape(-1, *table.shape[-2:])
    mean = pixels.mean(0, dtype=torch.float64)
    if not (signal := mean.sum(1)).all():
        raise InputError(f"Channel {int(signal.argmin())} of the response gets no signal; drop or widen it.")
    lit = (mean / signal[:, None]).amax(0).gt(1e-12).nonzero()[:, 0]
    used = slice(int(lit[0]), int(lit[-1]) + 1)
    kev, mean, pixels = _tabulated(kev[used]), mean[:, used], pixels[..., used]
    if table.ndim == 2:
        return Design.of(kev, mean, counts_photons=counts_photons), None
    modes, amounts = _modes(pixels, mean)
    design = Design.of(kev, mean, counts_photons=counts_photons, modes=modes)
    numbers = torch.zeros(len(pixels), len(design.pixel_layout))
    own = design.pixel_layout.split(numbers)
    own["modes"].copy_(amounts)
    own["flux"][:, 0] = (pixels.sum((1, 2)) / mean.sum()).clamp_min(1e-3).log()
    return design, numbers.view(*table.shape[:-2], -1)


def _modes(pixels: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """The (K, C, E) principal relative changes of (P, C, E) responses, and each pixel's (P, K) amounts."""
    shape = mean / mean.sum(1, keepdim=True)
    # In this metric a change counts as much as it moves a channel's attenuation.
    root = shape.sqrt()

    def changes(some: Tensor) -> Tensor:
        signal = some.double().sum(2, keepdim=True)
        # A dead pixel is given the mean response.
        return torch.where((signal > 0) & (root > 0), (some / signal - shape) / root, 0).flatten(1)

    chosen = torch.randperm(len(pixels), generator=torch.Generator().manual_seed(0))[:_PIXELS_FOR_MODES]
    _, strengths, directions = torch.linalg.svd(changes(pixels[chosen]), full_matrices=False)
    left = (strengths.square().flip(0).cumsum(0).flip(0) / (len(chosen) * len(mean))).sqrt()
    directions = directions[: int((left > _MODE_ERROR).sum().clamp(1, _MOST_MODES))]
    amounts = torch.cat([changes(some) @ directions.T for some in pixels.split(_PIXELS_FOR_MODES)])
    return torch.where(root > 0, directions.view(-1, *mean.shape) / root, 0), amounts


def _tabulated(energies: Array) -> Array:
    if energies[-1] > 800:
        raise InputError(f"energies reach {energies[-1]:g}; give them in keV, not eV.")
    return energies


def _check_positive(value: Any, name: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
