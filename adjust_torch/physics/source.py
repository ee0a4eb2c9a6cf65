"""X-ray tube spectra from spekpy, kept in the user's cache folder because spekpy takes seconds to start."""

import hashlib
import math
import uuid
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import version
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from platformdirs import user_cache_path
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.physics.energies import Array, checked_edges, checked_energies, edges_around
from adjust_torch.physics.materials import LINEAR_UNIT, material

_KVP_RANGES = {"W": (10, 500)} | dict.fromkeys(["Mo", "Rh", "Cr", "Cu", "Ag", "Au"], (10, 50))
_ANODE_ANGLE_DEGREES = 12
_STEPS = 350


def source_spectrum(
    energies: Any = None,
    anode: str = "W",
    kvp: float = 80.0,
    filters: Mapping[str, float] | None = None,
    *,
    bin_edges: Any = None,
) -> Tensor:
    """(C,) photons that a tube sends into each channel, scaled to a mean of 1.

    Args:
        energies: (C,) increasing keV; each channel reaches halfway to its neighbours. Or else
        bin_edges: (C + 1,) keV.
        anode: "W" (10 to 500 kVp), or "Mo", "Rh", "Cr", "Cu", "Ag" or "Au" (10 to 50 kVp).
        filters: millimetres of each material in the beam, such as {"Al": 1.0}.
    """
    if (energies is None) == (bin_edges is None):
        raise InputError("Give either energies (bin centres) or bin_edges for the source spectrum, in keV.")
    edges = edges_around(checked_energies(energies)) if bin_edges is None else checked_edges(bin_edges)
    if not isinstance(anode, str) or anode not in _KVP_RANGES:
        raise InputError(f"Unknown anode {anode!r}; choose from {', '.join(_KVP_RANGES)}.")
    lowest, highest = _KVP_RANGES[anode]
    if not isinstance(kvp, Real) or not lowest <= kvp <= highest:
        raise InputError(f"A {anode} anode is modelled from {lowest} to {highest} kVp, not at {kvp!r}.")
    centres, fluence = _unfiltered(anode, float(kvp))
    fluence = fluence * transmission(filters or {}, centres)
    # Summed from the top, so that rounding does not swamp the faint last channels.
    above = np.append(np.cumsum(fluence[::-1])[::-1], 0.0)
    photons = -np.diff(np.interp(edges, edges_around(centres), above))
    if not photons.max() > 0:
        raise InputError(
            f"The {kvp:g} kVp source sends no photons between {edges[0]:g} and {edges[-1]:g} keV. "
            "Raise the kVp, thin the filters or lower the energies."
        )
    return torch.from_numpy(photons.clip(min=0) / photons.mean()).float()


def transmission(filters: Mapping[str, float], energies: Array) -> Array:
    """The share of photons at each energy that passes the given millimetres of each material."""
    if not isinstance(filters, Mapping):
        raise InputError(f"filters must map materials to millimetres, as in {{'Al': 1.0}}, not {filters!r}.")
    attenuation = np.zeros_like(energies)
    for name, thickness in filters.items():
        if not isinstance(thickness, Real) or not 0 <= thickness < math.inf:
            raise InputError(f"The {name} filter must be 0 or more millimetres thick, not {thickness!r}.")
        attenuation += float(thickness) * material(name).attenuation(energies, LINEAR_UNIT)
    return np.exp(-attenuation)


def _unfiltered(anode: str, kvp: float) -> Array:
    """(2, E): the centres of fine bins up to the kVp, and the photons in each."""
    settings = f"{anode}-{kvp!r}kVp-{_ANODE_ANGLE_DEGREES}deg-{_STEPS}-spekpy{version('spekpy')}"
    path = user_cache_path("adjust_torch") / "spectra" / f"{settings}.bin"
    with suppress(OSError):
        stored = path.read_bytes()
        checksum, values = stored[:32], stored[32:]
        if values and hashlib.sha256(values).digest() == checksum:
            return np.frombuffer(values, "<f8").reshape(2, -1)

    import spekpy

    tube = spekpy.Spek(kvp=kvp, th=_ANODE_ANGLE_DEGREES, dk=kvp / _STEPS, targ=anode)
    spectrum = np.array(tube.get_spectrum(diff=False), "<f8")
    _store(path, hashlib.sha256(spectrum.tobytes()).digest() + spectrum.tobytes())
    return spectrum


def _store(path: Path, content: bytes) -> None:
    """Write atomically. A cache that cannot be written only costs time, so failure is not an error."""
    partial = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        partial.replace(path)
    except OSError:
        with suppress(OSError):
            partial.unlink()
