"""`reconstruct_scan`: what the command line does with a scan on disk, from Python."""

import os
import shutil
import tempfile
import warnings
from collections.abc import Callable, Mapping, ValuesView
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from adjust_torch.checks import record
from adjust_torch.devices import resolve_device
from adjust_torch.errors import AdjustWarning, InputError
from adjust_torch.io.images import ImageSource
from adjust_torch.io.scan import ScanSource, open_scan
from adjust_torch.pipeline.job import Job, Workplace
from adjust_torch.pipeline.load import load
from adjust_torch.pipeline.settings import (
    CHECKPOINT,
    PARTS,
    DetectorSettings,
    DictionarySettings,
    KnownRegions,
    Method,
    Resources,
    ScannerSettings,
    SpectralSettings,
    SpectrumSettings,
)
from adjust_torch.pipeline.solve import solve
from adjust_torch.scaling.ranks import Ranks, joined
from adjust_torch.scaling.supervision import Supervision
from adjust_torch.solvers import Callback, Result
from adjust_torch.storage import owned

_TABLES = (".csv", ".tsv", ".txt", ".dat", ".xlsx")


def reconstruct_scan(
    scan: ScanSource | ImageSource | str | Path,
    dictionary: Any = None,
    n_materials: int | None = None,
    solver: str | Callable[..., Any] = "adjust",
    *,
    attenuation: str = "mass",
    unit: str | None = None,
    scanner: Any = None,
    spectrum: Mapping[str, Any] | str | Path | None = None,
    detector: Mapping[str, Any] | None = None,
    regions: Mapping[str, Any] | str | Path | None = None,
    region_names: Mapping[int, str] | str | Path | None = None,
    measured: Mapping[str, Any] | None = None,
    reference: Mapping[str, Any] | None = None,
    device: Any = "auto",
    backend: str = "auto",
    memory_gb: float | None = None,
    slab: int | None = None,
    folder: str | Path | None = None,
    distributed: bool = False,
    callback: Callback | None = None,
    **options: Any,
) -> Result:
    """Turn a scan on disk, of any size, into named material maps.

    Args:
        scan: from `open_scan` or `open_images`, or the path of a scan that needs no options.
        dictionary: the candidates: materials such as ["water", "Al", "53..64"], a `Dictionary`, or the
            paths of tables. They are brought onto the scan's channels. None takes the option `materials`.
        n_materials, solver, callback, options: as in `reconstruct`.
        attenuation: of listed materials: "mass" (cm^2/g), "linear" (1/mm, for maps of volume fractions) or
            "density" (for maps in g/ml).
        unit: of a table that does not state it: "cm^2/g", "1/mm" or "1/cm".
        scanner: a `Scanner`, the path of its file, or a datasheet such as {"kvp": 120, "sensor": "CZT"}. It
            stands for the next two, and the maps come in g/ml unless the attenuation is linear.
        spectrum: the source, as {"kvp": 120, "filters": {"Al": 2}}, {"tubes": [...]} or the path of a table.
        detector: the keys of the group `detector`, such as {"resolution": 4.0}.
        regions: where the maps' means are wanted: the path of a label file, or names with a boolean mask,
            a box {"rows": [10, 20], "columns": [10, 20]} or a circle {"centre": [15, 15], "radius": 5} each.
        region_names: of that file's labels, as {1: "tumour"} or the path of such a table.
        measured, reference: such regions by the material that fills them, as the keys of the group `data`.
        memory_gb: per process. A larger scan is solved in parts; None is the memory that is free.
        slab: the most slices that are solved at a time.
        folder: for checkpoints, from which a repeated call resumes. Without it, a scan in parts works in a
            temporary folder. Either way its maps come back mapped from the disk, not held in memory.
        distributed: share the job among the processes that torchrun has started, which all make this call
            with the same `folder` and all get the result.

    What was read and assumed is in `result.details["notes"]`. Each of `Result.warnings`, among them the
    doubts about the file, is also issued as an `AdjustWarning`.
    """
    if not isinstance(scan, ScanSource | ImageSource | str | os.PathLike | list | tuple):
        raise InputError(
            f"scan must come from open_scan, not be a {type(scan).__name__}; arrays go to reconstruct."
        )
    if distributed and folder is None:
        raise InputError("distributed=True needs a folder that all ranks see.")
    if dictionary is None and isinstance(given := options.get("materials"), list | tuple):
        dictionary = [name for name in given if name not in (measured or {})] or None
    spectral = SpectralSettings(
        _candidates(dictionary, attenuation, unit),
        _source(spectrum),
        record(DetectorSettings, detector or {}),
        _scanner(scanner),
    )
    method = Method(solver=solver, options=options, n_materials=n_materials)
    resources = Resources(device=device, backend=backend, memory_gb=memory_gb, slab=slab)
    job = Job(
        scan if isinstance(scan, ScanSource | ImageSource) else open_scan(scan),
        spectral,
        method,
        KnownRegions(measured, reference),
        regions,
        region_names,
    )

    with ExitStack() as stack:
        ranks = stack.enter_context(joined(device)) if distributed else Ranks(resolve_device(device))
        if folder is None:
            folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            resources = replace(resources, checkpoint_seconds=None)
        place = Workplace(resources, ranks, path := Path(folder).expanduser())
        ranks.on_first(lambda: stack.enter_context(owned(path)))
        inputs = load(job, place)
        solved = solve(inputs, method, place, Supervision(callback=callback) if callback else Supervision())
        ranks.wait()
        if ranks.rank == 0 and place.folder is not None:
            # A mapping outlives the name of its file.
            shutil.rmtree(place.folder / PARTS, ignore_errors=True)
            (place.folder / CHECKPOINT).unlink(missing_ok=True)
    result = replace(
        solved.result,
        warnings=inputs.warnings + solved.result.warnings,
        details=solved.result.details | {"notes": inputs.notes + solved.notes},
    )
    for message in result.warnings:
        warnings.warn(message, AdjustWarning, stacklevel=2)
    return result


def _candidates(dictionary: Any, attenuation: str, unit: str | None) -> DictionarySettings:
    if dictionary is None:
        raise InputError('Give the candidates, as in reconstruct_scan(scan, ["water", "Al", "I"]).')
    listed = dictionary.values() if isinstance(dictionary, Mapping) else dictionary
    listed = list(listed) if isinstance(listed, list | tuple | ValuesView) else [listed]
    if listed and all(map(_is_table, listed)):
        return DictionarySettings(kind="file", path=dictionary, unit=unit)
    if unit is not None:
        raise InputError("unit describes a table in a file. Listed materials take attenuation=... instead.")
    return DictionarySettings(materials=dictionary, attenuation=attenuation)


def _is_table(entry: Any) -> bool:
    """A folder named as a material could be, such as "water", counts only as a `Path`."""
    is_named_so = isinstance(entry, str) and (entry.lower().endswith(_TABLES) or entry.endswith(("/", "/*")))
    return is_named_so or isinstance(entry, os.PathLike)


def _scanner(scanner: Any) -> ScannerSettings:
    if isinstance(scanner, Mapping):
        return record(ScannerSettings, {"kind": "datasheet", **scanner})
    return ScannerSettings() if scanner is None else ScannerSettings(kind="file", path=scanner)


def _source(spectrum: Mapping[str, Any] | str | Path | None) -> SpectrumSettings:
    if spectrum is not None and not isinstance(spectrum, Mapping):
        spectrum = {"path": spectrum}
    given = dict(spectrum or {})
    kind = (
        "tubes"
        if "tubes" in given
        else "file"
        if "path" in given
        else "tube"
        if given.keys() - {"scintillator"}
        else "none"
    )
    return record(SpectrumSettings, {"kind": kind} | given)
