"""Finding a user's files, and turning any failure to read one into a line that names it."""

import errno
import glob
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from adjust_torch.errors import InputError, did_you_mean


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Format libraries raise errors of every type on damaged files; all become an `InputError`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError:
        raise InputError(f"Cannot read {path}: permission denied.") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno == errno.ENOMEM:
            raise MemoryError(str(error)) from error
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(
            f"Cannot read {path} as {kind}; is it cut short or of another format? ({cause})"
        ) from error


def existing_path(name: str | Path) -> Path:
    """A folder or a file that is not empty."""
    path = Path(name).expanduser()
    if not path.exists():
        neighbours = [entry.name for entry in path.parent.glob("*")]
        raise InputError(f"{path} does not exist.{did_you_mean(path.name, neighbours)}")
    if path.is_file() and path.stat().st_size == 0:
        raise InputError(f"{path} is empty (0 bytes). Copy or save it again.")
    return path


def matching_paths(pattern: str | Path) -> list[Path]:
    """The path itself if it exists, else what it matches as a pattern, in natural order."""
    path = Path(pattern).expanduser()
    matches = [] if path.exists() else glob.glob(str(path))  # noqa: PTH207 - Path.glob refuses absolute patterns
    return [existing_path(match) for match in natural_order(map(Path, matches)) or [path]]


def visible_files(folder: Path) -> list[Path]:
    """In natural order, without hidden files such as the "._" twins that macOS leaves on shared drives."""
    with reading(folder, "a folder"):
        return natural_order(path for path in folder.iterdir() if path.is_file() and path.name[0] != ".")


def natural_order(paths: Iterable[Path]) -> list[Path]:
    """Sorted as people count: view2 comes before view10."""

    def key(path: Path) -> list[float | str]:
        parts = re.split(r"(\d+)", str(path).lower())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    return sorted(paths, key=key)
