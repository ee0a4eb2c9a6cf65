"""The energy channels of a source and a detector, and dictionaries on them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.physics import Dictionary, source_spectrum
from adjust_torch.physics.detector import counting_response, integrating_response, matrix_response
from adjust_torch.physics.energies import Array, checked_edges, checked_energies, edges_around
from adjust_torch.physics.materials import Material, material_list
from adjust_torch.pipeline.settings import DetectorSettings, DictionarySettings, SpectrumSettings

# A response is sampled at this many energies, or at three per channel if that is more.
_FINE_ENERGIES = 120
# Softer photons do not get through a tube's window and the air.
_SOFTEST_KEV = 5.0
# The candidates of a run that lists none.
_DEFAULT_CANDIDATES = ["23..64"]


@dataclass(frozen=True)
class ChannelModel:
    """Narrow channels at C `energies` in keV, or channels that see E `energies` through a (C, E) response."""

    energies: Array
    response: Tensor | None = None

    def tabulate(self, materials: Any, options: DictionarySettings) -> Dictionary:
        """`materials` as these channels see them."""
        table = Dictionary.from_materials(materials, self.energies, attenuation=options.attenuation)
        return self.seen(table if options.scale == 1 else table.scaled(options.scale))

    def seen(self, table: Dictionary) -> Dictionary:
        """A dictionary on `energies`, as these channels see it."""
        return table if self.response is None else table.binned(self.response)

    def flux(self, spectrum: SpectrumSettings) -> Tensor:
        """(C,) open-beam signal of each channel, scaled to a mean of 1."""
        signal = _source(spectrum, self.energies) if self.response is None else self.response.sum(1)
        return (signal / signal.mean()).float()


def candidates(options: DictionarySettings, substances: Sequence[Material] | None = None) -> Any:
    """`dictionary.materials`, in which the word "phantom" stands for the phantom's `substances`.

    If they lack one of the given materials, that is added; in place of the default ones, all are.
    """
    listed = options.materials
    if isinstance(listed, Mapping):
        return listed
    listed = list(listed) if isinstance(listed, Iterable) and not isinstance(listed, str) else [listed]
    if "phantom" in listed and substances is None:
        raise InputError("A scan has no phantom; list the candidates, as in dictionary.materials=[water,I].")
    found = [one for entry in listed for one in (substances or [] if entry == "phantom" else [entry])]
    names = [one.name for one in material_list(found)] if options.given else []
    missing = [name for name in options.given or [] if name not in names]
    return options.given if missing and listed == _DEFAULT_CANDIDATES else found + missing


def channel_model(
    spectrum: SpectrumSettings, detector: DetectorSettings, energies: Any = None, bin_edges: Any = None
) -> ChannelModel:
    """The channels of a run. `energies` (C,) or `bin_edges` (C + 1,) are a scan's own, in keV."""
    if spectrum.kind == "tubes":
        return _integrating_channels(spectrum)
    if detector.edges is not None:
        bin_edges = detector.edges
    elif detector.energies is not None and detector.channels is not None:
        first, last = detector.energies
        energies, bin_edges = np.linspace(first, last, detector.channels), None
    if bin_edges is None and energies is None:
        raise InputError(
            "Tabulated materials need the channels' energies. Give detector.edges=[20,50,80], or "
            "detector.energies=[first,last] with detector.channels, or use dictionary=file."
        )
    if bin_edges is None and not detector.resolution and detector.response is None:
        return ChannelModel(checked_energies(energies))
    edges = edges_around(checked_energies(energies)) if bin_edges is None else checked_edges(bin_edges)
    if detector.response is not None:
        return _measured_channels(spectrum, detector, edges)
    fwhm = detector.resolution or 0.0
    lowest = max(edges[0] - 2 * fwhm, min(edges[0], _SOFTEST_KEV))
    fine = _cell_centres(lowest, edges[-1] + 2 * fwhm, max(_FINE_ENERGIES, 3 * len(edges)))
    return ChannelModel(fine, counting_response(fine, edges, _source(spectrum, fine), fwhm))


def _measured_channels(spectrum: SpectrumSettings, detector: DetectorSettings, edges: Array) -> ChannelModel:
    from adjust_torch.io.tables import read_table

    if detector.resolution:
        raise InputError("Give detector.response or detector.resolution, not both.")
    matrix = read_table(str(detector.response)).values
    recorded, true = (detector.response_step * np.arange(1, count + 1) for count in matrix.shape)
    response = matrix_response(matrix, recorded, edges, _source(spectrum, true))
    return ChannelModel(true, response)


def _integrating_channels(spectrum: SpectrumSettings) -> ChannelModel:
    tubes = spectrum.tubes
    if not (isinstance(tubes, list) and tubes and all(map(_is_tube, tubes))):
        raise InputError("spectrum.tubes must be a list such as [{anode:W,kvp:80,filters:{Al:1.0}}].")
    fine = _cell_centres(_SOFTEST_KEV, max(tube["kvp"] for tube in tubes), _FINE_ENERGIES)
    sources = torch.stack([source_spectrum(fine, **tube) for tube in tubes])
    return ChannelModel(fine, integrating_response(fine, sources, spectrum.scintillator))


def _is_tube(tube: Any) -> bool:
    is_known = isinstance(tube, dict) and tube.keys() <= {"anode", "kvp", "filters"}
    return is_known and isinstance(tube.get("kvp"), int | float)


def _source(spectrum: SpectrumSettings, energies: Array) -> Tensor:
    """(E,) relative photons at each energy."""
    if spectrum.kind == "tube":
        return source_spectrum(energies, spectrum.anode, spectrum.kvp, spectrum.filters)
    if spectrum.kind == "file":
        from adjust_torch.io.spectra import read_spectrum

        return torch.from_numpy(np.interp(energies, *read_spectrum(str(spectrum.path)), left=0, right=0))
    return torch.ones(len(energies))


def _cell_centres(lowest: float, highest: float, count: int) -> Array:
    return lowest + (highest - lowest) * (np.arange(count) + 0.5) / count
