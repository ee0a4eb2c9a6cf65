"""The dictionary on the channels of a scan that was read: tabulated or from a file, plus measured entries."""

from typing import Any

import torch

from adjust_torch.cli.channels import configured_channels, tabulated_dictionary
from adjust_torch.cli.config import Config
from adjust_torch.cli.scan_regions import fitted_tubes, with_measured
from adjust_torch.errors import InputError
from adjust_torch.io.scan import Scan
from adjust_torch.io.spectra import on_energies, read_dictionary
from adjust_torch.physics import Dictionary
from adjust_torch.physics.energies import edges_around
from adjust_torch.physics.materials import LINEAR_UNIT, MASS_UNIT, MM_PER_CM

_UNITS = {
    None: (None, 1.0),
    MASS_UNIT: (MASS_UNIT, 1.0),
    LINEAR_UNIT: (LINEAR_UNIT, 1.0),
    "1/cm": (LINEAR_UNIT, 1 / MM_PER_CM),
}


def scan_dictionary(config: Config, scan: Scan) -> tuple[Dictionary, list[str]]:
    """The dictionary, and notes on what was read and assumed."""
    notes = []
    if scan.tubes and config["spectrum"]["kind"] == "none":
        config = config | {"spectrum": config["spectrum"] | {"kind": "tubes", "tubes": scan.tubes}}
        voltages = ", ".join(f"{tube['kvp']:g}" for tube in scan.tubes)
        notes.append(f"Modelled the file's tube settings ({voltages} kVp) on an energy-integrating detector.")
    if config["data"]["reference"]:
        tubes, note = fitted_tubes(config, scan)
        config = config | {"spectrum": config["spectrum"] | {"tubes": tubes}}
        notes.append(note)
    if config["dictionary"]["kind"] == "file":
        dictionary, read = _from_file(config, scan)
        notes += read
    else:
        if scan.energies is None and not _describes_channels(config):
            raise InputError(
                "The scan gives no energies, which tabulated materials need. Set data.energies, "
                "data.energy_grid or data.bin_edges, or use dictionary=file."
            )
        dictionary = _merged(tabulated_dictionary(config, *_scan_channels(config, scan)), scan)
        names = (
            dictionary.names if len(dictionary) <= 8 else [*dictionary.names[:3], "...", dictionary.names[-1]]
        )
        notes.append(f"Tabulated {', '.join(names)} in {dictionary.unit} (dictionary.materials).")
    if dictionary.channels != len(scan.sinograms):
        raise InputError(
            f"The scan has {len(scan.sinograms)} channels, but spectrum and detector "
            f"describe {dictionary.channels}."
        )
    if dictionary.response is not None and config["spectrum"]["kind"] == "none":
        notes.append("Assumed that the source is equally bright at all energies within a bin; see spectrum.")
    if config["data"]["measured"]:
        dictionary = with_measured(dictionary, config, scan)
        notes.append(f"Measured {', '.join(config['data']['measured'])} in a reconstruction of each channel.")
    return dictionary, notes


def file_dictionary(options: Config, energies: Any = None) -> tuple[Dictionary, list[str]]:
    """The table that `dictionary=file` names, at (C,) keV if they are given."""
    if options["unit"] not in list(_UNITS):
        raise InputError(f"dictionary.unit must be cm^2/g, 1/mm, 1/cm or null, not {options['unit']!r}.")
    table, notes = read_dictionary(str(options["path"]), encoding=options["encoding"])
    unit, factor = _UNITS[options["unit"]]
    table = Dictionary(table.spectra * factor * options["scale"], table.names, table.energies, unit=unit)
    if energies is None:
        return table, notes
    table, moved = on_energies(table, energies, options["path"])
    return table, notes + moved


def _from_file(config: Config, scan: Scan) -> tuple[Dictionary, list[str]]:
    options, channels = config["dictionary"], scan.channels
    table, notes = file_dictionary(options)
    if not _has_row_per_channel(table, config, scan):
        modelled = configured_channels(config, *_scan_channels(config, scan))
        table, moved = on_energies(table, modelled.energies, options["path"])
        return _merged(modelled.seen(table), scan), notes + moved
    if table.channels == channels.in_file:
        table = table.select_channels(list(channels.kept))
    elif table.channels not in (len(channels.kept), len(channels)):
        raise InputError(
            f"{options['path']} has {table.channels} rows, but the scan has {channels.in_file} channels. "
            "Give one row per channel, or energies in both the table and data.energies. Or check data.axes."
        )
    return _merged(table, scan), [*notes, "Matched the dictionary's rows to the scan's channels in order."]


def _has_row_per_channel(table: Dictionary, config: Config, scan: Scan) -> bool:
    """Whether the table gives each channel's effective attenuation, rather than a curve over energy."""
    if table.energies is None:
        return True
    is_wide = scan.channels.kept_edges is not None or config["detector"]["edges"] is not None
    if is_wide or config["spectrum"]["kind"] == "tubes":
        return table.channels == scan.channels.in_file
    return scan.energies is None and not _describes_channels(config)


def _describes_channels(config: Config) -> bool:
    """Whether the groups `spectrum` and `detector` say what the channels are."""
    detector = config["detector"]
    return config["spectrum"]["kind"] == "tubes" or bool(detector["edges"] or detector["energies"])


def _scan_channels(config: Config, scan: Scan) -> tuple[Any, Any]:
    """The energies of narrow channels before they are merged, or else the edges of the merged bins."""
    channels, detector = scan.channels, config["detector"]
    edges = channels.kept_edges
    if (
        edges is None
        and channels.kept_energies is not None
        and (detector["resolution"] or detector["response"])
    ):
        edges = edges_around(channels.kept_energies)
    return (channels.kept_energies, None) if edges is None else (None, edges[:: channels.rebin])


def _merged(dictionary: Dictionary, scan: Scan) -> Dictionary:
    """A dictionary on the kept channels, rebinned as the scan was."""
    if scan.channels.rebin == 1 or dictionary.channels != scan.shares.size:
        return dictionary
    spectra = (
        dictionary.spectra.unflatten(1, scan.shares.shape) * torch.from_numpy(scan.shares).float()
    ).sum(2)
    return Dictionary(
        spectra, dictionary.names, scan.energies, unit=dictionary.unit, densities=dictionary.densities
    )
