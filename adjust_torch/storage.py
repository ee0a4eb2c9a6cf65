"""Files that appear whole or not at all, and nested records in HDF5."""

import json
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from adjust_torch.errors import InputError


@contextmanager
def atomic_path(path: str | Path, overwrite: bool = False) -> Iterator[Path]:
    """A temporary path to write to, which takes the place of `path` if the block succeeds."""
    path = Path(path)
    if not overwrite and path.exists():
        raise _exists(path)
    temporary = path.with_name(f".partial-{secrets.token_hex(6)}{path.suffix}")
    try:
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
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another folder.") from None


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
        else:
            group[name] = value if isinstance(value, np.ndarray | bytes) else json.dumps(value).encode()


def read_tree(node: Any) -> Any:
    if isinstance(node, Mapping):
        return {name: read_tree(child) for name, child in node.items()}
    return node[...] if node.ndim else json.loads(node[()])


def _claim(path: Path, temporary: Path) -> None:
    """Fails if another process has written `path` meanwhile. Unlike a rename, a link never replaces."""
    try:
        os.link(temporary, path)
    except OSError:  # Also raised by file systems that have no links.
        if path.exists():
            raise _exists(path) from None


def _exists(path: Path) -> InputError:
    return InputError(f"{path} already exists. Choose another place, or set overwrite to true to replace it.")
