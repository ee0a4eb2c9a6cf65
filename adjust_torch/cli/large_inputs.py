"""The scan of a run in parts, which stays on disk, and its dictionary."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from adjust_torch.cli.config import Config
from adjust_torch.cli.inputs import Inputs
from adjust_torch.cli.large_memory import check_slab
from adjust_torch.cli.scan import open_configured_scan
from adjust_torch.cli.scan_dictionary import scan_dictionary
from adjust_torch.cli.simulated import simulated_inputs
from adjust_torch.cli.stages import check_data
from adjust_torch.errors import InputError
from adjust_torch.io.scan import Scan, ScanSource
from adjust_torch.io.scan.options import index_range
from adjust_torch.projectors import Projector
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.scaling.source import Source, array_source, scan_source
from adjust_torch.solvers.joint.maps.fit import is_stack

_BOXES = ("measured", "reference")


def opened(config: Config, folder: Path, ranks: Ranks) -> tuple[Inputs, Source]:
    """The inputs without their sinograms, and the source of those."""
    check_data(config)
    if config["data"]["kind"] == "file":
        scan = open_configured_scan(config["data"], config["geometry"])
        check_slab(config, scan.stated_geometry)
        return ranks.on_first(lambda: _described(config, scan)), scan_source(scan)

    path, truth = folder / "simulated.npy", []

    def simulate() -> Inputs:
        inputs = simulated_inputs(config, in_parts=True)
        check_slab(config, inputs.projector.geometry)
        folder.mkdir(parents=True, exist_ok=True)
        np.save(path, inputs.sinograms.numpy())
        truth.append(inputs.truth)
        return replace(inputs, sinograms=torch.empty(0), truth=None)

    inputs = ranks.on_first(simulate)
    source = array_source(path, inputs.projector.geometry, inputs.dictionary.channels, inputs.photons)
    return replace(inputs, truth=truth[0]) if truth else inputs, source


def _described(config: Config, source: ScanSource) -> Inputs:
    config, scan = _enough_for_the_dictionary(config, source)
    dictionary, notes = scan_dictionary(config, scan)
    # What is masked in this small part says nothing of the whole, which the survey counts.
    notes_of_scan, warnings = (
        [line for line in lines if not line.startswith("Masked ")] for lines in (scan.notes, scan.warnings)
    )
    projector = Projector(source.geometry, config["backend"])
    return Inputs(
        torch.empty(0),
        projector,
        dictionary,
        config["n_materials"],
        notes=notes_of_scan + notes,
        warnings=warnings,
    )


def _enough_for_the_dictionary(config: Config, source: ScanSource) -> tuple[Config, Scan]:
    """One line of the scan, or the slices that hold the boxes of known material, counted from the first."""
    data, geometry = config["data"], source.geometry
    boxes = {key: data[key] for key in _BOXES if data[key]}
    if not boxes:
        return config, source.read(slice(source.central_row, source.central_row + 1), slice(1))
    if geometry.ndim == 2:
        return config, source.read()
    if not is_stack(geometry):
        raise InputError(
            f"data.{next(iter(boxes))} needs a reconstruction of this whole scan. Run it on a few rows "
            "(data.rows), and give this run the spectra or filters that it finds."
        )
    try:
        spans = {
            (key, name): index_range(box["slices"], f"data.{key}.{name}.slices", geometry.shape[0])
            for key, named in boxes.items()
            for name, box in named.items()
        }
    except (AttributeError, KeyError, TypeError):
        return config, source.read(slice(1))  # The dictionary's own check says what a box must look like.
    first, end = min(span.start for span in spans.values()), max(span.stop for span in spans.values())
    moved: Config = {key: {} for key in boxes}
    for (key, name), span in spans.items():
        moved[key][name] = boxes[key][name] | {"slices": [span.start - first, span.stop - first]}
    return config | {"data": data | moved}, source.read(slice(first, end))
