"""The scanner of a job: from a datasheet or a file, cut to a scan's channels and rows, or given flaws."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from adjust_torch.checks import is_number
from adjust_torch.errors import InputError, did_you_mean
from adjust_torch.geometry import Geometry
from adjust_torch.physics import Dictionary
from adjust_torch.physics.energies import edges_around
from adjust_torch.physics.scanner import Scanner
from adjust_torch.pipeline.settings import DictionarySettings, SpectralSettings

if TYPE_CHECKING:
    from adjust_torch.io.scan.channels import Channels

# Thresholds that were rounded on saving are still the same, in keV.
_SAME_THRESHOLD = 0.1
_PIXEL_FLAWS = ("bowtie", "heel", "threshold_spread")


def described_scanner(settings: SpectralSettings, channels: "Channels | None" = None) -> Scanner:
    """A datasheet gets the bins of `detector`, or else the `channels` of a scan."""
    scanner, spectrum, detector = settings.scanner, settings.spectrum, settings.detector
    if detector.resolution or detector.response or detector.keep:
        raise InputError(
            "A scanner has its own response. Drop detector.resolution, detector.response and detector.keep."
        )
    if scanner.kind == "file":
        return scanner.path if isinstance(scanner.path, Scanner) else Scanner.load(str(scanner.path))
    if scanner.kind == "tubes":
        if spectrum.kind != "tubes":
            raise InputError(
                "scanner=tubes needs a tube for each channel; set spectrum=three_kvp spectrum.tubes=..."
            )
        return Scanner.from_tubes(spectrum.tubes, spectrum.scintillator, uncertainty=scanner.uncertainty)
    edges: Any = detector.edges
    if edges is None and detector.energies and detector.channels:
        edges = edges_around(np.linspace(detector.energies[0], detector.energies[1], detector.channels))
    if edges is None and (channels is None or (edges := _edges(channels)) is None):
        raise InputError(
            "A datasheet needs the thresholds of the bins. Set data.bin_edges=[20,50,80] in keV."
        )
    sheet = {name: value for name, value in vars(scanner).items() if name not in ("kind", "path")}
    return Scanner.from_datasheet(edges, **sheet)


def on_channels(scanner: Scanner, channels: "Channels") -> Scanner:
    """The scanner of the channels that a scan keeps. Refuses the scanner of other bins."""
    if scanner.channels == channels.in_file != len(channels) and channels.rebin == 1:
        scanner = scanner.select_channels(list(channels.kept))
    if scanner.channels != len(channels):
        raise InputError(
            f"The scanner has {scanner.channels} bins, but the scan has {len(channels)}. Calibrate with the "
            "scan's own data.rebin and data.channels."
        )
    design, edges = scanner.design, None if channels.kept_edges is None else _edges(channels)
    if design.thresholds is not None and edges is not None:
        own = design.thresholds[design.kept].numpy()
        if np.abs(own - edges[:-1]).max() > _SAME_THRESHOLD:
            listed = [", ".join(f"{edge:g}" for edge in some) for some in (own, edges[:-1])]
            raise InputError(
                "The scanner's thresholds are {} keV, but the scan's are {}. Calibrate at the scan's "
                "thresholds, or correct data.bin_edges.".format(*listed)
            )
    return scanner


def on_rows(scanner: Scanner, rows: range, rows_in_file: int, geometry: Geometry) -> Scanner:
    """The scanner of the detector `rows` that are read."""
    if scanner.detector_shape is not None and scanner.detector_shape[:-1] == (rows_in_file,):
        scanner = scanner.select_rows(slice(rows.start, rows.stop) if geometry.ndim == 3 else rows.start)
    scanner.check_detector(geometry.detector_shape)
    return scanner


def tabulated_for(scanner: Scanner, materials: Any, options: DictionarySettings) -> Dictionary:
    """For maps in g/ml, or of volume fractions if the attenuation is linear."""
    if options.scale != 1:
        raise InputError("A scanner's maps have physical units, so dictionary.scale must be 1.")
    if options.attenuation in ("mass", "density"):
        return scanner.dictionary(materials)
    return scanner.dictionary(
        Dictionary.from_materials(materials, scanner.energies, attenuation=options.attenuation)
    )


def flawed(scanner: Scanner, flaws: Mapping[str, Any], geometry: Geometry, seed: int) -> Scanner:
    """With some of its `parameters` changed, and with pixels that differ.

    `bowtie` is mm of aluminium at the detector's ends, `heel` mm of the anode from end to end, and
    `threshold_spread` the standard deviation in keV of each threshold of each pixel.
    """
    known = [*scanner.parameters, *_PIXEL_FLAWS]
    for name, value in flaws.items():
        if name not in known:
            raise InputError(
                f"There is no flaw {name!r}; choose from {', '.join(known)}.{did_you_mean(name, known)}"
            )
        if name in _PIXEL_FLAWS and not (is_number(value) and value >= 0):
            raise InputError(f"data.flaws.{name} must be a number >= 0, not {value!r}.")
    scanner = scanner.with_parameters(**{name: flaws[name] for name in flaws if name not in _PIXEL_FLAWS})
    shape, generator = geometry.detector_shape, torch.Generator().manual_seed(seed)
    across = torch.linspace(-1, 1, shape[-1]).expand(shape)
    patterns = {
        "bowtie": ("filter", across.square()),
        "heel": ("anode", (across + 1) / 2),
        "threshold_spread": ("thresholds", torch.randn(*shape, scanner.channels + 1, generator=generator)),
    }
    own = {key: flaws[name] * pattern for name, (key, pattern) in patterns.items() if flaws.get(name)}
    return scanner.with_pixels(**own) if own else scanner


def _edges(channels: "Channels") -> Any:
    """(C + 1,) keV after rebinning; None if the scan has no energies."""
    edges, energies = channels.kept_edges, channels.kept_energies
    edges = edges_around(energies) if edges is None and energies is not None else edges
    return None if edges is None else edges[:: channels.rebin]
