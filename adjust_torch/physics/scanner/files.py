"""A scanner's file: HDF5 with arrays and JSON, never a pickle."""

import json
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from adjust_torch import __version__
from adjust_torch.errors import InputError
from adjust_torch.storage import hdf5_file, read_tree, write_tree

# Raised when a reader of the earlier format would misread a file.
FORMAT_VERSION = 1
_VERSION_KEY, _CHECKSUM_KEY = "scanner_format_version", "content_crc32"

Built = TypeVar("Built")


def write_scanner(path: str | Path, content: dict[str, Any], overwrite: bool) -> None:
    with hdf5_file(path, overwrite) as file:
        file.attrs.update({_VERSION_KEY: FORMAT_VERSION, "written_by": f"adjust_torch {__version__}"})
        file.attrs[_CHECKSUM_KEY] = _checksum(content)
        write_tree(file, content)


def read_scanner(name: str | Path, build: Callable[[dict[str, Any]], Built]) -> Built:
    """From a scanner's own file, or from a result that holds the scanner that made it."""
    import h5py

    path = Path(name).expanduser()
    if not path.is_file():
        raise InputError(
            f"There is no scanner file at {path}. Write one with Scanner.save or by calibrating."
        )
    try:
        with h5py.File(path, "r") as file:
            if isinstance(file.get("dictionary/scanner"), h5py.Group):
                return build(_intact(file["dictionary/scanner"], path))
            if _VERSION_KEY not in file.attrs:
                raise InputError(
                    f"{path} is an HDF5 file, but holds no scanner. Give the file of a calibration."
                )
            if (version := int(file.attrs[_VERSION_KEY])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, but adjust_torch {__version__} reads only up to "
                    f"{FORMAT_VERSION}. Upgrade adjust_torch."
                )
            return build(_intact(file, path))
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} cannot be read as a scanner; is it cut short or of another format? ({error})"
        ) from None


def _intact(group: Any, path: Path) -> dict[str, Any]:
    """A crash or a full disk can leave a file of the right length that ends in zeros."""
    content: dict[str, Any] = read_tree(group)
    if _CHECKSUM_KEY in group.attrs:
        is_damaged = _checksum(content) != group.attrs[_CHECKSUM_KEY]
    else:
        # Without a checksum, the zeros show in the large arrays, which HDF5 puts last.
        is_damaged = any(
            not values.reshape(-1, values.shape[-1])[-1].any()
            and (values.any() or content["covered"] is not None)
            for values in (content["covariance"], content["pixels"])
            if values is not None
        )
    if is_damaged:
        raise InputError(
            f"{path} is damaged: it does not hold what was saved. Copy it anew, or calibrate again."
        )
    return content


def _checksum(value: Any, checksum: int = 0) -> int:
    if isinstance(value, dict):
        for name in sorted(value):
            checksum = _checksum(value[name], checksum)
        return checksum
    is_array = isinstance(value, np.ndarray)
    return zlib.crc32(np.ascontiguousarray(value).data if is_array else json.dumps(value).encode(), checksum)
