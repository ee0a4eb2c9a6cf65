"""`python -m adjust_torch.cli.inspect`: say what is read and assumed of a scan, and draw a preview."""

import argparse
import re
import sys
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from adjust_torch.cli.arguments import check_added_keys, hint, quoted
from adjust_torch.cli.config import Config, checked_config, compose_unchecked, group_choices
from adjust_torch.cli.table import one_line
from adjust_torch.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="adjust-inspect", description="Say what is read and assumed of a scan."
    )
    parser.add_argument("path", help="a file, a folder or a quoted pattern; or one for each channel")
    parser.add_argument(
        "settings", nargs="*", help="as for a run: data.axes=views:channels:detectors, +experiment=quail"
    )
    parser.add_argument("--preview", type=Path, help="the picture to draw; by default NAME-preview.png, here")
    parser.add_argument("--overwrite", action="store_true", help="replace the file that --preview names")
    arguments = parser.parse_intermixed_args(argv)
    try:
        config = _config([arguments.path, *arguments.settings])
        _inspect(config, arguments.preview or _free_name(config["data"]["path"]), arguments.overwrite)
    except InputError as error:
        print(f"error: {one_line(str(error))}", file=sys.stderr)
        return 1
    return 0


def _config(arguments: list[str]) -> Config:
    """The paths come first. They can also be given as a run takes them."""
    if arguments[0].startswith("[") and arguments[0].endswith("]") and not Path(arguments[0]).exists():
        arguments = [f"data.path={arguments[0]}", *arguments[1:]]
    paths = list(
        takewhile(lambda word: Path(word).exists() or not re.match(r"~\w|[+\w.]+=", word), arguments)
    )
    words = ["data=file", *quoted(arguments[len(paths) :])]
    if any(word.startswith("data.path=") for word in words):
        paths = []
    try:
        composed = compose_unchecked(*words)
        if paths:
            composed.data.path = "."
        config = checked_config(composed)
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(hint(error, words)) from None
    check_added_keys(words, group_choices(), config)
    if paths:  # Set last, so that Hydra's grammar never sees them.
        config["data"]["path"] = paths[0] if len(paths) == 1 else paths
    return config


def _free_name(paths: object) -> Path:
    path = str(paths[0] if isinstance(paths, list) and paths else paths)
    stem = "".join(letter for letter in Path(path).absolute().stem if letter not in "*?[]") or "scan"
    name, copies = Path(f"{stem}-preview.png"), 1
    while name.exists():
        copies += 1
        name = Path(f"{stem}-preview-{copies}.png")
    return name


def _inspect(config: Config, preview: Path, overwrite: bool) -> None:
    from adjust_torch.cli.inspect_images import inspect_images
    from adjust_torch.cli.scan import open_configured_scan
    from adjust_torch.cli.scan_preview import draw_preview, previewed_rows
    from adjust_torch.io.images import ImageSource

    source = open_configured_scan(config["data"], config["geometry"])
    if isinstance(source, ImageSource):
        inspect_images(source, preview, overwrite)
        return
    is_volume = len(source.shape) == 4
    axes = "channels, rows, views, detectors" if is_volume else "channels, views, detectors"
    energies = (
        "not known"
        if source.energies is None
        else f"{source.energies[0]:.4g} to {source.energies[-1]:.4g} keV"
    )
    print(f"Shape     {source.shape} ({axes})\nEnergies  {energies}", flush=True)
    # The rows of one slice tell enough, and keep this quick for a volume of any size.
    print(f"Geometry  {source.geometry}", flush=True)
    rows = previewed_rows(source)
    scan = source.read(rows=slice(rows.start, rows.stop))
    named = f"row {rows[0]}" if len(rows) == 1 else f"rows {rows[0]} to {rows[-1]}"
    part = f" in detector {named}" if is_volume else ""
    print(f"Values    log attenuation from {scan.sinograms.min():.3g} to {scan.sinograms.max():.3g}{part}")
    for label, lines in (("Note", scan.notes + scan.suspects), ("Warning", scan.warnings)):
        for line in lines:
            print(f"{label:9} {one_line(line)}")
    draw_preview(scan, preview, overwrite)
    print(f"Preview   {preview}")


if __name__ == "__main__":
    sys.exit(main())
