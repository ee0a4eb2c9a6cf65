"""A scanner's file: HDF5 with arrays and JSON, never a pickle."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from adjust_torch import __version__
from adjust_torch.errors import InputError
from adjust_torch.storage import hdf5_file, read_tree, write_tree

# Raised when a reader of the earlier format would misread a file.
FORMAT_VERSION = 1
_VERSION_KEY = "scanner_format_version"

Built = TypeVar("Built")


def write_scanner(path: str | Path, content: dict[str, Any], overwrite: bool) -> None:
    with hdf5_file(path, overwrite) as file:
        file.attrs.update({_VERSION_KEY: FORMAT_VERSION, "written_by": f"adjust_torch {__version__}"})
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
                return build(read_tree(file["dictionary/scanner"]))
            if _VERSION_KEY not in file.attrs:
                raise InputError(
                    f"{path} is an HDF5 file, but holds no scanner. Give the file of a calibration."
                )
            if (version := int(file.attrs[_VERSION_KEY])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, but adjust_torch {__version__} reads only up to "
                    f"{FORMAT_VERSION}. Upgrade adjust_torch."
                )
            return build(read_tree(file))
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} cannot be read as a scanner; is it cut short or of another format? ({error})"
        ) from None
