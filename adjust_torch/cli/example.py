"""`python -m adjust_torch.cli.example`: write a small simulated scan to try the program on."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from adjust_torch.cli.failures import exit_code
from adjust_torch.errors import InputError
from adjust_torch.storage import write_bytes


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="adjust-example", description="Write the files of a tutorial.")
    parser.add_argument(
        "name",
        choices=["first", "counting", "study"],
        help="a scan in narrow channels; a photon-counting scan with slabs; or three such scans with labels",
    )
    parser.add_argument("folder", type=Path, help="is made if need be; no file in it is replaced")
    arguments = parser.parse_args(argv)
    return exit_code(lambda: _write(arguments.name, arguments.folder.expanduser()))


def _write(name: str, folder: Path) -> None:
    from adjust_torch.pipeline.examples import EXAMPLES

    files = {folder / file: content for file, content in EXAMPLES[name]().items()}
    for path in filter(Path.exists, files):
        raise InputError(f"{path} already exists. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        write_bytes(path, content)
        print(f"Wrote {path}")


if __name__ == "__main__":
    sys.exit(main())
