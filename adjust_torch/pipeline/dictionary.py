"""The dictionary on the channels of a scan that was read: tabulated or from a file, plus measured entries."""

from dataclasses import replace
from typing import Any

import torch

from adjust_torch.errors import InputError
from adjust_torch.io.scan import Scan
from adjust_torch.io.spectra import on_energies, read_dictionary
from adjust_torch.physics import Dictionary
from adjust_torch.physics.energies import edges_around
from adjust_torch.pipeline.channels import ChannelModel, candidates, channel_model
from adjust_torch.pipeline.known_regions import KnownMasks, with_measured
from adjust_torch.pipeline.scanners import described_scanner, on_channels, tabulated_for
from adjust_torch.pipeline.settings import DictionarySettings, SpectralSettings
from adjust_torch.pipeline.tube_filters import fitted_tubes


def scan_dictionary(
    scan: Scan, settings: SpectralSettings, known: KnownMasks, backend: str = "auto"
) -> tuple[Dictionary, list[str]]:
    """The dictionary, and notes on what was read and assumed."""
    notes, options, spectrum = [], settings.dictionary, settings.spectrum
    is_given = isinstance(options.materials, Dictionary)
    if scan.tubes and spectrum.kind == "none" and not (is_given and options.materials.response is not None):
        spectrum = replace(spectrum, kind="tubes", tubes=scan.tubes)
        voltages = ", ".join(f"{tube['kvp']:g}" for tube in scan.tubes)
        notes.append(f"Modelled the file's tube settings ({voltages} kVp) on an energy-integrating detector.")
    if settings.has_scanner:
        dictionary, seen = _seen_by_scanner(scan, replace(settings, spectrum=spectrum), known)
        return dictionary, notes + seen
    if known.reference:
        spectrum, note = fitted_tubes(scan, spectrum, known.reference, backend)
        notes.append(note)
    settings = replace(settings, spectrum=spectrum)
    if is_given or options.kind == "file":
        table, read = (options.materials, []) if is_given else file_dictionary(options)
        dictionary, matched = _matched(table, scan, settings)
        notes += read + matched
    else:
        if scan.energies is None and not _describes_channels(settings):
            raise InputError(
                "The scan gives no energies, which tabulated materials need. Set data.energies, "
                "data.energy_grid or data.bin_edges, or use dictionary=file."
            )
        dictionary = _merged(_channels_of(scan, settings).tabulate(candidates(options), options), scan)
        notes.append(_tabulated(dictionary))
    if dictionary.channels != len(scan.sinograms):
        raise InputError(
            f"The scan has {len(scan.sinograms)} channels, but spectrum and detector "
            f"describe {dictionary.channels}."
        )
    is_modelled_here = dictionary.response is not None and not (is_given and table.response is not None)
    if is_modelled_here and spectrum.kind == "none":
        notes.append("Assumed that the source is equally bright at all energies within a bin; see spectrum.")
    if known.measured:
        dictionary = with_measured(dictionary, scan, known.measured, backend)
        notes.append(
            f"Measured {', '.join(one.name for one in known.measured)} in a reconstruction of each channel."
        )
    return dictionary, notes


def file_dictionary(options: DictionarySettings, energies: Any = None) -> tuple[Dictionary, list[str]]:
    """The table that `dictionary=file` names, at (C,) keV if they are given."""
    table, notes = read_dictionary(
        options.path, encoding=options.encoding, unit=options.unit, scale=options.scale
    )
    if energies is None:
        return table, notes
    table, moved = on_energies(table, energies, options.path)
    return table, notes + moved


def _seen_by_scanner(
    scan: Scan, settings: SpectralSettings, known: KnownMasks
) -> tuple[Dictionary, list[str]]:
    options, kind = settings.dictionary, settings.scanner.kind
    if known.measured:
        raise InputError(
            "data.measured does not go with a scanner, which needs each material at all energies."
        )
    if settings.spectrum.kind in ("tube", "file"):
        raise InputError(
            "A scanner has its own source. Drop spectrum, and set scanner.kvp and scanner.filters."
        )
    scanner = options.materials.scanner if kind == "none" else described_scanner(settings, scan.channels)
    scanner = on_channels(scanner, scan.channels)
    notes: list[str] = []
    if kind == "none":
        return options.materials.seen_by(scanner), notes
    if isinstance(options.materials, Dictionary):
        dictionary = scanner.dictionary(options.materials)
    elif options.kind == "file":
        table, notes = file_dictionary(options, scanner.energies)
        dictionary = table.seen_by(scanner)
    else:
        dictionary = tabulated_for(scanner, candidates(options), options)
        notes.append(_tabulated(dictionary))
    origin = "which was calibrated on slabs" if scanner.covered is not None else "which no slabs have checked"
    return dictionary, [f"Modelled {scanner}, {origin}.", *notes]


def _tabulated(dictionary: Dictionary) -> str:
    names = dictionary.names if len(dictionary) <= 8 else [*dictionary.names[:3], "...", dictionary.names[-1]]
    return f"Tabulated {', '.join(names)} in {dictionary.unit} (dictionary.materials)."


def _matched(table: Dictionary, scan: Scan, settings: SpectralSettings) -> tuple[Dictionary, list[str]]:
    """A table over energy, or with a row per channel, on the scan's channels."""
    name, channels = settings.dictionary.path or "The dictionary", scan.channels
    if not _has_row_per_channel(table, scan, settings):
        modelled = _channels_of(scan, settings)
        table, moved = on_energies(table, modelled.energies, name)
        return _merged(modelled.seen(table), scan), moved
    if table.channels == channels.in_file != len(channels.kept):
        table = table.select_channels(list(channels.kept))
    elif table.channels not in (len(channels.kept), len(channels)):
        raise InputError(
            f"{name} has {table.channels} rows, but the scan has {channels.in_file} channels. "
            "Give one row per channel, or energies in both the table and data.energies. Or check data.axes."
        )
    return _merged(table, scan), ["Matched the dictionary's rows to the scan's channels in order."]


def _has_row_per_channel(table: Dictionary, scan: Scan, settings: SpectralSettings) -> bool:
    """Whether the table gives each channel's effective attenuation, rather than a curve over energy."""
    if table.energies is None or table.response is not None:
        return True
    is_wide = scan.channels.kept_edges is not None or settings.detector.edges is not None
    if is_wide or settings.spectrum.kind == "tubes":
        # A curve may have as many rows by chance, but it does not stay inside the bins.
        edges, kev = scan.channels.kept_edges, table.energies.numpy()
        if (
            edges is not None
            and len(edges) == len(kev) + 1
            and (kev[0] < edges[0] / 2 or kev[-1] > 1.2 * edges[-1])
        ):
            return False
        return table.channels == scan.channels.in_file
    return scan.energies is None and not _describes_channels(settings)


def _describes_channels(settings: SpectralSettings) -> bool:
    """Whether the source and the detector say what the channels are."""
    return settings.spectrum.kind == "tubes" or bool(settings.detector.edges or settings.detector.energies)


def _channels_of(scan: Scan, settings: SpectralSettings) -> ChannelModel:
    """Narrow channels before they are merged, or else the merged bins."""
    channels, detector = scan.channels, settings.detector
    energies, edges = channels.kept_energies, channels.kept_edges
    if edges is None and energies is not None and (detector.resolution or detector.response):
        edges = edges_around(energies)
    if edges is None:
        return channel_model(settings.spectrum, detector, energies)
    return channel_model(settings.spectrum, detector, bin_edges=edges[:: channels.rebin])


def _merged(dictionary: Dictionary, scan: Scan) -> Dictionary:
    """A dictionary on the kept channels, rebinned as the scan was."""
    if scan.channels.rebin == 1 or dictionary.channels != scan.shares.size:
        return dictionary
    shares = torch.from_numpy(scan.shares).to(dictionary.spectra)
    spectra = (dictionary.spectra.unflatten(1, scan.shares.shape) * shares).sum(2)
    return Dictionary(
        spectra, dictionary.names, scan.energies, unit=dictionary.unit, densities=dictionary.densities
    )
