"""Files that appear whole or not at all, folders that one run owns, and nested records in HDF5."""

import errno
import json
import os
import secrets
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from adjust_torch.errors import InputError, WriteError

PARTIAL, _LOCK = ".partial-", ".adjust.lock"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns a failure to write `path` into a line that names it."""
    try:
        yield
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        fix = "Make room, or choose another folder" if is_full else "Choose another folder"
        raise WriteError(f"Cannot write {path}: {error.strerror or error}. {fix}.") from None


@contextmanager
def atomic_path(path: str | Path, overwrite: bool = False) -> Iterator[Path]:
    """A temporary path to write to, which takes the place of `path` if the block succeeds."""
    path = Path(path)
    if not overwrite and path.exists():
        raise _exists(path)
    temporary = path.with_name(f"{PARTIAL}{secrets.token_hex(6)}{path.suffix}")
    with writing(path):
        temporary.touch()  # Fails with a plainer reason than the libraries that write the file would give.
        try:
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if not overwrite:
                _claim(path, temporary)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


@contextmanager
def hdf5_file(path: str | Path, overwrite: bool = False) -> Iterator[Any]:
    """A new `h5py.File`, which takes the place of `path` if the block succeeds."""
    import h5py

    # Python does the writing, because HDF5's own driver crashes the process after a write has failed.
    with atomic_path(path, overwrite) as temporary, temporary.open("w+b") as raw, h5py.File(raw, "w") as file:
        yield file


@contextmanager
def owned(folder: Path) -> Iterator[None]:
    """Refuse other runs in `folder` until the block ends. A folder that it made goes again if it is empty."""
    from filelock import FileLock, Timeout

    lock = FileLock(path := folder / _LOCK)
    made = [one for one in (folder, *folder.parents) if not one.exists()]
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"Another run is using {folder}. Wait for it, or choose another folder. "
                f"If none is, delete {path}."
            ) from None
        except (OSError, NotImplementedError) as error:  # Some clusters' file systems have no locks.
            if isinstance(error, OSError) and error.errno not in (errno.ENOLCK, errno.ENOTSUP, errno.ENOSYS):
                raise
    try:
        yield
    finally:
        with suppress(OSError):  # Before the release, so that it is never the next run's lock that goes.
            path.unlink()
        lock.release()
        with suppress(OSError):
            for one in made:
                one.rmdir()


def write_bytes(path: str | Path, content: bytes, overwrite: bool = False) -> None:
    with atomic_path(path, overwrite) as temporary:
        temporary.write_bytes(content)


def write_text(path: str | Path, text: str, overwrite: bool = False) -> None:
    # A file name in a legacy encoding reaches us with surrogates, which UTF-8 cannot hold.
    write_bytes(path, text.encode(errors="replace"), overwrite)


def write_tree(group: Any, content: Mapping[str, Any]) -> None:
    """A dictionary becomes a group, an array a dataset, and anything else a scalar dataset of JSON."""
    for name, value in content.items():
        if isinstance(value, dict):
            write_tree(group.create_group(name, track_order=True), value)
        elif isinstance(value, np.ndarray):
            write_array(group, name, value)
        else:
            group[name] = value if isinstance(value, bytes) else json.dumps(value).encode()


def read_tree(node: Any) -> Any:
    if isinstance(node, Mapping):
        return {name: read_tree(child) for name, child in node.items()}
    return read_array(node) if node.ndim else json.loads(node[()])


def write_array(group: Any, name: str, values: np.ndarray) -> Any:
    """A dataset with a checksum. HDF5's own would pass the zeros that an unfinished copy ends in."""
    dataset = group.create_dataset(name, data=values)
    if not values.dtype.hasobject:
        dataset.attrs["crc32"] = checksum(values)
    return dataset


def read_array(dataset: Any) -> np.ndarray:
    values = dataset[...]
    if "crc32" in dataset.attrs and dataset.attrs["crc32"] != checksum(values):
        raise OSError(f"the checksum of {dataset.name} is wrong")
    return values


def checksum(values: np.ndarray, start: int = 0) -> int:
    return zlib.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data, start)


def _claim(path: Path, temporary: Path) -> None:
    """Fails if another process has written `path` meanwhile. Unlike a rename, a link never replaces."""
    try:
        os.link(temporary, path)
    except OSError:  # Also raised by file systems that have no links.
        if path.exists():
            raise _exists(path) from None


def _exists(path: Path) -> InputError:
    return InputError(f"{path} already exists. Choose another place, or set overwrite to true to replace it.")
