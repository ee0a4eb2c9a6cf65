"""result.h5: a whole `Result`, with its geometry and provenance. It holds arrays and JSON, never a pickle."""

import json
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from adjust_torch import __version__
from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.io.files import existing_path, reading
from adjust_torch.physics.dictionary import DENSITY_UNIT, LINEAR_UNIT, MASS_UNIT, Dictionary
from adjust_torch.result import Confidence, Estimate, Result, Uncertainty, Verdict
from adjust_torch.storage import hdf5_file, read_array, read_tree, write_tree

# Raised when a reader of the earlier format would misread a file. Adding a dataset does not raise it.
FORMAT_VERSION = 1

_LEAST_MAPPED_BYTES = 1 << 24
_TENSORS = ("maps", "spectra", "coefficients")
_OPTIONAL_TENSORS = ("deviations", "region_labels", "tissue")
# Earlier releases read exactly these fields of a confidence and a verdict, so later ones lie beside them.
_FIRST_FIELDS = ("runner_up", "margin", "certain")
_FIRST_VERDICT = ("cause", "spectral_misfit", "spatial_misfit")


def map_unit(dictionary_unit: str | None) -> str:
    """What a map value of 1 means, given lengths in mm and a dictionary in this unit."""
    units = {
        LINEAR_UNIT: "volume fraction",
        MASS_UNIT: "multiples of 10 g/cm^3",
        DENSITY_UNIT: "g/ml",
        None: "multiples of the dictionary entry",
    }
    return units[dictionary_unit]


def save_result(
    path: str | Path,
    result: Result,
    geometry: Geometry | None = None,
    provenance: Mapping[str, Any] | None = None,
    unit: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write `result` atomically; an existing file is replaced only if `overwrite` is set.

    Args:
        provenance: whatever JSON can hold about how the result was made.
        unit: of the maps, if it is not the one that follows from the dictionary.
    """
    import h5py

    content = {
        **{
            name: values.numpy(force=True)
            for name in (*_TENSORS, *_OPTIONAL_TENSORS)
            if (values := getattr(result, name)) is not None
        },
        "materials": np.array(result.materials, h5py.string_dtype()),
        "history": {name: np.array(values) for name, values in result.history.items()},
        "stop_reason": result.stop_reason,
        "dictionary": result.dictionary.to_dict(),
        "confidence": [{name: getattr(one, name) for name in _FIRST_FIELDS} for one in result.confidence],
        "probabilities": [one.probability for one in result.confidence],
        "groups": [one.group for one in result.confidence],
        "verdict": _as_json(
            result.verdict and {name: getattr(result.verdict, name) for name in _FIRST_VERDICT}
        ),
        "shifts": _as_json(result.verdict and result.verdict.shifts),
        "cautions": result.cautions,
        "uncertainty": result.uncertainty
        and {
            name: one.numpy(force=True) if torch.is_tensor(one) else one
            for name, one in vars(result.uncertainty).items()
        },
        "regions": _as_json(
            {
                region: {material: asdict(estimate) for material, estimate in estimates.items()}
                for region, estimates in result.regions.items()
            }
        ),
        # JSON has no infinity.
        "detection_limits": _as_json(
            {name: None if limit == math.inf else limit for name, limit in result.detection_limits.items()}
        ),
        "warnings": result.warnings,
        "details": _as_json(result.details),
        "geometry": None if geometry is None else _as_json(geometry.to_dict()),
        "provenance": _as_json(provenance or {}),
    }
    with hdf5_file(path, overwrite) as file:
        file.attrs.update(format_version=FORMAT_VERSION, written_by=f"adjust_torch {__version__}")
        write_tree(file, content)
        file["maps"].attrs["unit"] = unit or map_unit(result.dictionary.unit)
        file["spectra"].attrs["unit"] = result.dictionary.unit or "unknown"
        if geometry is not None:
            file["maps"].attrs["pixel_size_mm"] = geometry.pixel_sizes
        if result.dictionary.energies is not None:
            file["dictionary/energies"].attrs["unit"] = "keV"


def load_result(path: str | Path) -> Result:
    """The `Result` in a file that `save_result` or a run has written, on the CPU."""
    return _result(path, lambda dataset: torch.from_numpy(read_array(dataset)))


def map_result(path: str | Path) -> Result:
    """As `load_result`, but large arrays stay in the file, unchecked, and cannot be written to."""

    def tensor(dataset: Any) -> torch.Tensor:
        if dataset.nbytes < _LEAST_MAPPED_BYTES or (offset := dataset.id.get_offset()) is None:
            return torch.from_numpy(read_array(dataset))
        with warnings.catch_warnings(action="ignore"):  # That the array is not writable.
            return torch.from_numpy(
                np.memmap(dataset.file.filename, dataset.dtype, "r", offset, dataset.shape)
            )

    return _result(path, tensor)


def _result(path: str | Path, tensor: Callable[[Any], torch.Tensor]) -> Result:
    with _opened(path) as file:
        verdict, known = _read_or(file, "verdict", None), file.get("uncertainty")
        names = [*_TENSORS, *filter(file.__contains__, _OPTIONAL_TENSORS)]
        arrays: dict[str, Any] = {name: tensor(file[name]) for name in names}
        if isinstance(known, Mapping):
            parts: Any = {name: tensor(one) if one.ndim else read_tree(one) for name, one in known.items()}
            arrays["uncertainty"] = Uncertainty(**parts)
        return Result(
            **arrays,
            materials=file["materials"].asstr()[...].tolist(),
            history={name: values.tolist() for name, values in read_tree(file["history"]).items()},
            stop_reason=read_tree(file["stop_reason"]),
            dictionary=Dictionary.from_dict(read_tree(file["dictionary"])),
            confidence=_read_confidence(file),
            warnings=read_tree(file["warnings"]),
            details=read_tree(file["details"]),
            verdict=verdict and Verdict(**verdict, shifts=_read_or(file, "shifts", {})),
            regions={
                region: {material: Estimate(**estimate) for material, estimate in estimates.items()}
                for region, estimates in _read_or(file, "regions", {}).items()
            },
            cautions=_read_or(file, "cautions", []),
            detection_limits={
                name: math.inf if limit is None else limit
                for name, limit in _read_or(file, "detection_limits", {}).items()
            },
        )


def load_geometry(path: str | Path) -> Geometry | None:
    """The geometry that a result was saved with, if any."""
    with _opened(path) as file:
        values = read_tree(file["geometry"])
        return None if values is None else Geometry.from_dict(values)


def load_provenance(path: str | Path) -> dict[str, Any]:
    """From a run: "created" (UTC), "versions", "config" and "notes"."""
    with _opened(path) as file:
        return read_tree(file["provenance"])


@contextmanager
def _opened(name: str | Path) -> Iterator[Any]:
    import h5py

    path = existing_path(name)
    with reading(path, "a result"), h5py.File(path, "r") as file:
        if "format_version" not in file.attrs:
            raise InputError(f"{path} is an HDF5 file, but not a result: it has no format_version.")
        if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, but adjust_torch {__version__} reads only up to "
                f"{FORMAT_VERSION}. Upgrade adjust_torch."
            )
        yield file


def _as_json(value: Any) -> bytes:
    return json.dumps(value).encode()


def _read_or(file: Any, name: str, default: Any) -> Any:
    """A dataset that earlier releases did not write."""
    return read_tree(file[name]) if name in file else default


def _read_confidence(file: Any) -> list[Confidence]:
    stored = read_tree(file["confidence"])
    probabilities = _read_or(file, "probabilities", [None] * len(stored))
    groups = _read_or(file, "groups", [()] * len(stored))
    return [
        Confidence(**one, probability=probability, group=tuple(group))
        for one, probability, group in zip(stored, probabilities, groups, strict=True)
    ]
