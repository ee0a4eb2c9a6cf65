"""`python -m adjust_torch.cli.gpu_check`: test and time a GPU, and write one page for a bug report."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from adjust_torch.cli.failures import exit_code
from adjust_torch.errors import InputError
from adjust_torch.storage import write_text

_LEAST_SIZE = 16


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 if every check passes, 1 if any fails, and 2 if they cannot start."""
    parser = argparse.ArgumentParser(
        prog="adjust-gpu-check",
        description="Compare every GPU kernel with the CPU, time the projectors, and solve Disks on both.",
    )
    parser.add_argument("--device", default="cuda", help="cuda (the default) or cuda:1; cpu is a dry run")
    parser.add_argument("--size", type=int, default=512, help="pixels a side of the timed scans (512)")
    parser.add_argument("--views", type=int, default=180, help="of the timed scans (180)")
    parser.add_argument("--output", type=Path, default=Path("gpu-check.md"), help="the page (gpu-check.md)")
    parser.add_argument("--overwrite", action="store_true", help="replace the page if it exists")
    arguments = parser.parse_args(argv)
    if min(arguments.size, arguments.views) < _LEAST_SIZE:
        parser.error(f"--size and --views must be at least {_LEAST_SIZE}")
    return exit_code(lambda: _check(arguments, arguments.output.expanduser()), failure=2)


def _check(arguments: argparse.Namespace, path: Path) -> int:
    if path.exists() and not arguments.overwrite:
        raise InputError(f"{path} already exists. Choose another --output, or add --overwrite.")
    from adjust_torch.devices import resolve_device

    device = resolve_device(arguments.device)
    from adjust_torch.diagnostics.gpu_page import GpuPage

    page, text = GpuPage(device, arguments.size, arguments.views), ""
    for section in page.sections():
        text += f"{section}\n\n"
        write_text(path, text[:-1], overwrite=True)
        print(section, end="\n\n", flush=True)
    print(f"Wrote {path}")
    return 1 if page.failures else 0


if __name__ == "__main__":
    sys.exit(main())
