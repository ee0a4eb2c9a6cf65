"""The names of the files in a run's folder, and how a run takes the folder and leaves its work there."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import yaml

from adjust_torch.cli.config import Config, flattened
from adjust_torch.errors import InputError, WriteError
from adjust_torch.pipeline.settings import CHECKPOINT as CHECKPOINT
from adjust_torch.pipeline.settings import PARTS as PARTS

RESULT = "result.h5"
SUMMARY = "summary.json"
FAILURE = "failure.json"
CONFIGURATION = "resolved_config.yaml"
OVERVIEW = "maps.png"
OVERLAY = "overlay.png"
REPORT = "report.html"
SPECTRA = "fitted_spectra.csv"
REGIONS = "regions.csv"
TIFFS = "tiff"
PREVIEW = "preview"
# Keys that a group has gained since the last release, with their defaults.
_ADDED_KEYS = {"data.align": True, "solver.hold": [], "solver.prior": None}


def earlier_files(folder: Path) -> list[Path]:
    """What an earlier run has written there, apart from its checkpoint."""
    from adjust_torch.io.results_export import earlier_images  # It loads NumPy, which --help need not.

    named = [
        folder / name
        for name in (RESULT, SUMMARY, CONFIGURATION, OVERVIEW, OVERLAY, REPORT, SPECTRA, REGIONS)
    ]
    return [path for path in named if path.exists()] + earlier_images(folder)


def remove_preview(folder: Path) -> None:
    """But no file of the user's, such as labels that were drawn over it."""
    from adjust_torch.io.results_export import earlier_images

    with suppress(OSError):
        for path in ((place := folder / PREVIEW) / OVERVIEW, *earlier_images(place)):
            path.unlink(missing_ok=True)
        for emptied in filter(Path.exists, (place / TIFFS, place)):
            emptied.rmdir()


@contextmanager
def taken(folder: Path) -> Iterator[None]:
    """Own a folder that can be written to, and clear away the half-written files of a run that was killed."""
    from adjust_torch.io.results_export import IMAGE_FORMATS
    from adjust_torch.storage import PARTIAL, owned

    _check_writable(folder)
    with owned(folder):
        for place in (".", PARTS, *IMAGE_FORMATS, "dicom/*", PREVIEW, f"{PREVIEW}/{TIFFS}"):
            for path in folder.glob(f"{place}/{PARTIAL}*"):
                path.unlink()
        yield


def occupied(path: Path) -> InputError:
    return InputError(
        f"{path.parent} already holds {path.name}. Choose another output_dir, or add overwrite=true to "
        "replace the earlier result."
    )


def save_or_rescue(save: Callable[[Path], None], path: Path, advice: str) -> None:
    """If `path` cannot be written, the work goes to a temporary folder, which `advice` calls {folder}."""
    try:
        save(path)
    except WriteError as error:
        folder = None
        try:
            save((folder := Path(tempfile.mkdtemp(prefix="adjust-"))) / path.name)
        except (WriteError, OSError):
            with suppress(OSError):
                if folder:
                    folder.rmdir()
            raise error from None
        raise WriteError(
            f"{error} It was saved as {folder / path.name} instead. {advice.format(folder=folder)}"
        ) from None


def _check_writable(folder: Path) -> None:
    try:
        deepest = (folder / TIFFS).absolute()
        nearest = next(path for path in (deepest, *deepest.parents) if path.exists() or path.is_symlink())
        for path in {nearest, folder} if folder.exists() else {nearest}:
            with tempfile.TemporaryFile(dir=path, buffering=0) as probe:
                probe.write(b"\0")
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another output_dir.") from None


def is_finished(folder: Path, config: Config, overrides: Sequence[str] = ()) -> bool:
    """Whether the folder holds a complete run of this very configuration."""
    return changed_keys(folder, config, overrides) == []


def changed_keys(folder: Path, config: Config, overrides: Sequence[str] = ()) -> list[str] | None:
    """Those that the complete run in the folder had otherwise; None if there is no such run.

    A run of an earlier release lacks the newer keys, and may have another default of `units`. Those count
    only if they are among the `overrides`.
    """
    if not ((folder / SUMMARY).exists() and (folder / CONFIGURATION).exists()):
        return None
    recorded = yaml.safe_load((folder / CONFIGURATION).read_text(encoding="utf-8"))
    recorded.pop("versions", None)
    then, now = dict(flattened(recorded)), dict(flattened(config))
    then = {key: default for key, default in _ADDED_KEYS.items() if key in now} | then
    compared = then.keys() | now.keys()
    if config.keys() > recorded.keys():
        # A group that was only chosen, as in solver=adjust, brings no new key with it.
        typed = {word.lstrip("+").partition("=")[0] for word in overrides} - (recorded.keys() - then.keys())
        is_typed = {key for key in now if key in typed or key.partition(".")[0] in typed}
        compared = (then.keys() - {"units"}) | is_typed
    return sorted(key for key in compared - {"overwrite", "output_dir"} if then.get(key) != now.get(key))
