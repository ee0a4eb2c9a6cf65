"""Functions of a configuration that release 0.1.0 had in modules of their own; `_moved` leads here."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from adjust_torch.cli import settings
from adjust_torch.cli.config import Config
from adjust_torch.cli.stages import load
from adjust_torch.geometry import Geometry
from adjust_torch.io.scan import Scan
from adjust_torch.physics import Dictionary
from adjust_torch.pipeline import channels, dictionary, simulated
from adjust_torch.pipeline.inputs import Inputs
from adjust_torch.pipeline.known_regions import KnownMasks
from adjust_torch.pipeline.settings import DictionarySettings, OrbitSettings, SpectrumSettings
from adjust_torch.scaling.budget import TooLarge  # noqa: F401


@dataclass(frozen=True)
class _ConfiguredChannels(channels.ChannelModel):
    def tabulate(self, materials: Any, options: Any) -> Dictionary:
        return super().tabulate(materials, settings.picked(DictionarySettings, options))

    def flux(self, spectrum: Any) -> Tensor:
        return super().flux(settings.picked(SpectrumSettings, spectrum))


Channels = _ConfiguredChannels


def configured_channels(config: Config, energies: Any = None, bin_edges: Any = None) -> Channels:
    spectral = settings.spectral_settings(config)
    return Channels(**vars(channels.channel_model(spectral.spectrum, spectral.detector, energies, bin_edges)))


def tabulated_dictionary(config: Config, energies: Any = None, bin_edges: Any = None) -> Dictionary:
    listed = channels.candidates(settings.spectral_settings(config).dictionary)
    return configured_channels(config, energies, bin_edges).tabulate(listed, config["dictionary"])


def scan_dictionary(config: Config, scan: Scan) -> tuple[Dictionary, list[str]]:
    spectral, known = (
        settings.spectral_settings(config),
        KnownMasks.of(settings.known_regions(config), scan.geometry),
    )
    return dictionary.scan_dictionary(scan, spectral, known, config["backend"])


def file_dictionary(options: Config, energies: Any = None) -> tuple[Dictionary, list[str]]:
    return dictionary.file_dictionary(settings.picked(DictionarySettings, options), energies)


def simulated_geometry(config: Config) -> Geometry:
    return simulated.simulated_geometry(
        settings.picked(OrbitSettings, config["geometry"]), config["size"], config["views"]
    )


def simulated_inputs(config: Config, in_parts: bool = False) -> Inputs:
    """If it is to be solved `in_parts`, it is not refused for the memory that a whole solve takes."""
    return load(config | {"memory_gb": 1e9} if in_parts else config)
